"""Reference spectra from files, on a scan's energies."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..core import _checks
from ..core._arrays import Floats
from ..core.targets import WIDEST_SHIFT, fit_shift
from . import _athena
from ._absorption import absorption_spectra, remark_on_edge
from ._columns import Spectrum
from ._cube import Cube, read_cube
from ._edge import MIN_POINTS
from ._paths import FileProblem, PathLike, Remarks, listing, printable, reading
from ._roles import Role, key, role_of
from ._spectra import Aligned, NoOverlap, align, covered
from ._table import parse_table
from ._text import read_text

Choice = str | int
Source = PathLike | Mapping[str, Any]
_PER_FILE = ("column", "energy_column", "groups")
_SHARED = ("shift", "sample")
_MAX_SHIFT_EV = 1000.0
_MAX_SPECTRA = 20_000
#: The references must explain this share of what a straight line leaves, or the best shift means nothing.
_LEAST_EXPLAINED = 0.5


class ReferenceSpectra(np.ndarray):
    """An array (energy, component) that says how it was read. Arrays computed from it do not."""

    names: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    shift: float = 0.0
    #: Whether a shift was asked for, even one of zero. A target then fits none.
    is_moved: bool = False

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


@dataclass(frozen=True)
class _Request:
    path: PathLike
    column: tuple[Choice, ...]
    energy_column: tuple[Choice, ...]
    groups: tuple[Choice, ...]


def read_references(
    paths: Source | Iterable[Source],
    energies: ArrayLike,
    *,
    column: Choice | Sequence[Choice] | None = None,
    energy_column: Choice | None = None,
    groups: Choice | Sequence[Choice] | None = None,
    shift: float | Literal["fit"] | None = None,
    sample: ArrayLike | Cube | PathLike | None = None,
) -> ReferenceSpectra:
    """Read reference spectra and interpolate them onto a scan's energies.

    Parameters
    ----------
    paths : path or list of paths
        Athena projects, or XDI, CSV or plain-column files. To choose for one file alone, give it as
        ``{"path": ..., "column": ...}``.
    energies : array_like
        The scan's energies, in eV or keV and in any order.
    column : str, int or list of them, optional
        The spectra to take from a table: a column's name, its number from 1, or an expression such as
        ``"log(I0 / col4)"``. By default they are chosen by their names, and checked for an edge.
    energy_column : str or int, optional
        The same for the energies. ``"bragg(col1, 3.1355)"`` converts degrees, given a d-spacing.
    groups : str, int or list of them, optional
        The groups to take from an Athena project, by label or by number from 1. By default, all.
    shift : float or "fit", optional
        Added to the references' energies, in eV. ``"fit"`` finds it from `sample`, within 15 eV. Without
        it, a target that uses the references fits their shift to the scan's own readings.
    sample : array_like, path or the result of `read_cube`, optional
        Spectra of the sample: an array whose first axis is `energies`, or a full scan.

    Returns
    -------
    ndarray, shape (n_energies, n_components)
        With the attributes ``names`` (what was read), ``labels`` (the same for a legend, where a single
        scan has its file's name), ``shift``, and ``notes``, which state every choice made.
        Beyond its ends a spectrum keeps its end values, and a warning says so.

    Raises
    ------
    FileNotFoundError, ValueError
        With one line that names the file and the cause, such as no overlap with the scan. Where two
        readings are plausible, it names them.

    Notes
    -----
    A scan's or a target's `references` takes paths, or a dict of "path" and these options.

    In a single scan (one with i0, Mon, bkg or the like), the default `column` is the first with an edge of:
    norm, xmu or the like, however weak; log(I0 / It); and summed fluorescence over I0, uncorrected for dead
    time. In any other table it is all but clocks and errors, and the table is refused if some look like
    counters. The default `energy_column` is the one named as the beam's, not an undulator's, and the readback
    before the setpoint; or a Bragg angle with the header's d-spacing; or the first after any row numbers. A
    project's groups keep Athena's shifts. A fitted `shift` cannot tell calibration from chemistry that no
    reference covers. Derivatives are left out, by name or with a warning by their numbers, unless `column`
    names them.

    Titles, comments, rows of settings, columns of dates or remarks, decimal commas, the usual separators,
    gzip, and UTF-8, UTF-16 or Windows text are all read. "10,500" is a decimal unless the table shows
    thousands. With no unit in the header, the one that overlaps the scan is taken. A few repeated energies
    are merged. Empty cells are bridged, zeros at the end are left out, and a spectrum with no edge is read as
    it is, each with a warning.

    Refused are text among the numbers, a row of another length, several scans in one table, commas as both
    decimals and separators, two columns that differ and may each be the energy, energies of zero or less, and
    files of over 20 MB or 1,024 columns or groups.
    """
    scan = np.asarray(energies, dtype=float)
    if scan.ndim != 1 or not scan.size or not np.isfinite(scan).all():
        raise ValueError("The scan's energies must be a list of finite numbers.")
    _check_shift(shift, sample)
    requests = _requests(paths, {"column": column, "energy_column": energy_column, "groups": groups})
    given = 0.0 if isinstance(shift, str) else float(shift or 0)
    files = [_read_file(request, scan, given, is_alone=len(requests) == 1) for request in requests]
    spectra = [spectrum for _, found in files for spectrum in found]
    fitted = _fitted_shift(spectra, scan, sample) if isinstance(shift, str) else 0.0
    columns, notes = [], []
    for remarks, found in files:
        moved = [replace(one, energies=one.energies + fitted / one.ev_per_unit) for one in found]
        _remark_on_coverage(moved, scan, remarks)
        columns += [np.interp(scan, one.energies, one.values) for one in moved]
        notes += remarks.publish()
    if total := given + fitted:
        notes.append(f"The references are moved by {total:+.2f} eV{', to fit the sample' if fitted else ''}.")
    result = np.column_stack(columns).view(ReferenceSpectra)
    result.labels = tuple(
        one.name if len(found) > 1 or _is_telling(one.name) else printable(Path(request.path).stem, limit=200)
        for request, (_, found) in zip(requests, files, strict=True)
        for one in found
    )
    result.names, result.notes, result.shift = tuple(one.name for one in spectra), tuple(notes), total
    result.is_moved = shift is not None
    return result


def reference_array(references: Any, energies: Any) -> Any:
    """Read `references=` if it names files: paths, or a dict of `read_references`' arguments.

    Anything else, such as None or an array, is passed through.
    """
    sources = references if isinstance(references, list | tuple) else [references]
    if not sources or not all(isinstance(source, str | os.PathLike | Mapping) for source in sources):
        return references
    shared = {}
    if isinstance(references, Mapping):
        shared = {name: value for name, value in references.items() if name in _SHARED}
        sources = [{name: value for name, value in references.items() if name not in _SHARED}]
    if isinstance(shared.get("shift"), str) and shared == {"shift": "fit"}:
        shared = {}  # With no sample, it is the scan's own, which a target does by itself.
    return read_references(sources, _checks.energies(energies), **shared)


def _is_telling(name: str) -> bool:
    """Tell a name such as 'hematite' or 'Mon' from one that any scan has, such as 'mu' or 'log(I0 / It)'."""
    is_common = role_of(name) in (Role.ABSORPTION, Role.EMITTED) or key(name) in (
        "absorption",
        "od",
        "counts",
    )
    return not (is_common or re.search(r"/|\bcol\d+\b|^\d{1,2}$", name))


def _check_shift(shift: Any, sample: Any) -> None:
    is_fit = isinstance(shift, str) and shift == "fit"
    is_number = isinstance(shift, Real) and not isinstance(shift, bool) and abs(float(shift)) <= _MAX_SHIFT_EV
    if not (is_fit or is_number or shift is None):
        raise ValueError(f"shift must be 'fit' or up to {_MAX_SHIFT_EV:g} eV either way, not {shift!r:.40}.")
    if is_fit and sample is None:
        raise ValueError(
            "shift='fit' needs sample=: spectra of the sample, or the path of a full scan of it."
        )
    if sample is not None and not is_fit:
        raise ValueError("sample is used only to fit the shift; add shift='fit'.")


def _requests(paths: Any, options: Mapping[str, Any]) -> list[_Request]:
    """Flatten paths and dicts into one request a file. A dict's own options win."""
    requests = []
    for source in paths if isinstance(paths, Iterable) and not isinstance(paths, str | Mapping) else [paths]:
        if isinstance(source, str | os.PathLike):
            requests.append(_Request(source, *(_choices(name, options[name]) for name in _PER_FILE)))
        elif not isinstance(source, Mapping):
            raise ValueError(f"A reference must be a path, or a dict with a 'path', not {source!r:.40}.")
        elif len(named := source.keys() & {"path", "paths"}) != 1 or source.keys() - {*named, *_PER_FILE}:
            raise ValueError(
                f"A reference has the keys {listing(list(map(str, source)))}; give 'path' and any of "
                f"{', '.join(_PER_FILE)}. One dict around all the files may also have shift and sample."
            )
        else:
            requests += _requests(source[named.pop()], {**options, **source})
    if not requests:
        raise ValueError("The list of reference files is empty; name one, or give no references.")
    return requests


def _choices(name: str, value: Any) -> tuple[Choice, ...]:
    if value is None:
        return ()
    items = list(value) if isinstance(value, list | tuple) and name != "energy_column" else [value]
    if not items or not all(isinstance(one, str | Integral) and not isinstance(one, bool) for one in items):
        raise ValueError(f"{name} must be a name or a number from 1, not {value!r:.40}.")
    return tuple(items)


def _read_file(
    request: _Request, scan: Floats, shift: float, *, is_alone: bool
) -> tuple[Remarks, list[Aligned]]:
    with reading(request.path) as file:
        remarks, text = Remarks(file), read_text(file)
        is_project = _athena.is_project(text)
        # Among several files, `column` is for the tables and `groups` for the projects.
        if is_alone and is_project and (request.column or request.energy_column):
            raise FileProblem("an Athena project has no columns; choose with groups= (--group).")
        if is_alone and not is_project and request.groups:
            raise FileProblem("only an Athena project has groups; choose with column= (--column).")
        if is_project:
            spectra = _athena.read(text, request.groups, remarks)
        else:
            table = parse_table(text, remarks)
            spectra = absorption_spectra(table, remarks, request.column, *request.energy_column)
        found, elsewhere = [], []
        for spectrum in spectra:
            try:
                spectrum = _without_padding(spectrum, remarks)
                found.append(align(spectrum, scan, shift))
                remark_on_edge(spectrum, remarks)
            except NoOverlap:
                elsewhere.append(spectrum.name)
                if not is_project or request.groups or len(elsewhere) == len(spectra):
                    raise
        if elsewhere:
            remarks.warn(f"left out {listing(elsewhere)}, whose energies do not overlap the scan's.")
        if is_project:
            remarks.note(f"read the groups {listing([repr(one.name) for one in found], limit=30)}.")
    return remarks, found


def _without_padding(spectrum: Spectrum, remarks: Remarks) -> Spectrum:
    """Drop the zeros that follow when a scan is stopped: the spectrum falls to them in one jump."""
    kept = np.trim_zeros(spectrum.values, "b")
    if not MIN_POINTS <= len(kept) < len(spectrum.values):
        return spectrum
    if not abs(kept[-1]) > max(
        5 * np.abs(np.diff(kept[-4:])).max(), 0.05 * np.abs(np.nan_to_num(kept)).max()
    ):
        return spectrum
    remarks.warn(
        f"'{spectrum.name}' ends in {len(spectrum.values) - len(kept)} zero(s), which were left out."
    )
    return replace(spectrum, energies=spectrum.energies[: len(kept)], values=kept)


def _remark_on_coverage(spectra: list[Aligned], scan: Floats, remarks: Remarks) -> None:
    if gaps := sum(spectrum.gaps for spectrum in spectra):
        remarks.warn(f"{gaps} empty or unusable value(s) were left out.")
    if repeats := max(spectrum.repeats for spectrum in spectra):
        remarks.note(f"the values at {repeats} repeated energies were averaged.")
    shortest = min((spectrum.energies for spectrum in spectra), key=lambda at: covered(at, scan))
    if outside := len(scan) - covered(shortest, scan):
        remarks.warn(
            f"it covers {shortest[0]:g} to {shortest[-1]:g}; {outside} of the scan's {len(scan)} "
            "energies lie outside that, and take the nearest end value."
        )


def _fitted_shift(spectra: list[Aligned], scan: Floats, sample: Any) -> float:
    if isinstance(sample, str | os.PathLike):
        sample = read_cube(Path(sample))
    if isinstance(sample, Cube):
        at, sample = sample.energies, sample.values
    else:
        at = scan * spectra[0].ev_per_unit
    references = [(one.energies * one.ev_per_unit, one.values) for one in spectra]
    at, values = _shared_spectra(at, np.asarray(sample, dtype=float), references)

    def moved(shifts: Floats) -> Floats:
        return np.stack([np.interp(at - shifts[:, None], *each) for each in references], axis=2)

    found = fit_shift(at, values, moved, np.ones(at.size))
    if not found.explained > _LEAST_EXPLAINED:
        raise ValueError(
            "The references do not resemble the sample's spectra at any shift; give it yourself."
        )
    if abs(found.value) >= WIDEST_SHIFT:
        raise ValueError(f"The references fit best at a shift of {WIDEST_SHIFT:g} or more; give it yourself.")
    return found.value


def _shared_spectra(
    at: Floats, values: Floats, references: list[tuple[Floats, Floats]]
) -> tuple[Floats, Floats]:
    """The sample's energies that were read and are near every reference's, and its complete spectra there."""
    if values.shape[:1] != at.shape:
        raise ValueError(
            f"The sample has shape {values.shape}, but its first axis must be {at.size} energies."
        )
    values = values.reshape(at.size, -1)
    read = np.isfinite(values).any(axis=1)
    first, last = max(grid[0] for grid, _ in references), min(grid[-1] for grid, _ in references)
    inside = (at >= first - WIDEST_SHIFT) & (at <= last + WIDEST_SHIFT) & read
    at, values = at[inside], values[inside, :: 1 + values.shape[1] // _MAX_SPECTRA]
    values = values[:, np.isfinite(values).all(axis=0)]
    if not (read.any() and values.shape[1]):
        raise ValueError("The sample has no complete spectrum to fit a shift to.")
    if at.size < len(references) + 4:
        raise ValueError("The sample and the references share too few energies to fit a shift.")
    return at, values
