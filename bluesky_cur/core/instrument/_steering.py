"""Where to send the stage so that the beam stays on the sample."""

import numpy as np

from .._arrays import Ints
from ..measurements import Block, Ledger, draw, inclusion_probabilities
from ._alignment import Alignment, expected_drift
from ._spline import filled
from ._track import Visits, linearised
from ._tracker import LEFT_ALONE, Tracker

_LOCK_PLACES = 32


class Steering:
    """Follows the sample through one step. It depends on the ledger alone, so a step can be carried on."""

    def __init__(self, ledger: Ledger, tracker: Tracker, alignment: Alignment) -> None:
        self._ledger, self._tracker, self._alignment = ledger, tracker, alignment
        self.active = ledger.settings.drift == "follow" and bool(tracker.references)
        #: Whether the sample is known to move. Until it is, the stage stays on the grid.
        self.moving = self.active and alignment.registered
        if self.active:
            self._search, self._splines = tracker.search(), tracker.splines()
            self._belief = self._search.start()
            self._correction = np.zeros(2)
            self._expected = (
                expected_drift(ledger, alignment.drifts, len(ledger.steps)) * alignment.registered
            )

    def shift(self, energy: int) -> tuple[float, float]:
        """The steering for the next visit."""
        if not self.moving:
            return 0.0, 0.0
        shift = -(self._expected[energy] + self._correction)
        reach = self._ledger.settings.max_shift
        dy, dx = (shift * min(1.0, reach / (np.hypot(*shift) or 1.0))).round(3).tolist()
        return dy, dx

    def lock_units(self, allowed: Ints) -> Ints:
        """Units on the sample's slopes, to read before an image."""
        settings, scout = self._ledger.settings, self._tracker.references[0]
        slopes = np.hypot(*np.gradient(filled(scout))) * np.isfinite(scout)
        inner = np.zeros(settings.shape)
        inner[2:-2, 2:-2] = slopes[2:-2, 2:-2]
        sizes = np.bincount(allowed // settings.unit_width, inner.ravel()[allowed] + 1e-9 * slopes.max())
        count = _LOCK_PLACES if settings.unit == "pixel" else 2
        rng = np.random.default_rng([settings.seed, len(self._ledger.steps), 2])
        return draw(inclusion_probabilities(sizes.astype(float), count), rng, np.arange(sizes.size))

    def hear(self, block: Block, *, trust: float = 0.5) -> None:
        """Take a finished visit. `trust` is the share of what it alone says that the next one follows."""
        if not self.active or not block.pixels.size:
            return
        settings, search, signal = self._ledger.settings, self._search, self._tracker.signal
        visit = Visits.of([block], signal, settings.shape[1], self._alignment.limit(signal))
        evidence = search.evidence(visit, 0)
        belief = self._belief * evidence
        self._belief = search.carried(belief)
        expected = self._expected[block.energy]
        drift = expected + self._correction
        nearest = search.best(belief)
        there = search.shifts.reshape(-1, 2)
        here = np.abs(there - drift).sum(axis=1).argmin()
        if np.abs(nearest - drift).max() > 1.2 and evidence.max() > 100 * evidence.flat[here]:
            drift, trust = nearest, 1.0
        start = drift
        for _ in range(1 + 3 * self.moving):
            (information,), (score,) = linearised(visit, self._splines, drift[None])
            step = np.linalg.solve(information + 2 * np.eye(2), score + 2 * (start - drift))
            drift = drift + np.clip(step, -1, 1)
        self._correction = start + (trust if self.moving else trust / 3) * (drift - start) - expected
        self.moving |= bool(np.hypot(*(expected + self._correction)) > 3 * LEFT_ALONE)
