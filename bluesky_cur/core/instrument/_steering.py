"""Where to send the stage so that the beam stays on the sample."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from .._arrays import Floats, Ints
from ..readings import Block, Ledger, draw, inclusion_probabilities
from ._alignment import Alignment
from ._spline import filled
from ._track import Visits, linearised, nearest
from ._tracker import LEFT_ALONE, Tracker

#: The pixels, and the lines, that find the sample before an image. A visit takes half as many.
_LOCK = {"pixel": 32, "line": 2}
#: A visit first finds the sample if its misplacement would take this share of the threshold.
_PLACED = 0.5
#: The threshold that is assumed for that, where there is none.
_NOMINAL = 0.03


class Steering:
    """Follows the sample through one step. It depends on the ledger alone, so a step can be carried on.

    Where the stage must stay on the grid, following only says where to read in order to find the sample.
    """

    def __init__(self, ledger: Ledger, tracker: Tracker, alignment: Alignment) -> None:
        self._ledger, self._tracker, self._alignment = ledger, tracker, alignment
        self._steers, self._active = ledger.settings.drift == "follow", bool(tracker.references)
        #: Whether the sample is known to move. Until it is, the stage stays on the grid.
        self._moving = self._active and alignment.registered and tracker.lag is None
        #: Running means, in squared pixels: of how far visits missed, and of their doubt about that.
        self._miss = self._doubt = 0.0
        #: The latest visit's mean square, over the scout's at the same places.
        self._power = 0.0
        #: Where nothing is steered, one visit in four is enough to notice that the sample moves.
        self._heard = 0
        if self._active:
            self._search, self._splines = tracker.search(), tracker.splines()
            self._belief: Floats | None = None
            self._correction = np.zeros(2)
            self._expected = tracker.expected * self._moving

    def shift(self, energy: int) -> tuple[float, float]:
        """The steering for the next visit."""
        if not (self._moving and self._steers):
            return 0.0, 0.0
        shift = -(self._expected[energy] + self._correction)
        if self._ledger.steps[-1].request.spared.size:  # The image must fit what was read in its holes.
            lent = [each for each in self._ledger.standing("sweep") if each.energy == energy]
            shift += self._alignment.motion(lent[-1])[:2] if lent else 0
        reach = self._ledger.settings.max_shift
        dy, dx = (shift * min(1.0, reach / (np.hypot(*shift) or 1.0))).round(3).tolist()
        return dy, dx

    def lock_units(self, block: Block, *, image: bool) -> Ints:
        """Units on the sample's slopes, to read first. Each move of the energy jolts the sample."""
        settings = self._ledger.settings
        if not (self._moving and (self._steers if image else self._pays())):
            return np.empty(0, np.intp)
        scout = self._tracker.references[0]
        slopes = np.hypot(*np.gradient(filled(scout))) * np.isfinite(scout)
        if not self._steers:
            slopes = ndimage.shift(slopes, -(self._expected[block.energy] + self._correction), order=1)
        inner = np.zeros(settings.shape)
        inner[2:-2, 2:-2] = slopes[2:-2, 2:-2] ** 2
        allowed = block.pixels if image else settings.pixels
        sizes = np.bincount(
            allowed // settings.unit_width, inner.ravel()[allowed] + 1e-9 * inner.max() + 1e-300
        )
        sizes *= np.bincount(allowed // settings.unit_width) > 0
        rng = np.random.default_rng([settings.seed, len(self._ledger.steps), 2, block.energy])
        count = _LOCK[settings.unit] // (1 if image else 2)
        return draw(inclusion_probabilities(1.0 * sizes, count), rng, np.arange(sizes.size))

    def _pays(self) -> bool:
        """Whether a visit alone would be placed too poorly, or too far from the grid, for the goal."""
        steep, aliased = self._sharpness
        between = np.sin(np.pi * min(self._miss**0.5, 0.5)) ** 2 * self._steers
        return bool(max(self._doubt * steep / 2, 2 * between * aliased) * self._power > _PLACED)

    @cached_property
    def _sharpness(self) -> tuple[float, float]:
        """The scout's squared error, over the goal's: when one pixel off, and when read between pixels."""
        settings, scout = self._ledger.settings, filled(self._tracker.references[0])
        goal = settings.threshold_of(self._tracker.signal) or _NOMINAL
        there = ndimage.shift(scout, 0.5, mode="mirror")
        lost = (ndimage.shift(there, -0.5, mode="mirror") - scout)[2:-2, 2:-2]
        # The median stands for the noise, which is lost too.
        aliased = np.mean(lost**2) - np.median(lost**2) / 0.455
        steep = np.mean(np.square(np.gradient(ndimage.gaussian_filter(scout, 0.5))))
        return steep / (scale := goal**2 * np.mean(scout**2) or 1.0), aliased / scale

    def hear(self, block: Block, *, lock: bool = False) -> None:
        """Take a finished visit, or its lock. The next visit follows half of what one alone says."""
        self._heard += 1
        if not (self._active and block.pixels.size) or (
            not (self._moving or self._steers) and self._heard % 4
        ):
            return
        settings, search, signal = self._ledger.settings, self._search, self._tracker.signal
        visit = Visits.of([block], signal, settings.shape[1], self._alignment.limit(signal))
        evidence = search.evidence(visit, 0)
        expected = self._expected[block.energy]
        belief = (search.start(expected) if self._belief is None else self._belief) * evidence
        self._belief = search.carried(belief)
        sent = expected + self._correction
        best = search.best(belief)
        here = np.abs(search.shifts.reshape(-1, 2) - sent).sum(axis=1).argmin()
        starts = [sent]
        if np.abs(best - sent).max() > 1.2 and evidence.max() > 100 * evidence.flat[here]:
            starts.append(best)
        start = drift = starts[-1]
        if self._moving:  # The search knows only the scout, so a change of contrast can mislead it.
            found, costs = nearest(visit[[0] * len(starts)], self._splines, np.array(starts))
            chosen = int(np.argmin(costs + np.log(100) * np.arange(len(starts))))
            start, drift = starts[chosen], found[chosen]
        trust = 1.0 if lock or start is not sent else 0.5
        for _ in range(1 + 3 * self._moving):
            (information,), (score,) = linearised(visit, self._splines, drift[None])
            step = np.linalg.solve(information + 2 * np.eye(2), score + 2 * (start - drift))
            drift = drift + np.clip(step, -1, 1)
        if self._moving and (lock or not block.lock):
            self._miss += (np.mean((drift - sent) ** 2) - self._miss) / 4
        if self._moving and not lock:
            doubt = np.trace(np.linalg.inv(information + 2 * np.eye(2))) / 2 * (3 if block.lock else 1)
            self._doubt += (doubt - self._doubt) / 4
            there = filled(self._tracker.references[0]).ravel()[block.pixels]
            self._power = min(float(np.mean(visit.values**2) / (np.mean(there**2) or np.inf)), 1.0)
        self._correction = start + (trust if self._moving else trust / 3) * (drift - start) - expected
        self._moving |= bool(np.hypot(*(expected + self._correction)) > 3 * LEFT_ALONE)
