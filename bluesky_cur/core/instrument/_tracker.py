"""The drift of every image and visit, found from the scan's own readings."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from .._arrays import Floats, Ints
from ..readings import Block, Ledger, visit_durations
from ._alignment import Alignment, Key, key
from ._register import SMALLEST_FIELD, Registration, detail, finest_scale, register
from ._shifts import Posterior, Reference, linearise, normal_equations, posterior
from ._spline import Splines, filled, interpolated, resampled
from ._track import Search, Visits
from ._wild import outsize_limits

#: Stacks that are published as aligned still hold shifts nearly this large, in pixels (root mean square).
LEFT_ALONE = 0.25
#: The images that others are registered against, and the components of them that steering uses.
_REFERENCE_IMAGES = 6
_COMPONENTS = 3
#: Chemistry can pass for a squared shift of this many variances.
_CHEMISTRY = 9.0
#: A smaller lag of points behind images, in pixels, is left to the probes.
_LEAST_LAG = 0.1
#: The visits that enter the linear model. Any others lie on its smooth part.
_MOST_VISITS = 80
_ROUNDS = 6
#: The prior sizes in pixels: a runout and its wobbles, a creep and its bend, a jump at a pause, and a lag.
_RUNOUT, _WOBBLE, _CREEP, _BEND, _JUMP, _LAG = 3.0, 0.3, 2.0, 0.5, 3.0, 0.3


class Tracker:
    """Works out a ledger's `Alignment`. It remembers only what it would work out again."""

    def __init__(self) -> None:
        self._memory: dict[Any, Any] = {}
        #: The signal that shows position best, and the images in it that lock on the sample, registered.
        self.signal = 0
        self.references: list[Floats] = []
        #: The root mean square of the drift about its mean, weighted by signal, in pixels.
        self.extent = 0.0
        #: How far visits lie from images, if the sample itself holds still.
        self.lag: Floats | None = None
        #: The drift that a visit to each energy would now find, but for jitter: (energy, 2).
        self.expected: Floats = np.zeros((0, 2))

    def align(self, ledger: Ledger) -> Alignment:
        settings, images = ledger.settings, ledger.standing("image")
        alignment = Alignment(limits=outsize_limits(ledger))
        self.references, self.extent, self.lag = [], 0.0, None
        self.expected = np.zeros((settings.energies.size, 2))
        if settings.drift == "ignore" or not images or min(settings.shape) < SMALLEST_FIELD:
            return alignment
        self._ledger, self._still, self._scout = ledger, alignment, key(images[0])
        self._kept, self._memory = self._memory, {}
        self.signal, self._scale = self._remembered("clearest", partial(self._clearest, images[0]))
        registrations = self._images(images)
        if not self.references:
            return alignment

        visits = [
            block for kind in ("sweep", "repeat") for block in ledger.standing(kind) if block.pixels.size
        ]
        sample = visits[:: -1 - len(visits) // _MOST_VISITS]
        features, ahead = _features(ledger, [*images, *visits], len(images))
        rows = [*range(len(images)), *(len(images) + visits.index(block) for block in sample)]
        found = self._solve(images, registrations, sample, features[rows])
        shifts, origin = features @ found.amplitudes, registrations[self._scout].motion[:2]
        shifts[rows] = found.shifts
        # The first image sets the frame, unless a prior does.
        shifts, self.expected = (
            each - found.shifts[0] + origin for each in (shifts, ahead @ found.amplitudes)
        )
        shears = [registrations[key(block)].motion[2:] for block in images] + [np.zeros(2)] * len(visits)
        drifts = dict(zip(map(key, [*images, *visits]), np.hstack([shifts, shears]), strict=True))

        self.extent = self._extent(
            [*images, *sample], shifts[rows], found.variances, centred=not origin.any()
        )
        steered = any(any(block.shift) for step in ledger.steps for block in step.blocks.values())
        lag, variance = found.amplitudes[-1] * _LAG, found.amplitude_variances[-1] * _LAG**2
        # What a quarter of a pixel is to a sharp sample, a few are to one with no fine detail.
        if steered or self.extent > LEFT_ALONE * self._scale + np.hypot(*lag) / 2:
            return replace(alignment, registered=True, drifts=drifts)
        # Chemistry passes for a shift least against the image of a visit's own energy.
        imaged = {block.energy: drifts[key(block)] for block in reversed(images)}
        apart = {
            key(each): (drifts[key(each)] - imaged[each.energy])[:2]
            for each in sample
            if each.energy in imaged
        }
        for (step, _), shift in apart.items():
            if step in ledger.breaks and np.hypot(*(shift - lag)) > self._scale:  # It jumped in a pause.
                return replace(
                    alignment, registered=True, drifts={at: drifts[at] for at in drifts if at[0] >= step}
                )
        usual = np.median([*apart.values()] or [np.zeros(2)], axis=0)
        large = min(usual @ usual, lag @ lag - _CHEMISTRY * variance.sum()) > (_LEAST_LAG * self._scale) ** 2
        if large and self._confirms(images, sample, usual):
            self.lag = np.append(usual, [0, 0])
            return replace(alignment, registered=True, drifts=dict.fromkeys(map(key, visits), self.lag))
        return replace(alignment, drifts=drifts)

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
        return self._remembered(
            "search", partial(Search, self.references[0], self._ledger.settings.max_shift)
        )

    def _remembered(self, name: Any, work: Callable[[], Any]) -> Any:
        name = (name, self._scout, self._still.limits)
        if name not in self._memory:
            self._memory[name] = self._kept[name] if name in self._kept else work()
        return self._memory[name]

    def _raw(self, block: Block, signal: int) -> Floats:
        """What an image left out is interpolated. The panel's readings there would tie it to their visit."""
        settings = self._ledger.settings
        image = self._still.image(block, signal, settings.shape)
        image[np.isinf(image)] = np.nan
        if (spared := self._ledger.steps[block.step].request.spared).size:
            holes = np.isin(np.arange(image.size) // settings.unit_width, spared) & settings.region
            image = interpolated(image, holes.reshape(image.shape))
        return image

    def _clearest(self, scout: Block) -> tuple[int, int]:
        """The signal whose scout has the finest and clearest detail, and its scale."""
        found = [finest_scale(self._raw(scout, signal)) for signal in range(len(scout.values))]
        signal = min(range(len(found)), key=lambda each: (found[each][0], -found[each][1]))
        return signal, found[signal][0]

    def _images(self, images: Sequence[Block]) -> dict[Key, Registration]:
        """Register each image against the earlier ones, by its fine detail."""
        found: dict[Key, Registration] = {}
        details: list[Floats] = []
        chain: tuple[Key, ...] = ()
        for block in images:
            own = self._remembered((chain, key(block)), partial(self._register, block, details))
            found[key(block)] = replace(
                own, motion=(own.motion - [*block.shift, 0, 0]) * (own.error < np.inf)
            )
            if own.error < np.inf and len(details) < _REFERENCE_IMAGES:
                chain += (key(block),)
                image, fine = self._remembered(chain, partial(self._registered, block, own))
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
            if np.sum(found.motion[:2] ** 2) > 2 * _CHEMISTRY * found.error**2:
                return found
        return Registration(np.zeros(4), 0.0)

    def _registered(self, block: Block, found: Registration) -> tuple[Floats, Floats]:
        image = resampled(self._raw(block, self.signal), found.motion)
        return image, detail(image, self._scale)

    def _smoothed(self, block: Block) -> Splines:
        """Interpolation would smooth an image's noise most at half pixels, and draw shifts toward those."""
        image = self._raw(block, self.signal)
        smooth = ndimage.gaussian_filter(filled(image), 0.5 * self._scale, mode="nearest")
        return Splines(np.where(np.isnan(image), np.nan, smooth)[None] / (np.sqrt(np.mean(smooth**2)) or 1.0))

    def _solve(
        self,
        images: list[Block],
        registrations: dict[Key, Registration],
        visits: list[Block],
        features: Floats,
    ) -> Posterior:
        """Gauss-Newton. An image's registration is one more observation, of its shift less the first's."""
        count = len(features)
        contrasts = np.kron(np.eye(count)[1 : len(images)] - np.eye(count)[0], np.eye(2))
        found = [registrations[key(block)] for block in images]
        apart = np.ravel([each.motion[:2] - found[0].motion[:2] for each in found[1:]])
        weighted = contrasts.T / np.repeat([_CHEMISTRY / 2 * each.error**2 + 1e-4 for each in found[1:]], 2)
        of_images = weighted @ contrasts, weighted @ apart
        result = posterior(*of_images, features)
        if not visits:
            return result

        references = [
            Reference(
                self._remembered(("smoothed", key(block)), partial(self._smoothed, block)),
                *(row, np.array(block.shift), found[row].motion[2:]),
            )
            for row, block in self._distinct(images)
        ]
        seen = Visits.of(visits, self.signal, self._ledger.settings.shape[1], self._still.limit(self.signal))
        own = np.arange(len(images), count)
        rows = np.column_stack([own, np.tile([each.row for each in references], (own.size, 1))])
        searched = np.array([self._remembered(key(each), partial(self._searched, each)) for each in visits])
        for _ in range(_ROUNDS):
            shifts = result.shifts - result.shifts[0] + found[0].motion[:2]
            about, linear = shifts[rows], linearise(seen, shifts[own], references, shifts)
            # Sharp detail gives no slope to follow from afar, so a whole-pixel search may have done better.
            if (far := np.flatnonzero(np.abs(searched - shifts[own]).max(axis=1) > 0.7)).size:
                other = linearise(seen[far], searched[far], references, shifts)
                use = other.unexplained < 0.6 * linear.unexplained[far]
                linear.information[far[use]], linear.score[far[use]] = (
                    other.information[use],
                    other.score[use],
                )
                about[far[use], 0] = searched[far[use]]
            information, score = normal_equations(linear, rows, about, count)
            before, result = result, posterior(information + of_images[0], score + of_images[1], features)
            moved = result.shifts - before.shifts
            if np.abs(moved - moved[0]).max() < 0.15 * self._scale:
                break
        return result

    def _searched(self, visit: Block) -> Floats:
        """The whole-pixel shift at which a visit is most like the scout, or NaN if it is like it at none."""
        search, width = self.search(), self._ledger.settings.shape[1]
        evidence = search.evidence(Visits.of([visit], self.signal, width, self._still.limit(self.signal)), 0)
        return search.best(evidence * search.start() ** 0.3) if evidence.max() > 10 else np.full(2, np.nan)

    def _confirms(self, images: list[Block], visits: list[Block], lag: Floats) -> bool:
        """Whether this lag, better than none, explains how images and visits differ where they cross."""
        gain = 0.0
        for image in images:
            if crossing := [each for each in visits if each.energy == image.energy]:
                foreseen = np.tensordot(lag, np.gradient(self._raw(image, self.signal)), 1).ravel()
            for visit in crossing:
                differences = visit.values[self.signal] - image.at(visit.pixels, self.signal)
                terms = foreseen[visit.pixels] * (2 * differences - foreseen[visit.pixels])
                gain += terms[np.isfinite(terms)].sum()
        return gain > 0

    def _extent(self, blocks: Sequence[Block], shifts: Floats, variances: Floats, *, centred: bool) -> float:
        limit = self._still.limit(self.signal)
        values = (block.values[self.signal, :: 1 + block.pixels.size // 2000] for block in blocks)
        weights = np.array([np.sum(each[np.abs(each) < limit] ** 2) / each.size for each in values])
        # A shift that all share is unknown, and does no harm. Those that are poorly known count little.
        variances = np.sum(variances - variances.min(axis=0), axis=1)
        weights /= 1 + variances / (LEFT_ALONE * self._scale) ** 2
        if not weights.any():
            return 0.0
        squares = np.sum((shifts - np.average(shifts, axis=0, weights=weights) * centred) ** 2, axis=1)
        return float(np.sqrt(np.average(squares, weights=weights)))

    def _distinct(self, images: list[Block]) -> list[tuple[int, Block]]:
        """The first whole image of each of a few energies, with its row."""
        first: dict[int, tuple[int, Block]] = {}
        for row, block in enumerate(images):
            if 2 * block.pixels.size > images[0].pixels.size:
                first.setdefault(block.energy, (row, block))
        return list(first.values())[:_REFERENCE_IMAGES]


def _features(ledger: Ledger, blocks: list[Block], n_images: int) -> tuple[Floats, Floats]:
    """A shift's smooth courses, each at its prior size: for these blocks, and for each energy now."""
    energies, durations = ledger.settings.energies, np.array(visit_durations(ledger)) + 1e-9
    middles = dict(zip(map(key, ledger.blocks()), np.cumsum(durations) - durations / 2, strict=True))
    pauses = np.unique([at for at in ledger.breaks if 0 < at < len(ledger.steps)])[-3:]

    def at(energy: Ints, time: Floats, step: Ints, is_visit: np.ndarray) -> Floats:
        along = (energies[energy] - energies.min()) / np.ptp(energies)
        wobbles = _WOBBLE * np.exp(-((5 * along[:, None] - np.arange(6)) ** 2))
        slow = [_RUNOUT * along, _CREEP * time, _BEND * 4 * time * (1 - time)]
        return np.column_stack([*slow, wobbles, _JUMP * (step[:, None] >= pauses), _LAG * is_visit])

    steps, visited = np.transpose([key(block) for block in blocks])
    times, ones = (
        np.array([middles[key(block)] for block in blocks]) / durations.sum(),
        np.ones(energies.size),
    )
    ahead = at(np.arange(energies.size), ones, np.full(energies.size, len(ledger.steps)), 0 * ones)
    return at(visited, times, steps, np.arange(len(blocks)) >= n_images), ahead
