"""Whether the first reading at a place differs from the second.

Noise would not tell the two apart. A shutter that is not yet open, a stage that has not settled and a
detector that is not yet done each leave in the first reading some of what came before it.
"""

from collections import deque

import numpy as np

from ...core._arrays import Floats
from ...core.readings import Ledger

#: The standard errors that chance does not reach in a scan.
_SIGMAS = 4.3
#: Exact repeats are stale readings if there are this many more than four times those that chance gives.
_REPEATS = 15
#: The least share by which the reading after an opening must be off to matter.
_OFF = 0.03


def is_noisy(ledger: Ledger) -> bool:
    """Whether entries that were read twice differ. Without noise, equal readings show nothing."""
    pairs = [
        (block.at(block.again.pixels, 0), block.again.values[0]) for block in ledger.blocks() if block.again
    ]
    first, second = np.hstack([np.empty((2, 0)), *pairs])
    known = np.isfinite(first) & np.isfinite(second)
    return bool(np.sum(~np.isclose(first[known], second[known], 1e-6, 0)) > max(4, known.sum() / 4))


class LagWatch:
    """Follows the shots of each visit, by their raw readings in the order taken."""

    def __init__(self) -> None:
        #: For each place that was read twice: (first - second) . lead, and lead . lead, where the lead is the
        #: reading before, less the mean of the two.
        self._pairs: deque[tuple[float, float]] = deque(maxlen=256)
        self._latest: deque[tuple[int, Floats]] = deque(maxlen=2)
        #: How often a new place read exactly as the shot before it did, and as the one before that.
        self._repeats = [0, 0]

    def start_visit(self) -> None:
        self._latest.clear()

    def see(self, place: int, readings: Floats, ceiling: float) -> None:
        alike = [(at, each) for at, each in reversed(self._latest) if each.shape == readings.shape]
        if len(alike) == 2 and alike[0][0] == place != alike[1][0]:
            (_, first), (_, before) = alike
            lead = before - (first + readings) / 2
            if np.isfinite(lead).all():
                self._pairs.append((float((first - readings) @ lead), float(lead @ lead)))
        elif len(alike) == 2 and 0 < np.abs(readings).max() < ceiling and alike[1][0] != place:
            for back, (_, earlier) in enumerate(alike):
                self._repeats[back] += bool((earlier == readings).all())
        self._latest.append((place, readings))

    @property
    def repeats(self) -> bool:
        """Whether readings often are the one before, exactly."""
        return self._repeats[0] > 4 * self._repeats[1] + _REPEATS

    @property
    def lag(self) -> float:
        """The share of the reading before that a first reading holds, or 0 if that may be chance.

        The test is Wilcoxon's, of signed ranks, so a few spikes do not sway it.
        """
        products, squares = np.reshape(self._pairs, (-1, 2)).T
        ranks = (1 + np.abs(products).argsort().argsort()) * np.sign(products)
        if not ranks.sum() > _SIGMAS * np.linalg.norm(ranks):
            return 0.0
        slope = max(float(products.sum() / squares.sum()), 0.0)
        return slope / (1 + slope / 2)


def early_excess(first: Floats, second: Floats) -> float | None:
    """How far the very first reading is off its second: 0 if no further than the others, None if unknown."""
    with np.errstate(invalid="ignore"):
        apart, level = first - second, np.abs(first + second) / 2
    others = np.flatnonzero(np.isfinite(apart[1:]) & (level[1:] > 0)) + 1
    if others.size < 5 or not (np.isfinite(apart[0]) and level[0]):
        return None
    # Shot noise, from the median square.
    noise = np.sqrt(np.median(apart[others] ** 2 / level[others]) / 0.455 * level[0])
    if abs(apart[0]) > max(4 * noise, _OFF * level[0]):
        return float(apart[0])
    return 0.0 if 4 * noise < 5 * _OFF * level[0] else None
