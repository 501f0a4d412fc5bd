"""Getting absorption from a table: a library of spectra, or the counters of a single scan."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from ..core._arrays import Floats
from ._columns import (
    Energies,
    Spectrum,
    best_energies,
    checked_energies,
    energy_columns,
    passed_over,
    spectrum_of,
    sweeps_in,
    value_columns,
)
from ._derivatives import derivatives_among, is_derivative, names_derivative
from ._edge import Edge, can_judge, find_edge, find_stated_edge
from ._expression import evaluate, labels
from ._paths import FileProblem, Remarks, listing, printable
from ._roles import ABSORPTION, Role, key, names_absorption, role_of, words
from ._table import Table

_CHOOSE = "choose with column= (--column)"
# Only a single scan has these. Other names, such as 'Mon' or 'Ir', could be a mineral's.
_SINGLE_SCAN = {
    "i0",
    "itrans",
    "ifluor",
    "irefer",
    "mutrans",
    "mufluor",
    "murefer",
    "muref",
    "bkg",
    "nbkg",
    "nder",
}
# A preferred reading gives way only to one that is this much clearer, and not once it is clear itself.
_MUCH_CLEARER, _CLEAR = 5.0, 200.0
_BACKGROUND = re.compile("background|baseline|constant|offset|slope", re.IGNORECASE)  # meant to have no edge
_FAINT = 25.0  # times the noise
_MAX_COUNTERS_PAIRED = 40


@dataclass(frozen=True, eq=False)
class _Reading:
    """One way to get absorption from a scan. Only one that the names vouch for is taken unasked."""

    spectrum: Spectrum
    edge: Edge | None
    detector: Role
    is_named: bool


def absorption_spectra(
    table: Table, remarks: Remarks, columns: Sequence[str | int] = (), energy_column: str | int | None = None
) -> list[Spectrum]:
    """Give the `columns` asked for; or else a single scan's one spectrum, or a library's every column."""
    given = None
    if energy_column is None:
        axes = energy_columns(table)
    else:
        given = checked_energies(table, evaluate(energy_column, table), "", printable(str(energy_column)))
        axes = _columns_equal_to(table, given.values)
    names = labels(table)
    sweeps = sweeps_in(table, axes)
    best_of = cache(lambda *group: best_energies(table, list(group)))

    def spectrum(name: str, values: Floats, column: int | None) -> Spectrum:
        own = (
            axes if column is None else next((s for s in reversed(sweeps) if s and s[0] < column), sweeps[0])
        )
        energies = given or best_of(*own)
        used[energies.source] = energies
        return spectrum_of(table, name, energies, values)

    used: dict[str, Energies] = {}
    if columns:
        chosen = [(printable(str(choice), limit=200), evaluate(choice, table)) for choice in columns]
        spectra = [spectrum(n, v, next(iter(_columns_equal_to(table, v)), None)) for n, v in chosen]
    else:
        indices = value_columns(table, axes)
        _refuse_unnamed_counters(table, indices)
        each = {i: spectrum(names[i], table.values[:, i], i) for i in indices}
        if _is_single_scan(table, each):
            used.clear()
            each = {i: spectrum(names[i], table.values[:, i], None) for i in indices}
            spectra = [_from_scan(table, _without_derivatives(table, each, remarks), remarks)]
        else:
            spectra = _from_library(table, _without_derivatives(table, each, remarks), remarks)
    others = [] if given else passed_over(table, list(used.values()))
    instead = f", not against {listing(others)}" if others else ""
    remarks.note(f"read {listing([s.name for s in spectra])} against {listing(list(used))}{instead}.")
    return spectra


def _columns_equal_to(table: Table, values: Floats) -> list[int]:
    return [i for i, column in enumerate(table.values.T) if np.array_equal(column, values, equal_nan=True)]


def _refuse_unnamed_counters(table: Table, indices: list[int]) -> None:
    if not any(table.names) and table.header and len(indices) > 1 and "i0" in words(table.header[-1]).split():
        raise FileProblem(
            f"its header mentions I0 but does not name each column; give one name a column, or {_CHOOSE}."
        )


def _without_derivatives(table: Table, columns: dict[int, Spectrum], remarks: Remarks) -> dict[int, Spectrum]:
    """Leave out derivatives, with a warning where only the numbers show that they are."""
    found = derivatives_among(columns, table.names)
    if not found:
        return columns
    shown = listing([columns[i].name for i in found])
    if len(found) == len(columns):
        raise FileProblem(
            f"its values ({shown}) look like a derivative; save the absorption itself, or {_CHOOSE}."
        )
    is_stated = all(
        names_derivative(table.names[i]) or role_of(table.names[i]) is Role.BOOKKEEPING for i in found
    )
    say = remarks.note if is_stated else remarks.warn
    say(f"left out {shown}, taken for a derivative. To change that, {_CHOOSE}.")
    return {i: column for i, column in columns.items() if i not in found}


def _edge(spectrum: Spectrum, sign: int = 1) -> Edge | None:
    if sign > 0 and names_absorption(spectrum.name):
        return find_stated_edge(spectrum.in_ev, spectrum.values)
    return find_edge(spectrum.in_ev, sign * spectrum.values)


def remark_on_edge(spectrum: Spectrum, remarks: Remarks) -> None:
    """Warn of a spectrum that does not look like absorption."""
    if is_derivative(spectrum, spectrum.name):
        remarks.warn(f"'{spectrum.name}' looks like a derivative; check that it is absorption.")
    elif can_judge(spectrum.values) and not _edge(spectrum):
        shows = (
            "falls at its edge, as transmitted counts do" if _edge(spectrum, -1) else "shows no clear edge"
        )
        remarks.warn(f"'{spectrum.name}' {shows}; check that it is absorption.")


def _is_single_scan(table: Table, columns: dict[int, Spectrum]) -> bool:
    if any(key(table.names[i]) in _SINGLE_SCAN for i in columns):
        return True
    roles = {i: role_of(table.names[i]) for i in columns}
    # A longer dwell looks like an edge in a monitor, so a second counter's name is proof enough.
    has_detector = Role.TRANSMITTED in roles.values() or Role.EMITTED in roles.values()
    monitors = [columns[i] for i, role in roles.items() if role is Role.MONITOR]
    return len(columns) > 1 and any(has_detector or not _edge(monitor) for monitor in monitors)


def _is_clock(name: str, column: Spectrum) -> bool:
    """A spectrum may be called 'time 5 min', so a clock must also lack an edge, or move only in jumps."""
    if role_of(name) is not Role.BOOKKEEPING:
        return False
    values = column.values[np.isfinite(column.values)]
    return not _edge(column) or bool(np.percentile(np.abs(np.diff(values)), 90) < 1e-3 * np.ptp(values))


def _from_library(table: Table, columns: dict[int, Spectrum], remarks: Remarks) -> list[Spectrum]:
    """Take every column, unless some look like an instrument's channels."""
    clocks = [i for i, column in columns.items() if _is_clock(table.names[i], column)]
    if clocks and len(clocks) < len(columns):
        remarks.note(f"left out {listing([columns[i].name for i in clocks])}.")
        columns = {i: spectrum for i, spectrum in columns.items() if i not in clocks}
    spectra = list(columns.values())
    edgeless = [s for s in spectra if can_judge(s.values) and not _edge(s)]
    falling = [s for s in edgeless if _edge(s, -1)]
    channels = falling + [s for s in edgeless if _is_steady(s.values) and not _edge(s, -1)]
    channels = [s for s in channels if not _BACKGROUND.search(s.name)]
    if len(spectra) > 1 and channels and (falling or len(edgeless) < len(spectra)):
        raise FileProblem(
            f"no absorption edge rises in {listing([s.name for s in channels])}, so its columns are not all "
            f"spectra; {_CHOOSE}{_such_as(_guesses(spectra))}."
        )
    return spectra


def _is_steady(values: Floats) -> bool:
    """Tell whether a column keeps its level, as a monitor does, or follows the rows, as a clock does."""
    finite = values[np.isfinite(values)]
    size = np.abs(finite)
    return bool(size.max() <= 3 * size.min() or abs(np.corrcoef(finite, range(len(finite)))[0, 1]) > 0.98)


def _guesses(columns: list[Spectrum]) -> list[str]:
    """Suggest expressions that have an edge, for counters whose names say nothing."""
    live = [s for s in columns if np.nanmin(s.values) < np.nanmax(s.values)][:_MAX_COUNTERS_PAIRED]
    rising = [s for s in live if _edge(s)]
    flat = [s for s in live if not _edge(s) and not _edge(s, -1)]
    pairs = [_ratio([after], before, Role.TRANSMITTED) for before, after in pairwise(live)]
    pairs = [pair for pair, after in zip(pairs, live[1:], strict=True) if _edge(after, -1)]
    pairs += [_ratio([s], flat[0], Role.EMITTED) for s in rising if flat]
    return [s.name for s in pairs if _edge(s)] + [s.name for s in rising]


def _such_as(expressions: list[str]) -> str:
    quoted = [f"'{expression}'" for expression in dict.fromkeys(expressions)]
    return f", such as {listing(quoted, limit=4)}" if quoted else ""


def _ratio(signals: list[Spectrum], monitor: Spectrum, detector: Role) -> Spectrum:
    total = " + ".join(signal.name for signal in signals)
    total = f"({total})" if len(signals) > 1 else total
    with np.errstate(all="ignore"):
        values = np.sum([signal.values for signal in signals], axis=0) / monitor.values
        if detector is Role.TRANSMITTED:
            sign = "-" if (values < 0).sum() > 0.9 * len(values) else ""  # amplifiers of opposite polarity
            name = f"log({sign}{monitor.name} / {total})"
            return Spectrum(name, monitor.energies, monitor.unit, -np.log(-values if sign else values))
    return Spectrum(f"{total} / {monitor.name}", monitor.energies, monitor.unit, values)


def _from_scan(table: Table, columns: dict[int, Spectrum], remarks: Remarks) -> Spectrum:
    """Take the first reading that the names vouch for and that has a clear edge."""
    readings = _readings(table, columns)
    named = [reading for reading in readings if reading.is_named]
    clarity = {reading: reading.edge.over_noise for reading in readings if reading.edge}
    enough = min(_CLEAR, max(clarity.values(), default=0) / _MUCH_CLEARER)
    good = [reading for reading in named if clarity.get(reading, -1) >= enough]
    # The file's own absorption may be faint. It gives way only to a clear edge at another energy.
    own = next((reading for reading in named if reading.detector is Role.ABSORPTION), None)
    if own and (faint := own.edge) and all(r.edge and _agree(r.edge, faint) for r in good[:1]):
        good = [r for r in named if r is own or r in good]
    # A faint step far from the calibration foil's edge is a refill or a glitch.
    foils = (_edge(s) or _edge(s, -1) for i, s in columns.items() if role_of(table.names[i]) is Role.FOIL)
    if (foil := next(filter(None, foils), None)) and foil.over_noise > _CLEAR:
        good = [r for r in good if r.edge and (r.edge.over_noise > _FAINT or _agree(r.edge, foil))]
    if not good and own and not own.edge and not _edge(own.spectrum, -1):
        good = [own]  # Nothing speaks against it, and the caller warns that it has no edge.
    if not good:
        counters = [s for i, s in columns.items() if role_of(table.names[i]) is not Role.BOOKKEEPING]
        others = [reading.spectrum.name for reading in readings if reading.edge] + _guesses(counters)
        if others or not named:
            raise FileProblem(
                f"its columns ({listing([s.name for s in columns.values()])}) do not give absorption with an "
                f"edge by their names alone; {_CHOOSE}{_such_as(others)}."
            )
        good = named  # Nothing has an edge, or there are too few points to tell.
    best = good[0]
    if failed := [r.spectrum.name for r in named[: named.index(best)]]:
        remarks.note(f"there is no clear edge in {listing(failed)}.")
    detectors = {Role.TRANSMITTED, Role.EMITTED}
    if rival := next((r for r in good if {r.detector, best.detector} == detectors), None):
        both = f"'{best.spectrum.name}' and '{rival.spectrum.name}'"
        if best.edge and rival.edge and not _agree(best.edge, rival.edge):
            raise FileProblem(
                f"{both} have edges at {best.edge.energy:g} and {rival.edge.energy:g} eV; {_CHOOSE}."
            )
        taken = "itrans" if best.detector is Role.TRANSMITTED else "ifluor"
        remarks.warn(f"{both} both give absorption; using {taken}. To change that, {_CHOOSE}.")
    return best.spectrum


def _agree(one: Edge, other: Edge) -> bool:
    return abs(one.energy - other.energy) <= max(one.width, other.width)


def _readings(table: Table, columns: dict[int, Spectrum]) -> list[_Reading]:
    """List the ways to get absorption, the preferred first: the owner's own, transmission, then yield."""
    by_role: dict[Role, list[Spectrum]] = defaultdict(list)
    for i, spectrum in columns.items():
        by_role[role_of(table.names[i])].append(spectrum)
    keys = {spectrum.name: key(table.names[i]) for i, spectrum in columns.items()}
    found = []

    def add(spectrum: Spectrum, detector: Role, *, is_named: bool) -> None:
        found.append(_Reading(spectrum, _edge(spectrum), detector, is_named))

    def plainest(role: Role, word: str) -> list[Spectrum]:
        return [s for s in by_role[role] if keys[s.name] == word] or by_role[role]

    for spectrum in sorted(by_role[Role.ABSORPTION], key=lambda s: ABSORPTION.index(keys[s.name])):
        word = keys[spectrum.name]
        detector = {"trans": Role.TRANSMITTED, "fluor": Role.EMITTED}.get(word[-5:], Role.ABSORPTION)
        add(spectrum, detector, is_named=list(keys.values()).count(word) == 1)
    monitors = plainest(Role.MONITOR, "i0")
    if not monitors:
        return found
    monitor, is_sure = monitors[0], len(monitors) == 1
    chambers = plainest(Role.TRANSMITTED, "itrans")
    for chamber in chambers:
        is_named = is_sure and len(chambers) == 1
        add(_ratio([chamber], monitor, Role.TRANSMITTED), Role.TRANSMITTED, is_named=is_named)
    # The elements of one detector have the same name but for a number.
    arrays = defaultdict(list)
    for element in plainest(Role.EMITTED, "ifluor"):
        if np.nanmin(element.values) < np.nanmax(element.values) or not can_judge(element.values):
            arrays[re.sub(r"\d+", "", keys[element.name])].append(element)
    sums = {stem: _ratio(elements, monitor, Role.EMITTED) for stem, elements in arrays.items()}
    is_sure &= sum(bool(_edge(total)) for total in sums.values()) <= 1
    for stem, elements in arrays.items():
        agree = len(elements) == 1 or all(_edge(_ratio([e], monitor, Role.EMITTED)) for e in elements)
        add(sums[stem], Role.EMITTED, is_named=is_sure and agree)
    for derived in by_role[Role.DERIVED]:
        add(derived, Role.DERIVED, is_named=len(by_role[Role.DERIVED]) == 1)
    for other in by_role[Role.UNKNOWN]:
        add(_ratio([other], monitor, Role.EMITTED), Role.UNKNOWN, is_named=False)
    return found
