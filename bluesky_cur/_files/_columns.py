"""Which of a table's columns hold energies, and which values go with them."""

import re
from dataclasses import dataclass

import numpy as np

from ..core._arrays import Floats
from ._dialect import is_row_count
from ._expression import labels
from ._paths import FileProblem, listing
from ._roles import Role, key, role_of, words
from ._sweep import (
    Claim,
    claim_of,
    mentions_axis,
    names_energy,
    names_other_device,
    names_readback,
    names_request,
)
from ._table import Table
from ._units import bragg_energy, likely_unit, to_ev

_UNIT = re.compile(r"(?<![a-z])(k?ev)(?![a-z])", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"\b(steps|wavelength|angstroms?|nm|[mg]ev)\b")
_D_SPACING = re.compile(r"(?<![a-z\d])(2?)d(?:[ _-]?spac(?:e|ing))?\s*[=:]\s*(\d+\.\d+)", re.IGNORECASE)
_SAME_ENERGY = 5e-5  # relative: two records of one sweep differ by their rounding and an encoder's jitter
_FOLLOWING_ERROR = 0.01  # relative: between an energy that was asked for and the one reached
_MAX_JUMP = 30  # between neighbouring energies, as a ratio
CHOOSE_ENERGY = "energy_column= (--energy-column)"


@dataclass(frozen=True)
class Energies:
    """A column of energies, NaN where empty, in the file's order and unit."""

    values: Floats
    unit: str  # empty when the file does not say
    source: str  # a column's name, or an expression

    @property
    def in_ev(self) -> Floats:
        return to_ev(self.values, self.unit or likely_unit(self.values[~np.isnan(self.values)]))


@dataclass(frozen=True)
class Spectrum:
    """Values against their energies, which are in the file's order and unit."""

    name: str
    energies: Floats
    unit: str
    values: Floats

    @property
    def in_ev(self) -> Floats:
        return to_ev(self.energies, self.unit or likely_unit(self.energies))


def energy_columns(table: Table) -> list[int]:
    """Find the columns that may record the beam's energy: by their names, or else the first."""
    columns, names = table.values.T, table.names
    claims = {i: claim for i, name in enumerate(names) if (claim := claim_of(name)) is not None}
    # Only a plain name needs no sweep behind it: 'high_energy' could be a sample.
    named = [i for i in claims if names_energy(names[i]) or claims[i] is Claim.BEAM]
    live = [i for i in claims if _is_swept(columns[i]) or (i in named and _varies(columns[i]))] or named
    if not live:
        return [_first_column(table)]
    best = min(live, key=claims.__getitem__)
    if claims[best] in (Claim.DEVICE, Claim.PART):
        # Its name is no proof, so a column such as 'mono' that sweeps the same range is a rival.
        for i in (i for i, name in enumerate(names) if i not in claims and not names_other_device(name)):
            if _is_monotonic(columns[i]) and _is_like(columns[i], columns[best]):
                _check_alike(energies_in(table, best), energies_in(table, i), _SAME_ENERGY)
    return [
        i
        for i in live
        if claims[i] is claims[best] or (claims[i] is not Claim.ANGLE and _is_like(columns[i], columns[best]))
    ]


def best_energies(table: Table, columns: list[int]) -> Energies:
    """Of several records of one sweep, take the best named: the energy reached, not the one asked for.

    Where the names do not choose, the numbers must agree.
    """

    def rank(i: int) -> tuple[int, ...]:
        name, values = table.names[i], table.values[:, i]
        return claim_of(name) or 0, not _is_swept(values), names_request(name), not names_readback(name)

    first, *others = sorted(columns, key=rank)
    best = energies_in(table, first)
    for i in (i for i in others if rank(i)[:2] == rank(first)[:2]):
        _check_alike(
            best, energies_in(table, i), _SAME_ENERGY if rank(i) == rank(first) else _FOLLOWING_ERROR
        )
    return best


def _check_alike(best: Energies, rival: Energies, tolerance: float) -> None:
    gaps = np.abs(rival.in_ev / best.in_ev - 1)[~np.isnan(best.values + rival.values)]
    if not gaps.size or np.median(gaps) > tolerance:
        raise FileProblem(
            f"'{best.source}' and '{rival.source}' may each be the energy, and they differ; "
            f"keep one, or for a reference choose with {CHOOSE_ENERGY}."
        )


def passed_over(table: Table, used: list[Energies]) -> list[str]:
    """Name the columns that could be taken for the energy, and were not."""
    return [
        label
        for label, name, values in zip(labels(table), table.names, table.values.T, strict=True)
        if _follows_sweep(name, values)
        and _varies(values)
        and not any(one.source == label or f"({label}," in one.source for one in used)
    ]


def _first_column(table: Table) -> int:
    """Take the first column after any row numbers, unless its name or a column like it leaves doubt."""
    columns, names = table.values.T, labels(table)
    first = int(len(columns) > 1 and is_row_count(columns[0]))
    if names_other_device(table.names[first]) or role_of(table.names[first]) is Role.BOOKKEEPING:
        swept = [f"'{names[i]}'" for i, column in enumerate(columns) if _is_swept(column)]
        raise FileProblem(
            f"its first column is '{names[first]}', and none is named as the beam's energy; "
            f"name one 'energy', or choose with {CHOOSE_ENERGY} from {listing(swept or names)}."
        )
    for i in range(first + 1, len(columns)):
        if _is_monotonic(columns[i]) and _is_like(columns[i], columns[first]):
            raise FileProblem(
                f"columns {table.numbers[first]} and {table.numbers[i]} both look like energies; "
                f"add a row of names, with 'energy' above each column of energies, or give {CHOOSE_ENERGY}."
            )
    return first


def energies_in(table: Table, column: int) -> Energies:
    """Give a column of energies, or of Bragg angles as energies, with the unit that the file states."""
    values, name, label = table.values[:, column], table.names[column], labels(table)[column]
    if other := _OTHER_UNIT.search(words(name)):
        raise FileProblem(f"column {table.numbers[column]} is in '{other[0]}'; convert it to eV or keV.")
    if claim_of(name) is not Claim.ANGLE:
        return checked_energies(table, values, table.unit or _stated_unit(name, table.header), label)
    stated = (found for line in table.header for found in _D_SPACING.findall(line))
    spacings = {float(length) / (2 if doubled else 1) for doubled, length in stated}
    degrees = np.degrees(values) if re.search(r"\brad", words(name)) else values
    if len(spacings) != 1 or not 0 < np.nanmin(degrees) <= np.nanmax(degrees) < 90:
        raise FileProblem(
            f"column {table.numbers[column]} is in 'angle', and the header has no one d-spacing; give "
            f"{CHOOSE_ENERGY} 'bragg({label}, D)', with degrees and D in angstroms."
        )
    spacing = spacings.pop()
    return checked_energies(table, bragg_energy(degrees, spacing), "eV", f"bragg({label}, {spacing})")


def checked_energies(table: Table, energies: Floats, unit: str, source: str) -> Energies:
    """Refuse numbers that cannot be photon energies."""
    if (energies <= 0).any():
        row = int(np.argmax(energies <= 0))
        raise FileProblem(
            f"line {table.line_numbers[row]}: {energies[row]:g} is not a photon energy; "
            "put absolute energies in the first column, or name their column 'energy'."
        )
    ordered = np.sort(energies[~np.isnan(energies)])
    if not ordered.size:
        raise FileProblem(f"'{source}' gives no energies.")
    for i in np.flatnonzero(ordered[1:] > _MAX_JUMP * ordered[:-1]):
        stray = ordered[i] if i < len(ordered) / 2 else ordered[i + 1]
        raise FileProblem(
            f"line {table.line_numbers[int(np.argmax(energies == stray))]}: {stray:g} is far from the other "
            "energies; keep them in one column and one unit, with no count or total."
        )
    return Energies(energies, unit, source)


def value_columns(table: Table, axes: list[int]) -> list[int]:
    """List the columns that are not energies, angles, row numbers or uncertainties."""
    found = []
    for i, (name, values) in enumerate(zip(table.names, table.values.T, strict=True)):
        role = role_of(name)
        is_index = i == 0 and role is not Role.ABSORPTION and is_row_count(values)
        is_axis = i in axes or _follows_sweep(name, values)
        if not (is_axis or is_index or role is Role.UNCERTAINTY):
            found.append(i)
    if not found:
        raise FileProblem("it has only energies; a spectrum needs a column of values beside them.")
    return found


def sweeps_in(table: Table, axes: list[int]) -> list[list[int]]:
    """Group the columns of energies. Spectra side by side each have their own, on their left."""
    groups: list[list[int]] = [[]]
    for i, (name, values) in enumerate(zip(table.names, table.values.T, strict=True)):
        is_clock = role_of(name) is Role.BOOKKEEPING and (_is_monotonic(values) or not _varies(values))
        if i in axes:
            groups[-1].append(i)
        elif groups[-1] and not is_clock and not _follows_sweep(name, values):
            groups.append([])
    is_one_scan = [key(name) for name in table.names].count("i0") == 1
    return [axes] if groups[-1] or is_one_scan else groups[:-1] or [axes]


def spectrum_of(table: Table, name: str, energies: Energies, values: Floats) -> Spectrum:
    """Pair values with energies, in the rows that have them."""
    if (orphans := np.isnan(energies.values) & ~np.isnan(values)).any():
        raise FileProblem(f"line {table.line_numbers[int(np.argmax(orphans))]} has no energy.")
    rows = ~np.isnan(energies.values)
    return Spectrum(name, energies.values[rows], energies.unit, values[rows])


def _stated_unit(name: str, header: list[str]) -> str:
    """Take the unit from the column's name, or from a line such as 'Energy (keV)' or 'units: keV'."""
    if found := _UNIT.search(name.replace("_", " ")):
        return found[1]
    statement = re.compile(r"\b(?:energy|energies|units?)(?: in)?[\s_:=,;/(\[]*(k?ev)\b", re.IGNORECASE)
    units = {unit.lower() for line in header for unit in statement.findall(line)}
    return units.pop() if len(units) == 1 else ""


def _follows_sweep(name: str, column: Floats) -> bool:
    """Tell an energy, an angle or a gap from a spectrum with such a word in its name."""
    if names_energy(name) or claim_of(name) is Claim.BEAM:
        return True
    is_moved = mentions_axis(name) or names_other_device(name)
    return is_moved and _is_level(column) and (_is_swept(column) or not _varies(column))


def _is_like(column: Floats, energies: Floats) -> bool:
    """Tell whether a column spans much the same range as the energies, in eV or in keV."""
    with np.errstate(all="ignore"):
        low, high = np.nanmin(column) / np.nanmin(energies), np.nanmax(column) / np.nanmax(energies)
        in_other_unit = 0.9 < high / 1000 ** np.sign(np.log(high)) < 1.1 and abs(low / high - 1) < 0.002
    return bool((low >= 0.8 and high <= 1.25) or in_other_unit)


def _varies(column: Floats) -> bool:
    return bool(np.nanmin(column) < np.nanmax(column))


def _is_monotonic(column: Floats) -> bool:
    steps = np.diff(column[~np.isnan(column)])
    return bool((steps > 0).all() or (steps < 0).all())


def _is_level(column: Floats) -> bool:
    return bool(np.nanmax(column) < 2 * np.nanmin(column))


def _is_swept(column: Floats) -> bool:
    """Tell whether positive values run one way, but for an encoder's jitter."""
    values = column[~np.isnan(column)]
    return bool(values.min() > 0 and 0 < np.abs(np.diff(values)).sum() <= 1.1 * abs(values[-1] - values[0]))
