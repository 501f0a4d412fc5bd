"""The drift of every image and visit, found from the scan's own readings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Floats
from .._tuning import FALSE_ALARM
from ..readings import Block, Ledger
from ._alignment import Alignment, Key, expected_drift, key
from ._register import CLEAR, SMALLEST_FIELD, Registration, detail, finest_scale, register
from ._spline import Splines, resampled
from ._track import Search, Visits, linearised, refined
from ._wild import outsize_limits

#: Stacks that are published as aligned still hold shifts nearly this large, in pixels (root mean square).
LEFT_ALONE = 0.25
#: The images that others are registered against, and the components of them that visits are.
_REFERENCE_IMAGES = 6
_COMPONENTS = 3
#: Chemistry can pass for a squared shift of this many variances. A visit's variance is mostly noise.
_CHEMISTRY = 18.0
#: A smaller lag of points behind images, in pixels, is left to the probes.
_LEAST_LAG = 0.1


def _stirring(
    visits: Sequence[Block], drifts: dict[Key, Floats], errors: dict[Key, float]
) -> tuple[float, float]:
    """The visits' scatter over their standard error, and that error. Misled ones count little."""
    if not visits:
        return 0.0, np.inf
    weights = np.array([1 / (errors[key(block)] + 1e-6) for block in visits])
    shifts = np.array([drifts[key(block)][:2] for block in visits])
    squares = np.sum((shifts - np.average(shifts, axis=0, weights=weights)) ** 2, axis=1)
    return float(np.sqrt(np.mean(squares * weights))), float(1 / np.sqrt(weights.mean()))


class Tracker:
    """Works out a ledger's `Alignment`. It remembers only what it would work out again."""

    def __init__(self) -> None:
        self._memory: dict[Any, Any] = {}
        #: The signal that shows position best, and the images in it that lock on the sample, registered.
        self.signal = 0
        self.references: list[Floats] = []
        #: The root mean square of the drift about its mean, weighted by signal, in pixels.
        self.extent = 0.0
        #: Whether that comes from the check after a break.
        self.jumped = False
        #: How far visits lie from images, if the sample itself holds still.
        self.lag: Floats | None = None

    def align(self, ledger: Ledger, *, jumps: bool = True) -> Alignment:
        """With `jumps`, the check after a break may show that the sample has moved."""
        settings, images = ledger.settings, ledger.standing("image")
        alignment = Alignment(limits=outsize_limits(ledger))
        self.references, self.extent, self.lag = [], 0.0, None
        self.jumped = False
        if settings.drift == "ignore" or not images or min(settings.shape) < SMALLEST_FIELD:
            return alignment
        self._ledger, self._still = ledger, alignment
        self._kept, self._memory = self._memory, {}
        self._scout = key(images[0])
        self.signal, self._scale, clear = self._remembered("clearest", lambda: self._clearest(images[0]))
        found = self._images(images)
        if not self.references:
            return alignment
        drifts = {at: each.motion for at, each in found.items()}
        errors = {at: each.error**2 for at, each in found.items()}
        borrowed: dict[Key, float] = {}
        visits = [block for kind in ("sweep", "repeat") for block in ledger.standing(kind)]
        if visits := [block for block in visits if block.pixels.size]:
            self._visits(visits, drifts, errors)
            errors |= {key(block): np.inf for block in images[1:] if self._misled(block, visits, drifts)}
            borrowed = self._borrow(
                drifts, errors, [block for block in images if np.isinf(errors[key(block)])], visits
            )
        steered = any(any(block.shift) for block in ledger.blocks() if block.step < len(ledger.steps))
        # Later sweeps go to unusual places, which can mislead. A check speaks only for what a break did.
        first = [block for block in visits if block.step == visits[0].step]
        since = [block for block in visits if jumps and ledger.breaks and block.step == ledger.breaks[-1]]
        since = [block for block in since if errors[key(block)] < LEFT_ALONE]
        jump = np.median([drifts[key(block)][:2] for block in since], axis=0) if since else np.zeros(2)
        # Later images are registered against the second too, and inherit its error.
        order = dict.fromkeys([*self._chain[1:2], *map(key, images[1:])])
        later = [each for at in order if (each := borrowed.get(at, errors[at])) < self._scale**2] or [0.0]
        variance = float(max(later[0], np.median(later)))
        # Where an image did not lock, the references lack its contrast, which misleads the visits.
        scatter, error = (0.0, np.inf) if borrowed else _stirring(first, drifts, errors)
        errors |= {key(block): errors[key(block)] / 2 + variance for block in first}
        extents = [self._extent(images, drifts, errors, images=True), self._extent(first, drifts, errors)]
        # A large shift can keep an image from locking too. A small one must show in the other visits.
        if borrowed and extents[1] < 2 * LEFT_ALONE * self._scale:
            trusted = [block for block in first if key(self._nearest(images, block)) not in borrowed]
            extents[1] = min(extents[1], self._extent(trusted, drifts, errors))
        # Shifts were drawn toward their trend, so still ones mostly scatter by less than their error.
        still = scatter <= 1 and not drifts[self._scout].any()
        if still and 2 * error < extents[0] < 2 * LEFT_ALONE * self._scale:
            extents[0] = 0.0  # The visits would have shown it, so it is chemistry.
        if not clear and extents[1] < 2 * LEFT_ALONE * self._scale:
            extents[1] = 0.0  # Noise draws visits toward half pixels, where interpolation smooths it.
        self.extent = max(*extents, float(np.hypot(*jump)) / 2)
        self.jumped = self.extent > max(extents)
        # What a quarter of a pixel is to a sharp sample, a few are to one with no fine detail.
        registered = steered or self.extent > LEFT_ALONE * self._scale
        if not registered and self._lags(images, visits):
            weights = [1 / (errors[key(block)] + 1e-6) for block in visits]
            self.lag = np.average([drifts[key(block)] for block in visits], axis=0, weights=weights)
            if np.hypot(*self.lag[:2]) > _LEAST_LAG * self._scale:
                return replace(alignment, registered=True, drifts=dict.fromkeys(map(key, visits), self.lag))
        self.lag = None
        return replace(alignment, registered=registered, drifts=drifts)

    def _lags(self, images: Sequence[Block], visits: Sequence[Block]) -> bool:
        """Whether visits lie beside the images of their own energies. No chemistry can pass for that."""
        information, score = 1e-9 * np.eye(2), np.zeros(2)
        for image in images:
            if same := [block for block in visits if block.energy == image.energy]:
                name = "lag", key(image), len(same)
                more, pull = self._remembered(name, partial(self._against, image, same))
                information, score = information + more.sum(axis=0), score + pull.sum(axis=0)
        return bool(score @ np.linalg.solve(information, score) > -2 * np.log(FALSE_ALARM))

    def _against(self, image: Block, visits: Sequence[Block]) -> tuple[Floats, Floats]:
        values = self._raw(image, self.signal)
        values /= np.sqrt(np.mean(np.nan_to_num(values) ** 2)) or 1.0
        seen = Visits.of(visits, self.signal, values.shape[1], self._still.limit(self.signal))
        return linearised(seen, Splines(values[None]), np.zeros((len(visits), 2)))

    def splines(self) -> Splines:
        """The references' leading components, each with unit root mean square."""
        stack = np.array(self.references)
        known = np.isfinite(stack).all(axis=0)
        if not known.any():
            stack, known = stack[:1], np.isfinite(stack[0])
        values = stack[:, known]
        powers, vectors = np.linalg.eigh(values @ values.T / values.shape[1])
        keep = np.flatnonzero(powers > 1e-8 * powers[-1])[::-1][:_COMPONENTS]
        return Splines(np.tensordot((vectors[:, keep] / np.sqrt(powers[keep])).T, stack, 1))

    def search(self) -> Search:
        return Search(self.references[0], self._ledger.settings.max_shift)

    def _remembered(self, name: Any, work: Any) -> Any:
        name = (name, self._scout, self._still.limits)
        if name not in self._memory:
            self._memory[name] = self._kept[name] if name in self._kept else work()
        return self._memory[name]

    def _raw(self, block: Block, signal: int) -> Floats:
        image = self._still.image(block, signal, self._ledger.settings.shape)
        return np.where(np.isinf(image), np.nan, image)

    def _clearest(self, scout: Block) -> tuple[int, int, bool]:
        """The signal whose scout has the finest and clearest detail; its scale; and whether it is clear."""
        found = [finest_scale(self._raw(scout, signal)) for signal in range(len(scout.values))]
        signal = min(range(len(found)), key=lambda each: (found[each][0], -found[each][1]))
        return signal, found[signal][0], found[signal][1] > CLEAR

    def _images(self, images: Sequence[Block]) -> dict[Key, Registration]:
        """Register each image against the earlier ones. The first sets the frame, unless a prior does."""
        found: dict[Key, Registration] = {}
        details: list[Floats] = []
        chain: tuple[Key, ...] = ()
        # An image too unlike the earlier ones gets another try, against the later ones too.
        for block in [*images, *images[1:]]:
            if key(block) in found and found[key(block)].error < np.inf:
                continue
            steering = np.array([*block.shift, 0.0, 0.0])
            own = self._remembered((chain, key(block)), lambda block=block: self._register(block, details))
            found[key(block)] = replace(own, motion=own.motion - steering)
            if own.error < np.inf and len(details) < _REFERENCE_IMAGES:
                chain += (key(block),)
                image, fine = self._remembered(
                    chain, lambda block=block, own=own: self._reference(block, own)
                )
                self._chain = chain
                self.references.append(image)
                details.append(fine)
        return found

    def _register(self, block: Block, details: list[Floats]) -> Registration:
        settings, prior, image = self._ledger.settings, self._ledger.prior, self._raw(block, self.signal)
        if details:
            return register(detail(image, self._scale), np.array(details), settings.max_shift, self._scale)
        if not np.nan_to_num(image).any():
            return Registration(np.zeros(4), np.inf)
        if prior is not None and prior.maps is not None:
            earlier = np.array([detail(one.reshape(settings.shape), self._scale) for one in prior.maps[::-1]])
            found = register(detail(image, self._scale), earlier, settings.max_shift, self._scale)
            # Small shifts add up along a series, and so would those that chemistry passes for.
            if np.sum(found.motion[:2] ** 2) > _CHEMISTRY * found.error**2:
                return found
        return Registration(np.zeros(4), 0.0)

    def _reference(self, block: Block, found: Registration) -> tuple[Floats, Floats]:
        image = resampled(self._raw(block, self.signal), found.motion)
        return image, detail(image, self._scale)

    def _visits(self, visits: Sequence[Block], drifts: dict[Key, Floats], errors: dict[Key, float]) -> None:
        """Add each visit's drift. A later step is sought where the earlier ones say the sample should be."""
        ledger, splines = self._ledger, self.splines()
        for step in sorted({block.step for block in visits}):
            blocks = [block for block in visits if block.step == step]
            expected = expected_drift(ledger, drifts, step)[[block.energy for block in blocks]].round(0)
            width, limit = ledger.settings.shape[1], self._still.limit(self.signal)
            seen = self._remembered(
                (step, len(blocks)), partial(Visits.of, blocks, self.signal, width, limit)
            )
            seen = replace(seen, y=seen.y + expected[:, :1], x=seen.x + expected[:, 1:])
            name = step, expected.tobytes()
            start = self._remembered(name, lambda seen=seen: self.search().path(seen))
            shifts, variances = self._remembered(
                (name, self._chain), lambda seen=seen, start=start: refined(seen, splines, start)
            )
            drifts |= {
                key(block): np.append(each, [0, 0])
                for block, each in zip(blocks, expected + shifts, strict=True)
            }
            errors |= dict(zip(map(key, blocks), variances.tolist(), strict=True))

    def _misled(self, image: Block, visits: Sequence[Block], drifts: dict[Key, Floats]) -> bool:
        """Whether chemistry passed for a shift: a visit at the image's energy finds it not displaced."""
        visit = next((each for each in visits if each.energy == image.energy), None)
        apart = drifts[key(visit)][:2] - drifts[key(image)][:2] if visit else np.zeros(2)
        if visit is None or np.hypot(*apart) < 2 * LEFT_ALONE:
            return False
        splines, values = Splines(self._raw(image, self.signal)[None]), visit.values[self.signal]
        places = np.array(np.divmod(visit.pixels, self._ledger.settings.shape[1]), float)
        places += np.subtract(visit.shift, image.shift)[:, None]
        squares = np.array([splines.at(*at)[:, 0] - values for at in (places, places + apart[:, None])]) ** 2
        still, moved = squares[:, np.isfinite(values) & splines.covers(*places)].sum(axis=1)
        return bool(still < moved / 2)

    def _borrow(
        self,
        drifts: dict[Key, Floats],
        errors: dict[Key, float],
        unlocked: Sequence[Block],
        visits: Sequence[Block],
    ) -> dict[Key, float]:
        """An image with nothing to lock on takes the drift of the nearest visit. Return the variances."""
        variances = {}
        for block in unlocked:
            nearest = self._nearest(visits, block)
            drifts[key(block)], variances[key(block)] = drifts[key(nearest)], errors[key(nearest)]
        return variances

    def _nearest(self, blocks: Sequence[Block], to: Block) -> Block:
        energies = self._ledger.settings.energies
        return min(blocks, key=lambda block: abs(energies[block.energy] - energies[to.energy]))

    def _extent(
        self,
        blocks: Sequence[Block],
        drifts: dict[Key, Floats],
        errors: dict[Key, float],
        *,
        images: bool = False,
    ) -> float:
        """Images and visits are judged apart, and each by its own signal."""
        blocks = [block for block in blocks if errors[key(block)] < 4 * self._scale**2]
        if not blocks:
            return 0.0
        limit = self._still.limit(self.signal)
        values = (block.values[self.signal, :: 1 + block.pixels.size // 2000] for block in blocks)
        weights = np.array([np.sum(each[np.abs(each) < limit] ** 2) / each.size for each in values])
        if not weights.any():
            return 0.0
        shifts = np.array([drifts[key(block)][:2] for block in blocks])
        first = self._ledger.standing("image")[0]
        centre = np.zeros(2) if drifts[key(first)].any() else np.average(shifts, axis=0, weights=weights)
        doubts = np.array([errors[key(block)] for block in blocks]) * (
            _CHEMISTRY if images else _CHEMISTRY / 3
        )
        squares = np.sum((shifts - centre) ** 2, axis=1) - doubts
        return float(np.sqrt(max(np.average(squares, weights=weights), 0)))
