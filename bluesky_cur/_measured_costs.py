"""The costs that a scan's own times show: the inverse of `durations`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .core._arrays import Bools, Floats
from .core._costs import Costs
from .core._settings import Settings
from .core.readings import Block, Ledger, approach


@dataclass(frozen=True, eq=False)
class _Visit:
    """A visit's lines or points, in the order in which they were finished."""

    energy: int
    lines: bool
    #: When each was finished, its exposures in full dwells, and whether it was read twice.
    ends: Floats
    exposures: Floats
    twice: Bools


def measured_costs(ledger: Ledger, flown_dwell: float | None = None) -> Costs | None:
    """Medians, so that pauses and retakes do not count. None if no reading has a time.

    A line or a point takes its exposures and one move, so the move has all else that it takes: stepping
    along a line, and reading out a free dwell. A move that was never timed keeps the scan's price for it.
    """
    settings, prices, visits, second_readings = ledger.settings, ledger.settings.prices, [], []
    for step in ledger.all_steps():
        lines = step.request.kind == "image" or settings.unit == "line"
        for block in step.blocks.values():
            if block.times is not None and np.isfinite(block.times).any():
                visits.append(_visit(settings, block, lines=lines))
                if (again := block.again) and again.times is not None and not (lines and settings.flown):
                    second_readings.append(again.times - block.times[block.locate(again.pixels)[0]])
    if not visits:
        return None
    # A second reading of a point follows with no move. A flight's times cannot tell its dwell from its turn.
    told = prices.dwell if settings.dwell or prices.dwells else flown_dwell
    dwell = told or _median(second_readings, settings.costs.dwell if settings.costs else 0.0)
    travel: dict[bool, list[Floats]] = {False: [], True: []}
    for visit in visits:
        seconds = np.diff(visit.ends) - dwell * visit.exposures[1:]
        travel[visit.lines].append(seconds[~visit.twice[1:]] if visit.lines else seconds)
    point, line = _median(travel[False], prices.point_move), _median(travel[True], prices.line_turnaround)
    changes = []
    for last, visit in pairwise(visits):
        if visit.energy != last.energy:
            move = line * (1 + (visit.twice[0] and settings.flown)) if visit.lines else point
            seconds = visit.ends[:1] - last.ends[-1] - dwell * visit.exposures[0] - move
            changes.append(seconds / (1 + (approach(settings, last.energy, visit.energy) is not None)))
    return Costs(dwell, point, line, _median(changes, prices.energy_move), dwells=prices.dwells)


def _visit(settings: Settings, block: Block, *, lines: bool) -> _Visit:
    timed = [(each.pixels, each.times) for each in block.passes if each.times is not None]
    pixels, times = (np.concatenate(column) for column in zip(*timed, strict=True))
    read, width = np.isfinite(times), settings.shape[1] if lines else 1
    units, index, counts = np.unique(pixels[read] // width, return_inverse=True, return_counts=True)
    ends = np.full(units.size, -np.inf)
    np.maximum.at(ends, index, times[read])
    order, twice = np.argsort(ends), np.isin(units, block.again.pixels // width if block.again else [])
    exposures = counts * settings.dose(block.energy, block.dwell)
    return _Visit(block.energy, lines, ends[order], exposures[order], twice[order])


def _median(parts: Sequence[Floats], otherwise: float) -> float:
    seconds = np.concatenate([np.empty(0), *parts])
    seconds = seconds[np.isfinite(seconds)]
    return max(float(np.median(seconds)), 0.0) if seconds.size else otherwise
