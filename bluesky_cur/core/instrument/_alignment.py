"""What the microscope did, as a plain value, and the readings once that is undone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._arrays import Bools, Floats, Ints, on_grid
from .._posterior import Posterior
from ..readings import Block
from ._resampling import filled, interpolated, resampled

#: A block's step and energy.
Key = tuple[int, int]


def key(block: Block) -> Key:
    return block.step, block.energy


@dataclass(frozen=True, eq=False)
class Motion:
    """What the model of drift says beside the drifts themselves. Distances are in pixels."""

    posterior: Posterior
    #: For each imaged energy, draws of the error in its shift: (y or x, draw).
    errors: Mapping[int, Floats]
    #: The root mean square of the drifts.
    extent: float
    #: The drift that an image at each energy would now find, but for jitter; and points' lag behind it.
    ahead: Floats
    lag: Floats
    #: How far the cube seems to lie from a prior's frame still, though not clearly.
    unshown: Floats


@dataclass(frozen=True, eq=False)
class Alignment:
    """A reading for which the stage was sent to a place saw the sample at that place plus the drift."""

    #: Whether correcting the drift mattered to a goal.
    registered: bool = False
    #: Each block's drift: (dy, dx) in pixels, and for an image the change from its first line to its last.
    drifts: Mapping[Key, Floats] = field(default_factory=dict)
    #: For each signal, the magnitude from which a reading is kept out of the model and the norm.
    limits: tuple[float, ...] = ()
    #: None if the positions are trusted. It is not stored.
    motion: Motion | None = None

    @cached_property
    def moved(self) -> bool:
        return any(drift.any() for drift in self.drifts.values())

    def shift(self, block: Block) -> Floats:
        """From a block's pixels to the places of the sample that they count for."""
        return np.add(self.drifts.get(key(block), 0.0), [*block.shift, 0, 0])

    def limit(self, signal: int) -> float:
        return self.limits[signal] if self.limits else np.inf

    def grid(self, block: Block, signal: int, shape: tuple[int, int]) -> Floats:
        """A block's readings: NaN where it has none, and +inf where they cannot be modelled."""
        values = block.values[signal]
        return on_grid(np.where(np.abs(values) >= self.limit(signal), np.inf, values), block.pixels, shape)

    def image(
        self, block: Block, signal: int, shape: tuple[int, int], others: Sequence[Block] = ()
    ) -> Floats:
        """The same on the sample's grid. The pixels that the image left out are taken from `others`."""
        grid = self.grid(block, signal, shape)
        holes = np.isnan(grid)
        for each in others:
            lent = np.where(holes, self.grid(each, signal, shape), np.nan)
            grid = _with_lent(grid, lent, (self.shift(each) - self.shift(block))[:2])
        return resampled(grid, self.shift(block))

    def places(self, block: Block, pixels: Ints, shape: tuple[int, int]) -> Floats:
        """The (y, x) on the sample that a visit saw at these pixels."""
        shift, (y, x) = self.shift(block)[:, None], np.divmod(pixels, shape[1])
        return np.array([y, x]) + shift[:2] + shift[2:] * (y / max(shape[0] - 1, 1) - 0.5)

    def nearest(self, block: Block, pixels: Ints, shape: tuple[int, int]) -> tuple[Ints, Bools]:
        """The sample's nearest pixels to those places, and which of the places lie in the field."""
        if not self.registered or key(block) not in self.drifts or np.abs(self.shift(block)).sum() < 0.5:
            return pixels, np.ones(pixels.size, bool)
        y, x = np.rint(self.places(block, pixels, shape)).astype(np.intp)
        inside = (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])
        return (y * shape[1] + x)[inside], inside


def _with_lent(grid: Floats, lent: Floats, apart: Floats) -> Floats:
    """Fill an image's holes from readings that were taken `apart` pixels away from them.

    The holes start from their surroundings, and what the readings then miss by is projected back onto them.
    """
    holes = np.isfinite(lent)
    found = np.where(np.isnan(lent), grid, lent)
    if not apart.any():
        return found
    image = filled(interpolated(grid, holes))
    places, misses = np.nonzero(holes) + apart[:, None], np.zeros(grid.shape)
    for _ in range(4):
        misses[holes] = lent[holes] - ndimage.map_coordinates(image, places, mode="nearest")
        image += holes * ndimage.shift(misses, apart, order=1, mode="grid-constant")
    return np.where(holes, image, found)
