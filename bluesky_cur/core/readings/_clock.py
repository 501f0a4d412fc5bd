"""Time, counted from exposures and moves, so that a simulation and a real scan decide alike."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from .._arrays import Ints
from .._settings import Settings
from ._ledger import Block, Ledger
from ._request import Request

#: Its kind, energy, pixels, those of them that are read twice, its dwell, and its number of exposures.
_Visit = tuple[str, int, Ints, Ints, float, int]


def approach(settings: Settings, last: int | None, energy: int) -> int | None:
    """The energy to pass through first, so that the monochromator arrives as it does in a full scan."""
    position = settings.sweep_position[energy]
    if position == 0 or (last is not None and settings.sweep_position[last] <= position):
        return None
    return int(settings.sweep_order[position - 1])


def durations(settings: Settings, visits: Iterable[_Visit], last: int | None = None) -> Iterator[float]:
    """Yield what each visit takes at the scan's prices."""
    prices, width = settings.prices, settings.shape[1]
    for kind, energy, pixels, twice, dwell, exposures in visits:
        if not exposures:
            yield 0.0
            continue
        moves = (energy != last) + (approach(settings, last, energy) is not None)
        seconds = prices.raster(settings.dose(energy, exposures) * dwell, 0, moves)
        if kind == "image" or settings.unit == "line":
            lines = sum(np.count_nonzero(np.diff(each // width, prepend=-1)) for each in (pixels, twice))
            travel = lines * prices.line_turnaround
        else:  # A second reading follows the first at once, and needs no move.
            travel = pixels.size * prices.point_move
        yield seconds + exposures * prices.dead_time + travel * exposures / max(pixels.size + twice.size, 1)
        last = energy


def visit_durations(ledger: Ledger) -> list[float]:
    """What each of the ledger's blocks has taken."""
    visits = (
        (step.request.kind, block.energy, block.pixels, twice, block.dwell, block.exposures)
        for step in ledger.all_steps()
        for block in step.blocks.values()
        for twice in [block.again.pixels if block.again else block.pixels[:0]]
    )
    return list(durations(ledger.settings, visits))


def visit_times(ledger: Ledger) -> dict[Block, tuple[float, float]]:
    """When each block began and ended, as shares of the scan's time so far."""
    ends = np.cumsum([0, *visit_durations(ledger)])
    return dict(zip(ledger.blocks(), pairwise(ends / (ends[-1] or 1.0)), strict=True))


def last_energy(ledger: Ledger) -> int | None:
    return next((block.energy for block in reversed(list(ledger.blocks())) if block.exposures), None)


def price(ledger: Ledger, request: Request) -> tuple[float, float]:
    """The dose and the time that a request would take next."""
    settings = ledger.settings
    visits = [
        (request.kind, energy, pixels, twice, dwell, pixels.size + twice.size)
        for energy, pixels, twice, dwell in ledger.visits(request)
    ]
    dose = sum(settings.dose(energy, count) * dwell for _, energy, _, _, dwell, count in visits)
    return dose, sum(durations(settings, visits, last_energy(ledger)))
