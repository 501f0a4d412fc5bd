"""The drift of every image and visit, from one linear model of the scan's own readings."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._posterior import infer
from .._tuning import DRIFT_PRIOR
from ..readings import Block, Ledger, draw, inclusion_probabilities
from ._alignment import Alignment, Motion, key
from ._causes import causes_of
from ._patches import Patches, Pyramid, Sighting, scattered, search, sight
from ._resampling import filled, interpolated
from ._wild import outsize_limits

#: The most images that others are compared with, and the most visits that are. Others get no jitter.
_REFERENCES, _MOST_VISITS = 5, 200
#: The degrees of freedom of a patch's errors (Student), so that a few false matches cannot move the sample.
_FREEDOM = 30
#: The model is linearised about multiples of this shift, so that most of the work can be remembered.
_GRID = 0.125
_ROUNDS = 8
#: The pixels of a lock, and the squared standard errors by which it must differ to be believed.
_LOCK, _SHOWN = 32, 4.0


class Tracker:
    """Works out a ledger's `Alignment`. It remembers only what it would work out again."""

    def __init__(self) -> None:
        self._memory: dict[Any, Any] = {}

    def align(self, ledger: Ledger) -> Alignment:
        images, still = ledger.standing("image"), Alignment(limits=outsize_limits(ledger))
        if ledger.settings.drift == "ignore" or not images:
            return still
        self._ledger, self._still = ledger, still
        first = [block for block in images if block.step == images[0].step]
        self._signal, scout = self._remembered(self._scout, *first)
        images.sort(key=lambda block: block is not scout)
        visits = [each for kind in ("sweep", "repeat") for each in ledger.standing(kind) if each.pixels.size]
        sighted = images + visits[:: -1 - len(visits) // _MOST_VISITS]
        blocks = list(dict.fromkeys([*sighted, *ledger.blocks()]))
        causes = causes_of(ledger, blocks, len(sighted))

        # Gauss-Newton. The last row is the prior's, which holds still.
        moving = np.vstack([causes.drifts[: len(sighted)], 0 * causes.drifts[0]])
        motions = steering = np.array([*(block.shift for block in sighted), (0, 0)])
        for _ in range(_ROUNDS):
            table = self._table(sighted, len(images), moving, motions, steering)
            posterior = infer(table[:, 3:], table[:, 2], causes.sizes, DRIFT_PRIOR)
            amplitudes = posterior.mean.reshape(-1, 2)
            before, motions = motions, steering + moving @ amplitudes
            if np.abs(motions - before).max() < _GRID / 4:
                break

        # A shift that all images share does no harm, so the errors are about the first one's.
        errors = np.tensordot(
            moving[: len(images)] - moving[0], posterior.errors.reshape(*amplitudes.shape, -1), 1
        )
        motion = Motion(
            posterior,
            errors={block.energy: each for block, each in zip(images, errors, strict=True)},
            extent=float(np.sqrt(np.mean(np.sum((motions - steering)[:-1] ** 2, axis=1)))),
            ahead=causes.ahead @ amplitudes,
            unshown=self._unshown(scout, motions[0]),
            lag=posterior.mean[causes.sizes["lag"][0] > 0],
        )
        drifts = np.hstack([causes.drifts @ amplitudes, causes.shears @ amplitudes])
        return Alignment(False, dict(zip(map(key, blocks), drifts, strict=True)), still.limits, motion)

    def lock_units(self, block: Block, allowed: Bools) -> Ints:
        """Units on the sample's slopes, which show where it is. Only those of `allowed` pixels are drawn."""
        settings, scout = self._ledger.settings, self._references[0][0].levels[0]
        slopes = np.nan_to_num(np.hypot(*np.gradient(scout))).reshape(-1, settings.unit_width)
        sizes = np.sum(slopes**2, axis=1) * allowed.reshape(slopes.shape).all(axis=1)
        chances = inclusion_probabilities(sizes, max(_LOCK // settings.unit_width, 2))
        return draw(chances, np.random.default_rng([settings.seed, block.step, 2, block.energy]))

    def locked(self, lock: Block, foreseen: Floats) -> Floats:
        """The drift that a lock's readings show, or the `foreseen` one if they allow that."""
        references, motions = self._references
        apart = lock.shift + foreseen - motions
        step = (found := self._sighting(lock, references, apart)).step(apart)
        if np.sum((found.axes @ step) ** 2) < _SHOWN:
            return foreseen
        return foreseen + self._sighting(lock, references, apart + step).step(apart)

    def _unshown(self, scout: Block, shift: Floats) -> Floats:
        if not (references := self._remembered(self._prior)):
            return np.zeros(2)
        apart = np.tile(shift, (len(references), 1))
        step = self._sighting(scout, references, apart).step(apart)
        return self._sighting(scout, references, apart + step).step(apart)

    def _remembered(self, work: Callable[..., Any], *arguments: Any) -> Any:
        if (name := (work, *arguments, self._still.limits)) not in self._memory:
            self._memory[name] = work(*arguments)
        return self._memory[name]

    def _scout(self, *images: Block) -> tuple[int, Block]:
        """The signal that stands clearest of its noise, and in it the brightest of these images."""
        found = []
        for signal in range(len(self._ledger.settings.signals)):
            block, best = max(
                ((each, self._pyramid(each, signal)) for each in images), key=lambda each: each[1].power
            )
            found.append(
                (np.var(filled(best.levels[0])) / (best.noise + 1e-6 * best.power or 1.0), signal, block)
            )
        return max(found)[1:]

    def _pyramid(self, block: Block, signal: int) -> Pyramid:
        """What an image left out is interpolated. The panel's readings there would tie it to their visit."""
        settings = self._ledger.settings
        image = self._still.grid(block, signal, settings.shape)
        if (spared := self._ledger.steps[block.step].request.spared).size:
            holes = np.isin(np.arange(image.size) // settings.unit_width, spared) & settings.region
            image = interpolated(image, holes.reshape(image.shape))
        return Pyramid(np.where(np.isinf(image), np.nan, image))

    def _table(
        self, blocks: list[Block], n_images: int, moving: Floats, motions: Floats, steering: Floats
    ) -> Floats:
        """All the `_equations`, with noise that is white."""
        tables = [np.empty((0, 2 * moving.shape[1] + 3))] * (n_images + 1)
        for row, found in self._sightings(blocks, n_images, motions):
            at = min(row, n_images)
            tables[at] = np.vstack([tables[at], _equations(found, moving, motions, steering)])
        # Chemistry can pass for a shift of a whole image. All visits read the same pixels, and err alike.
        spreads = [self._references[0][0].mimicry] * n_images
        spreads.append(np.sum(tables[-1][:, :2] ** 2, axis=1).max(initial=1e-9) ** -0.5)
        return np.vstack([*map(_whitened, tables, spreads)])

    def _sightings(
        self, blocks: list[Block], n_images: int, motions: Floats
    ) -> Iterator[tuple[int, Sighting]]:
        """Each block's row and equations, whose shares are of all the rows of `motions`, its own too.

        An image is compared with those before it, the first with a prior, and a visit with all.
        """
        whole: dict[int, int] = {}
        for row, block in enumerate(blocks[:n_images]):
            if 2 * block.pixels.size >= blocks[0].pixels.size:
                whole.setdefault(block.energy, row)
        pyramids = {
            row: self._remembered(self._pyramid, blocks[row], self._signal)
            for row in [*whole.values()][:_REFERENCES]
        }
        self._references = [*pyramids.values()], motions[[*pyramids]]
        identity = np.eye(len(motions))
        for row, block in enumerate(blocks):
            rows = [each for each in pyramids if each < row]
            references = [pyramids[each] for each in rows] or self._remembered(self._prior)
            if references:
                rows = rows or [-1] * len(references)
                observed, axes, shares = self._sighting(block, references, motions[row] - motions[rows])
                yield row, Sighting(observed, axes, identity[row] - shares @ identity[rows])

    def _prior(self) -> list[Pyramid]:
        prior = self._ledger.prior
        maps = () if prior is None or prior.maps is None else prior.maps
        return [Pyramid(each.reshape(self._ledger.settings.shape)) for each in maps]

    def _sighting(self, block: Block, references: list[Pyramid], apart: Floats) -> Sighting:
        """Far from the true shift a linear model says little, so the readings may point to a better start."""
        groups, searched = self._remembered(self._patches, block, references[0])

        def about(start: Floats) -> Sighting:
            return self._remembered(
                sight, groups, tuple(references), tuple(_GRID * np.round(start.ravel() / _GRID))
            )

        found = [about(apart)]
        steps = [found[0].step(apart, 3.0), *([] if searched is None else [searched - apart[0]])]
        found += [about(apart + step) for step in steps if np.abs(step).max() > 0.7]
        return max(found, key=lambda each: np.sum(each.axes**2))

    def _patches(self, block: Block, scout: Pyramid) -> tuple[tuple[Patches, ...], Floats | None]:
        settings, values = self._ledger.settings, block.values[self._signal]
        values = np.where(np.abs(values) < self._still.limit(self._signal), values, np.nan)
        searched = search(block.pixels, values, filled(scout.levels[0]), settings.max_shift)
        if block in self._ledger.standing("image"):
            return self._pyramid(block, self._signal).patches(), searched
        return (scattered(block.pixels, values, settings.shape[1]),), searched


def _equations(found: Sighting, features: Floats, motions: Floats, steering: Floats) -> Floats:
    """A row for each equation: its axis, what it observes of the drift, and each parameter's part."""
    observed, axes, shares = found
    misses, of_drift = (
        observed - np.einsum("pqa,pa->pq", axes, shares @ each) for each in (motions, steering)
    )
    design = np.einsum("pf,pqa->pqfa", shares @ features, axes).reshape(*observed.shape, -1)
    weights = (1 + np.sum(misses**2, axis=1) / _FREEDOM) ** -0.5
    return np.vstack([*np.dstack([axes, of_drift, design]) * weights[:, None, None]])


def _whitened(table: Floats, spread: float) -> Floats:
    """Allow for an error that all these equations share, like a shift of about `spread` pixels."""
    vectors, strengths, _ = np.linalg.svd(table[:, :2] * spread, full_matrices=False)
    return table - vectors * (1 - (1 + strengths**2) ** -0.5) @ (vectors.T @ table)
