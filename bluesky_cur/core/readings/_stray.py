"""The beam between readings, forecast from the costs, for a scan that has no fast shutter."""

from collections.abc import Iterable

import numpy as np

from .._arrays import Floats, Ints
from .._settings import Settings
from ._ledger import Ledger
from ._request import Request


def stray_at(settings: Settings, pixels: Ints, *, lines: bool) -> Floats:
    """What one pass over these pixels gives each beside its dwell, in full dwells."""
    assert settings.costs is not None and settings.dwell is not None
    costs, seconds = settings.costs, np.full(pixels.size, settings.costs.dead_time)
    starts = np.flatnonzero(np.diff(pixels // settings.shape[1], prepend=-1))
    lengths = np.diff(starts, append=pixels.size)
    if not lines:
        seconds += costs.point_move
    elif settings.flown:
        seconds += np.repeat(costs.line_turnaround / lengths, lengths)
    else:  # The stage settles on a line's first pixel, which in a snake is at either end.
        seconds[np.union1d(starts, starts + lengths - 1)] += costs.line_turnaround
    return seconds / settings.dwell.full


def stray_of(ledger: Ledger, requests: Iterable[Request]) -> Floats | float:
    """What these requests give each pixel of the grid, if `max_dose` is to leave room for it."""
    settings = ledger.settings
    if not settings.plans_stray:
        return 0.0
    doses = np.zeros(settings.n_pixels)
    for request in requests:
        lines = request.kind == "image" or settings.unit == "line"
        for _, *passes, _ in ledger.visits(request):
            for pixels in map(np.asarray, passes):
                doses[pixels] += stray_at(settings, pixels, lines=lines)
    return doses
