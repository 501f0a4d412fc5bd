"""Energy lists, reference spectra and I0 spectra from text files."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Floats
from ._columns import Spectrum, absorption_spectra, all_spectra, energies_in, energy_columns, key
from ._paths import FileProblem, PathLike, reading
from ._table import Table, read_table
from ._units import EV_PER_UNIT, SURELY_EV_FROM, SURELY_KEV_BELOW, likely_unit, to_ev

_PLAUSIBLE_EV = (10.0, 500_000.0)
_ROUNDING = 1e-6  # relative: an energy this near the end of a spectrum counts as covered


def read_energies(path: PathLike) -> Floats:
    """Read a list of energies from a text or CSV file.

    Parameters
    ----------
    path : path
        One energy a line, one row of energies, or a table with a column of energies. A unit in the
        header is obeyed. With none, a list that stays below 40 is keV, and one that reaches 120 is eV.

    Returns
    -------
    ndarray
        The energies in eV, in the file's order.

    Raises
    ------
    FileNotFoundError, ValueError
        With one line that names the file and the cause. An ambiguous file is refused.
    """
    with reading(path) as file:
        table = _as_column(read_table(file, one_column_will_do=True))
        column, *others = energy_columns(table)
        if others:
            raise FileProblem("it has several columns of energies; keep one.")
        energies, unit = energies_in(table, column)
        _check_each_listed_once(energies, table.line_numbers)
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


def read_references(paths: PathLike | Iterable[PathLike], energies: ArrayLike) -> Floats:
    """Read reference spectra and interpolate them onto a scan's energies.

    Parameters
    ----------
    paths : path or list of paths
        XDI, Athena, CSV or plain-column files, each with one spectrum or several.
    energies : array_like
        The scan's energies, in eV or keV and in any order.

    Returns
    -------
    ndarray, shape (n_energies, n_components)
        Beyond its ends a spectrum keeps its end values, and a warning says so.

    Raises
    ------
    FileNotFoundError, ValueError
        With one line that names the file and the cause, such as no overlap with the scan.
    """
    scan = np.asarray(energies, dtype=float)
    if scan.ndim != 1 or not scan.size or not np.isfinite(scan).all():
        raise ValueError("The scan's energies must be a list of finite numbers.")
    columns = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        with reading(path) as file:
            spectra = absorption_spectra(read_table(file))
            aligned = [_align(spectrum, scan) for spectrum in spectra]
        _warn_of_gaps(file, spectra, aligned, scan)
        columns += [np.interp(scan, at, values) for at, values in aligned]
    if not columns:
        raise ValueError("The list of reference files is empty; name one, or give no references.")
    return np.column_stack(columns)


def read_intensity(path: PathLike, energies: Floats) -> tuple[Floats, Floats]:
    """Read an I0 spectrum as it is stored, against energies in the unit of `energies`."""
    with reading(path) as file:
        spectra = all_spectra(read_table(file))
        spectra = [spectrum for spectrum in spectra if key(spectrum.name) == "i0"] or spectra
        if len(spectra) > 1:
            raise FileProblem(f"it has {len(spectra)} spectra; name the incident beam's column 'i0'.")
        return _align(spectra[0], energies)


def _as_column(table: Table) -> Table:
    """Stand a single row of energies upright."""
    rows, width = table.values.shape
    if rows > 1 or width == 1 or sum(map(bool, table.names)) > 1:
        return table
    return Table(table.values.T, table.line_numbers * width, table.names[:1], table.header, table.unit)


def _check_each_listed_once(energies: Floats, line_numbers: list[int]) -> None:
    seen = set()
    for energy, line in zip(energies.tolist(), line_numbers, strict=True):
        if np.isnan(energy):
            raise FileProblem(f"line {line} has no energy.")
        if energy in seen:
            raise FileProblem(f"line {line} repeats the energy {energy:g}; list each energy once.")
        seen.add(energy)


def _align(spectrum: Spectrum, scan: Floats) -> tuple[Floats, Floats]:
    """Give the spectrum's finite points in ascending order, with energies in the scan's unit."""
    finite = np.isfinite(spectrum.values)
    at, slots, counts = np.unique(spectrum.energies[finite], return_inverse=True, return_counts=True)
    if len(at) < 2:
        raise FileProblem(f"'{spectrum.name}' has values at fewer than two energies.")
    if np.count_nonzero(counts > 1) > max(2, len(at) // 4):
        raise FileProblem("many of its energies repeat; give each spectrum a column or a file of its own.")
    values = np.bincount(slots, spectrum.values[finite]) / counts
    # The scan does not state its unit, and the file may not: of the possible pairs, take the one that
    # overlaps most, and on a tie the likeliest.
    file_units = [spectrum.unit] if spectrum.unit else [likely_unit(at), *EV_PER_UNIT]
    scan_units = ["eV"] if scan.max() >= SURELY_EV_FROM else [likely_unit(scan), *EV_PER_UNIT]
    choices = [to_ev(at, unit) / EV_PER_UNIT[other.lower()] for unit in file_units for other in scan_units]
    best = max(choices, key=lambda choice: _covered(choice, scan))
    if not _covered(best, scan):
        raise FileProblem(
            f"its energies ({at[0]:g} to {at[-1]:g}) do not overlap the scan's ({scan.min():g} to "
            f"{scan.max():g}), in eV or in keV; use a spectrum of the same edge."
        )
    return best, values


def _covered(at: Floats, scan: Floats) -> int:
    return int(np.count_nonzero((scan >= at[0] * (1 - _ROUNDING)) & (scan <= at[-1] * (1 + _ROUNDING))))


def _warn_of_gaps(
    file: Path, spectra: list[Spectrum], aligned: list[tuple[Floats, Floats]], scan: Floats
) -> None:
    if gaps := sum(np.count_nonzero(~np.isfinite(spectrum.values)) for spectrum in spectra):
        warnings.warn(f"{file}: {gaps} empty or unusable value(s) were left out.", stacklevel=3)
    shortest = min((at for at, _ in aligned), key=lambda at: _covered(at, scan))
    if outside := len(scan) - _covered(shortest, scan):
        warnings.warn(
            f"{file} covers {shortest[0]:g} to {shortest[-1]:g}; {outside} of the scan's {len(scan)} "
            "energies lie outside that, and take the nearest end value.",
            stacklevel=3,
        )
