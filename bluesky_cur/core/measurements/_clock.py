"""Time, counted from exposures and moves, so that a simulation and a real scan decide alike."""

from collections.abc import Iterable, Iterator

import numpy as np

from .._arrays import Ints
from .._settings import Settings
from ._ledger import Ledger
from ._request import Request


def approach(settings: Settings, last: int | None, energy: int) -> int | None:
    """The energy to pass through first, so that the monochromator arrives as it does in a full scan."""
    position = settings.sweep_position[energy]
    if position == 0 or (last is not None and settings.sweep_position[last] <= position):
        return None
    return int(settings.sweep_order[position - 1])


def durations(
    settings: Settings, visits: Iterable[tuple[str, int, Ints, int]], last: int | None = None
) -> Iterator[float]:
    """Yield what each visit (kind, energy, pixels, exposures) takes at the scan's prices."""
    prices = settings.prices
    for kind, energy, pixels, exposures in visits:
        if not exposures:
            yield 0.0
            continue
        moves = (energy != last) + (approach(settings, last, energy) is not None)
        planned, dwells = min(exposures, pixels.size), settings.dose(energy, exposures)
        if kind == "image" or settings.unit == "line":
            lines = int(np.count_nonzero(np.diff(pixels[:planned] // settings.shape[1], prepend=-1)))
            stepped = (exposures - planned) * (settings.unit == "pixel")
        else:
            lines, stepped = 0, exposures
        yield prices.raster(dwells, lines, moves) + stepped * prices.point_move
        last = energy


def visit_durations(ledger: Ledger) -> list[float]:
    """What each of the ledger's blocks has taken."""
    visits = (
        (step.request.kind, block.energy, block.pixels, block.exposures)
        for step in ledger.all_steps()
        for block in step.blocks.values()
    )
    return list(durations(ledger.settings, visits))


def last_energy(ledger: Ledger) -> int | None:
    return next((block.energy for block in reversed(list(ledger.blocks())) if block.exposures), None)


def price(ledger: Ledger, request: Request) -> tuple[float, float]:
    """The dose and the time that a request would take next."""
    settings = ledger.settings
    visits = [(request.kind, energy, pixels, pixels.size) for energy, pixels in ledger.places(request)]
    dose = sum(settings.dose(energy, count) for _, energy, _, count in visits)
    return dose, sum(durations(settings, visits, last_energy(ledger)))
