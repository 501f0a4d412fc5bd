"""Which of a table's columns hold energies, and which values go with them."""

import re
from dataclasses import dataclass

import numpy as np

from ..core._arrays import Floats
from ._dialect import is_row_count
from ._expression import labels
from ._paths import FileProblem
from ._roles import Role, role_of, words
from ._table import Table
from ._units import bragg_energy, likely_unit, mentions_axis, names_angle, names_energy, to_ev

_UNIT = re.compile(r"(?<![a-z])(k?ev)(?![a-z])", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"\b(steps|wavelength|angstroms?|nm|[mg]ev)\b")
_D_SPACING = re.compile(r"(?<![a-z\d])(2?)d(?:[ _-]?spac(?:e|ing))?\s*[=:]\s*(\d+\.\d+)", re.IGNORECASE)
_READ_BACK = re.compile(r"achieved|actual|readback|rbv|fbk|feedback|encoder|\(o\)", re.IGNORECASE)
_ASKED_FOR = re.compile(r"request|set ?point|target|demand|nominal|\(c\)", re.IGNORECASE)
_MAX_JUMP = 30  # between neighbouring energies, as a ratio
CHOOSE_ENERGY = "energy_column= (--energy-column)"


@dataclass(frozen=True)
class Energies:
    """A column of energies, NaN where empty, in the file's order and unit."""

    values: Floats
    unit: str  # empty when the file does not say
    source: str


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
    """Find the columns named as energies or Bragg angles, or else the first that does not number the rows."""
    columns = table.values.T
    swept = [i for i, name in enumerate(table.names) if mentions_axis(name) and _is_swept(columns[i])]
    named = [i for i, name in enumerate(table.names) if names_energy(name)]
    named = [i for i in named if i in swept or np.nanmin(columns[i]) < np.nanmax(columns[i])] or named
    angles = [i for i in swept if names_angle(table.names[i])]
    # Beside a plain 'energy', a name such as 'mono_energy_rbv' counts only if its numbers agree.
    alike = [i for i in swept if i not in angles and (not named or _is_like(columns[i], columns[named[0]]))]
    found = sorted({*named, *alike}) or angles[:2]
    if found:
        return found
    first = int(len(columns) > 1 and is_row_count(columns[0]))
    for i in range(first + 1, len(columns)):
        if _is_like(columns[i], columns[first]) and _is_monotonic(columns[i]):
            raise FileProblem(
                f"columns {first + 1} and {i + 1} both look like energies; "
                f"add a row of names, with 'energy' above each column of energies, or give {CHOOSE_ENERGY}."
            )
    return [first]


def best_energy_column(table: Table, columns: list[int]) -> int:
    """Of several records of one sweep, prefer the energy that was reached to the one that was asked for."""

    def rank(i: int) -> tuple[bool, ...]:
        name = table.names[i]
        is_swept, is_read = _is_swept(table.values[:, i]), bool(_READ_BACK.search(name))
        return not is_swept, bool(_ASKED_FOR.search(name)), not is_read, not names_energy(name)

    return min(columns, key=rank)


def energies_in(table: Table, column: int) -> Energies:
    """Give a column of energies, or of Bragg angles as energies, with the unit that the file states."""
    values, name, label = table.values[:, column], table.names[column], labels(table)[column]
    if other := _OTHER_UNIT.search(words(name)):
        raise FileProblem(f"column {table.numbers[column]} is in '{other[0]}'; convert it to eV or keV.")
    if not names_angle(name):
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
        is_axis = (
            i in axes
            or names_energy(name)
            or (mentions_axis(name) and _is_swept(values) and _is_level(values))
        )
        if not (is_axis or is_index or role is Role.UNCERTAINTY):
            found.append(i)
    if not found:
        raise FileProblem("it has only energies; a spectrum needs a column of values beside them.")
    return found


def energies_for(table: Table, axes: list[int], column: int) -> Energies:
    """Take the nearest energies on a column's left, or else the first. Neighbours record the same sweep."""
    last = max((axis for axis in axes if axis < column), default=axes[0])
    first = last
    while first - 1 in axes:
        first -= 1
    return energies_in(table, best_energy_column(table, list(range(first, last + 1))))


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


def _is_like(column: Floats, energies: Floats) -> bool:
    """Tell whether a column spans much the same range as the energies."""
    return bool(
        0.8 * np.nanmin(energies) <= np.nanmin(column) <= np.nanmax(column) <= 1.25 * np.nanmax(energies)
    )


def _is_monotonic(column: Floats) -> bool:
    steps = np.diff(column[~np.isnan(column)])
    return bool((steps > 0).all() or (steps < 0).all())


def _is_level(column: Floats) -> bool:
    return bool(np.nanmax(column) < 2 * np.nanmin(column))


def _is_swept(column: Floats) -> bool:
    """Tell whether positive values run one way, but for an encoder's jitter."""
    values = column[~np.isnan(column)]
    return bool(values.min() > 0 and 0 < np.abs(np.diff(values)).sum() <= 1.1 * abs(values[-1] - values[0]))
