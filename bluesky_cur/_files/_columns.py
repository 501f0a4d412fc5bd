"""What the columns of a table mean: which hold energies, and which absorption."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

from ..core._arrays import Floats
from ._dialect import is_row_count
from ._paths import FileProblem, printable
from ._table import Table
from ._units import names_energy

_UNIT = re.compile(r"(?<![a-z])(k?ev)(?![a-z])", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"\b(angle|deg(rees?)?|rad(ians?)?|steps|wavelength|angstroms?|nm|[mg]ev)\b")
_UNCERTAINTY = re.compile(r"(.* )?(err(or)?|sigma|std(dev)?|uncertainty)")
_ALIASES = {"io": "i0", "it": "itrans", "i1": "itrans", "if": "ifluor", "iff": "ifluor"}
# XDI's and Athena's names for absorption, best first, and for columns that only a single scan has.
_ABSORPTION = ("normtrans", "normfluor", "norm", "flat", "mutrans", "mufluor", "xmu", "mu")
_SINGLE_SCAN = {"i0", "itrans", "ifluor", "irefer", "mutrans", "mufluor", "murefer", "bkg", "nbkg", "nder"}
_MAX_JUMP = 30  # between neighbouring energies, as a ratio


@dataclass(frozen=True)
class Spectrum:
    """One column against its energies, which are in the file's order and unit."""

    name: str
    energies: Floats
    unit: str  # empty when the file does not say
    values: Floats


def energy_columns(table: Table) -> list[int]:
    """Find the columns named as energies, or else the first that does not just number the rows."""
    named = [i for i, name in enumerate(table.names) if names_energy(name)]
    if named:
        return named
    columns = table.values.T
    first = int(len(columns) > 1 and is_row_count(columns[0]))
    for i in range(first + 1, len(columns)):
        if _is_like(columns[i], columns[first]) and _is_monotonic(columns[i]):
            raise FileProblem(
                f"columns {first + 1} and {i + 1} both look like energies; "
                "add a row of names, with 'energy' above each column of energies."
            )
    return [first]


def energies_in(table: Table, column: int) -> tuple[Floats, str]:
    """Give a column of energies, NaN where empty, and the unit that the file states for it."""
    energies, name = table.values[:, column], table.names[column]
    if other := _OTHER_UNIT.search(_words(name)):
        raise FileProblem(f"column {column + 1} is in '{other[0]}'; convert it to eV or keV.")
    if (energies <= 0).any():
        row = int(np.argmax(energies <= 0))
        raise FileProblem(
            f"line {table.line_numbers[row]}: {energies[row]:g} is not a photon energy; "
            "put absolute energies in the first column, or name their column 'energy'."
        )
    ordered = np.sort(energies[~np.isnan(energies)])
    for i in np.flatnonzero(ordered[1:] > _MAX_JUMP * ordered[:-1]):
        stray = ordered[i] if i < len(ordered) / 2 else ordered[i + 1]
        raise FileProblem(
            f"line {table.line_numbers[int(np.argmax(energies == stray))]}: {stray:g} is far from the other "
            "energies; keep them in one column and one unit, with no count or total."
        )
    return energies, table.unit or _stated_unit(name, table.header)


def absorption_spectra(table: Table) -> list[Spectrum]:
    """Give the one absorption spectrum of a single scan, or else every column."""
    spectra = all_spectra(table)
    by_key = {key(spectrum.name): spectrum for spectrum in spectra}
    if (
        not any(table.names)
        and table.header
        and len(spectra) > 1
        and "i0" in _words(table.header[-1]).split()
    ):
        raise FileProblem("its header mentions I0 but does not name each column; give one name a column.")
    if not _SINGLE_SCAN & by_key.keys():
        return spectra
    for name in _ABSORPTION:
        if name in by_key:
            return [by_key[name]]
    i0, transmitted, emitted = (by_key.get(name) for name in ("i0", "itrans", "ifluor"))
    signal = transmitted or emitted
    if i0 is None or signal is None:
        raise FileProblem(
            f"its columns ({printable(', '.join(by_key), limit=80)}) do not give absorption; "
            "name one 'mu', or name two 'i0' and 'itrans' or 'ifluor'."
        )
    if transmitted and emitted:
        warnings.warn("A reference has both itrans and ifluor; using itrans.", stacklevel=2)
    with np.errstate(all="ignore"):
        ratio = signal.values / i0.values
        mu = -np.log(ratio) if transmitted else ratio
    return [Spectrum("absorption", signal.energies, signal.unit, mu)]


def all_spectra(table: Table) -> list[Spectrum]:
    """Pair each column with the nearest column of energies on its left, or with the only one."""
    axes = {column: energies_in(table, column) for column in energy_columns(table)}
    spectra = []
    for i, (name, values) in enumerate(zip(table.names, table.values.T, strict=True)):
        is_index = i == 0 and key(name) not in _ABSORPTION and is_row_count(values)
        if i in axes or is_index or _UNCERTAINTY.fullmatch(_words(name)):
            continue
        energies, unit = axes[max((column for column in axes if column < i), default=min(axes))]
        if (orphans := np.isnan(energies) & ~np.isnan(values)).any():
            raise FileProblem(f"line {table.line_numbers[int(np.argmax(orphans))]} has no energy.")
        rows = ~np.isnan(energies)
        spectra.append(Spectrum(printable(name) or f"column {i + 1}", energies[rows], unit, values[rows]))
    if not spectra:
        raise FileProblem("it has only energies; a spectrum needs a column of values beside them.")
    return spectra


def key(name: str) -> str:
    """Reduce a column's name, such as 'I0 (counts)' or 'mu(E)', to XDI's word for it."""
    word = _words(re.split(r"[(\[|]", name)[0]).removesuffix(" counts").replace(" ", "")
    return _ALIASES.get(word, word)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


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
