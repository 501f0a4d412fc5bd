"""Energy lists and I0 spectra from text files, and putting any spectrum in a scan's unit."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ..core._arrays import Floats
from ._columns import Spectrum, best_energies, energy_columns, passed_over, spectrum_of, value_columns
from ._expression import labels
from ._paths import FileProblem, PathLike, Remarks, listing, reading
from ._roles import Role, key, role_of
from ._table import Table, parse_table
from ._text import read_text
from ._units import (
    EV_PER_UNIT,
    SURELY_EV_FROM,
    SURELY_KEV_BELOW,
    likely_unit,
    names_rate,
    seconds_per,
    to_ev,
)

_PLAUSIBLE_EV = (10.0, 500_000.0)
_DWELL = re.compile("dwell|count(ing)?time|exposure")
_ROUNDING = 1e-6  # relative: an energy this near the end of a spectrum counts as covered


class NoOverlap(FileProblem):
    """A spectrum covers none of the scan's energies."""


@dataclass(frozen=True)
class Aligned:
    """A spectrum's finite points in ascending order, with energies in the scan's unit."""

    name: str
    energies: Floats
    values: Floats
    ev_per_unit: float
    gaps: int
    repeats: int


@dataclass(frozen=True)
class Intensity:
    """An I0 spectrum. `rates` are the units that it may have, if its file says that it is a rate."""

    energies: Floats
    values: Floats
    rates: tuple[str, ...]
    notes: list[str]


def read_energies(path: PathLike) -> Floats:
    """Read a list of energies from a text or CSV file.

    Parameters
    ----------
    path : path
        One energy a line, one row of energies, or a table with a column of energies. A unit in the
        header is obeyed. With none, a list that stays below 40 is keV, and one that reaches 120 is eV.
        "7112,5" is one number, unless the header names two columns or the first counts rows.

    Returns
    -------
    ndarray
        The energies in eV, in the file's order. One that is repeated where two regions join is given
        once, with a warning.

    Raises
    ------
    FileNotFoundError, ValueError
        With one line that names the file and the cause. An ambiguous file is refused.
    """
    with reading(path) as file:
        remarks = Remarks(file)
        energies = listed_energies(file, remarks)
    if repeats := repeated(energies):
        remarks.warn(f"it repeats {listing([f'{energy:g}' for energy in repeats])} eV; each is taken once.")
    remarks.publish()
    return np.array(list(dict.fromkeys(energies.tolist())))


def listed_energies(path: PathLike, remarks: Remarks) -> Floats:
    """Read an energy list in eV, with the repeats that it has where regions join."""
    with reading(path) as file:
        table = _as_column(parse_table(read_text(file), remarks, one_column_will_do=True))
        found = best_energies(table, energy_columns(table))
        if others := passed_over(table, [found]):
            remarks.warn(f"its energies are taken from {found.source}, not from {listing(others)}.")
        elif table.values.shape[1] > 1:
            remarks.note(f"its energies are taken from {found.source}.")
        energies, unit = found.values, found.unit
        if np.isnan(energies).any():
            raise FileProblem(f"line {table.line_numbers[int(np.argmax(np.isnan(energies)))]} has no energy.")
        if not are_joins(energies):
            raise FileProblem("many of its energies repeat; list each energy once.")
        highest = energies.max()
        if not unit and SURELY_KEV_BELOW <= highest < SURELY_EV_FROM:
            raise FileProblem(f"energies up to {highest:g} may be eV or keV; add a first line 'energy (eV)'.")
        in_ev = to_ev(energies, unit or likely_unit(energies))
        if not _PLAUSIBLE_EV[0] <= in_ev.max() <= _PLAUSIBLE_EV[1]:
            raise FileProblem(
                f"its energies reach {in_ev.max():g} eV, which is no X-ray scan; "
                "check the unit, and write no thousands separators."
            )
        return in_ev


def repeated(energies: Floats) -> list[float]:
    """List the energies that occur more than once."""
    values, counts = np.unique(energies, return_counts=True)
    return values[counts > 1].tolist()


def are_joins(energies: Floats) -> bool:
    """Tell whether repeats are few enough to be where regions join, and not a second scan."""
    distinct = len(np.unique(energies))
    return len(energies) - distinct <= min(max(2, distinct // 3), distinct - 1)


def read_intensity(path: PathLike, energies: Floats, *, as_rate: bool) -> Intensity:
    """Read an I0 spectrum, against energies in the unit of `energies`.

    With `as_rate`, counts that have a column of dwells are divided by it.
    """
    with reading(path) as file:
        remarks = Remarks(file)
        table = parse_table(read_text(file), remarks)
        axes = energy_columns(table)
        columns = value_columns(table, axes)
        column, *others = (
            [i for i in columns if key(table.names[i]) == "i0"]
            or [i for i in columns if role_of(table.names[i]) is Role.MONITOR]
            or [i for i in columns if role_of(table.names[i]) is not Role.BOOKKEEPING]
            or columns
        )
        names = labels(table)
        if others:
            raise FileProblem(
                f"it has {1 + len(others)} spectra ({listing([names[i] for i in (column, *others)])}); "
                "name the incident beam's column 'i0'."
            )
        if column in table.may_be_thousands:
            value = table.values[:, column][~np.isnan(table.values[:, column])][0]
            raise FileProblem(
                f"its I0 may be {value:g} or {1000 * value:.0f}, as the mark may stand for decimals or for "
                "thousands; write no thousands separators, or other than three decimals."
            )
        at = best_energies(table, axes)
        values, name = table.values[:, column], names[column]
        rates = tuple(filter(None, [names_rate(table.names[column])]))
        dwell = next((i for i in columns if _DWELL.match(key(table.names[i]))), None)
        if as_rate and dwell is not None and not rates:
            unit = seconds_per(table.names[dwell])
            with np.errstate(all="ignore"):
                values, name = values / (table.values[:, dwell] * (unit or 1.0)), f"{name} / {names[dwell]}"
            rates = ("Hz",) if unit else ("Hz", "kHz")
        aligned = align(spectrum_of(table, name, at, values), energies)
        if table.values.shape[1] > 2:
            remarks.note(f"read {name} against {at.source}.")
    return Intensity(aligned.energies, aligned.values, rates, remarks.publish())


def align(spectrum: Spectrum, scan: Floats, shift_ev: float = 0.0) -> Aligned:
    """Sort a spectrum, average its repeats, shift it, and convert it to the scan's unit."""
    finite = np.isfinite(spectrum.values)
    at, slots, counts = np.unique(spectrum.energies[finite], return_inverse=True, return_counts=True)
    if len(at) < 2:
        raise FileProblem(f"'{spectrum.name}' has values at fewer than two energies.")
    if (repeats := int(np.count_nonzero(counts > 1))) > max(2, len(at) // 4):
        raise FileProblem("many of its energies repeat; give each spectrum a column or a file of its own.")
    values = np.bincount(slots, spectrum.values[finite]) / counts
    # The scan does not state its unit, and the file may not: of the possible pairs, take the one that
    # overlaps most, and on a tie the likeliest.
    file_units = [spectrum.unit] if spectrum.unit else [likely_unit(at), *EV_PER_UNIT]
    scan_units = ["eV"] if scan.max() >= SURELY_EV_FROM else [likely_unit(scan), *EV_PER_UNIT]
    factors = [EV_PER_UNIT[unit.lower()] for unit in scan_units]
    choices = [((to_ev(at, unit) + shift_ev) / factor, factor) for unit in file_units for factor in factors]
    best, factor = max(choices, key=lambda choice: covered(choice[0], scan))
    if not covered(best, scan):
        raise NoOverlap(
            f"its energies ({at[0]:g} to {at[-1]:g}) do not overlap the scan's ({scan.min():g} to "
            f"{scan.max():g}), in eV or in keV; use a spectrum of the same edge."
        )
    return Aligned(spectrum.name, best, values, factor, int(np.count_nonzero(~finite)), repeats)


def covered(at: Floats, scan: Floats) -> int:
    """Count the scan's energies that lie within ascending `at`."""
    return int(np.count_nonzero((scan >= at[0] * (1 - _ROUNDING)) & (scan <= at[-1] * (1 + _ROUNDING))))


def _as_column(table: Table) -> Table:
    """Stand a single row of energies upright."""
    rows, width = table.values.shape
    if rows > 1 or width == 1 or sum(map(bool, table.names)) > 1:
        return table
    return replace(
        table,
        values=table.values.T,
        line_numbers=table.line_numbers * width,
        names=table.names[:1],
        numbers=[1],
    )
