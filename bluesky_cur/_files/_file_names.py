"""The energies that a folder's images carry in their names."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..core._arrays import Floats
from ._paths import FileProblem, printable
from ._stack import Stack
from ._units import EV_PER_UNIT, to_ev

NUMBER = re.compile(r"\d+(?:[.p]\d+)?")
# An underscore may part two numbers, as in scan_12_7100eV, or be a decimal mark, as in 7100_5eV.
_WITH_UNIT = [
    re.compile(rf"(\d+(?:[{marks}]\d+)?)[ _-]?(k?ev)(?![a-z])", re.IGNORECASE) for marks in (".,p", "_")
]
_PLAUSIBLE_EV = (10.0, 150_000.0)
_WIDEST = 3.0  # a stack's highest energy over its lowest
_CALIBRATION = 0.01  # how far a list may lie from the names, as a share of the energy


def numbers_in(name: str) -> list[float]:
    return [_value(number) for number in NUMBER.findall(name)]


def named_energies(stack: Stack) -> Floats | None:
    """Give each image's energy in eV, if every name states one with its unit."""
    for pattern in _WITH_UNIT:
        found = [pattern.findall(name) for name in stack.names]
        for field in zip(*found, strict=False):
            energies = np.array([to_ev(np.array(_value(number)), unit) for number, unit in field])
            low, high = energies.min(), energies.max()
            if _PLAUSIBLE_EV[0] <= low < high <= min(_PLAUSIBLE_EV[1], _WIDEST * low):
                return energies
    return None


def from_names(stack: Stack, named: Floats) -> Floats:
    """Take the names' word for the energies. With no list to count them, flats could pass for images."""
    kinds = {re.sub(r"[\d.,_]+(p\d+)?", "", name): name for name in stack.names}
    if len(kinds) > 1:
        one, other, *_ = (printable(name) for name in kinds.values())
        raise FileProblem(
            f"'{one}' and '{other}' may not be of one stack; keep one kind, or give an energy list."
        )
    stack.notes.append("Energies are from the images' names.")
    return named


def paired(stack: Stack, listed: Floats, *, is_given: bool) -> Floats:
    """Put a list in the order of the images, if their names hold energies: lowest with lowest."""
    if len(listed) != len(stack.names):
        return listed
    ordered, named = np.sort(listed), named_energies(stack)
    if named is None:
        named = next((field for field in _bare_fields(stack.names) if _is_near(field, ordered)), None)
    if named is None:
        return listed
    gap = np.abs(np.sort(named) - ordered).max()
    if not is_given and gap > _CALIBRATION * ordered[0]:
        raise FileProblem(
            f"its images are named {named.min():g} to {named.max():g} eV, but its list runs from "
            f"{ordered[0]:g} to {ordered[-1]:g}; remove the list, or give it as energies= (--energies)."
        )
    differs = f", from which it differs by up to {gap:.3g} eV" if gap else ""
    stack.notes.append(f"The list is matched to the energies in the images' names{differs}.")
    return ordered[np.argsort(np.argsort(named, kind="stable"))]


def _value(number: str) -> float:
    return float(re.sub(r"\D", ".", number))


def _bare_fields(names: Sequence[str]) -> Iterator[Floats]:
    for field in zip(*map(numbers_in, names), strict=False):
        yield from (to_ev(np.array(field), unit) for unit in EV_PER_UNIT)


def _is_near(field: Floats, ordered: Floats) -> bool:
    """Tell whether numbers with no unit are the list's. Those that could be a count must match it."""
    gaps = np.sort(field) - ordered
    if (np.diff(np.sort(field)) == 1).all():
        return bool(np.abs(gaps).max() <= 0.5)
    return bool(np.abs(gaps).max() <= _CALIBRATION * ordered[0] and np.ptp(gaps) < np.ptp(ordered) / 10)
