"""What the microscope did, as a plain value, and the readings once that is undone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from .._arrays import Bools, Floats, Ints
from ..readings import Block
from ._spline import filled, interpolated, resampled

#: A block's step and energy.
Key = tuple[int, int]
_ROUNDS = 4


def key(block: Block) -> Key:
    return block.step, block.energy


@dataclass(frozen=True, eq=False)
class Alignment:
    """A reading for which the stage was sent to a place saw the sample at that place plus the drift."""

    #: Whether the drift is corrected. If not, readings count where they were asked for.
    registered: bool = False
    #: Each block's drift: (dy, dx) in pixels, and for an image the change from its first line to its last.
    drifts: Mapping[Key, Floats] = field(default_factory=dict)
    #: For each signal, the magnitude from which a reading is kept out of the model and the norm.
    limits: tuple[float, ...] = ()

    def drift(self, block: Block) -> Floats:
        return self.drifts.get(key(block), np.zeros(4))

    def motion(self, block: Block) -> Floats:
        """From a block's pixels to the places of the sample that they count for."""
        if not self.registered:
            return np.zeros(4)
        return self.drift(block) + np.array([*block.shift, 0.0, 0.0])

    def limit(self, signal: int) -> float:
        return self.limits[signal] if self.limits else np.inf

    def image(
        self, block: Block, signal: int, shape: tuple[int, int], others: Sequence[Block] = ()
    ) -> Floats:
        """An image on the sample's grid: NaN where it is unknown, and +inf where it cannot be modelled.

        The pixels that it left out are taken from `others`, which may have seen the sample at another place.
        """
        grid = self._grid(block, signal, shape)
        holes = np.isnan(grid)
        for each in others:
            lent = np.where(holes, self._grid(each, signal, shape), np.nan)
            grid = _with_lent(grid, lent, (self.motion(each) - self.motion(block))[:2])
        return resampled(grid, self.motion(block))

    def _grid(self, block: Block, signal: int, shape: tuple[int, int]) -> Floats:
        grid = np.full(shape[0] * shape[1], np.nan)
        grid[block.pixels] = block.values[signal]
        grid[np.abs(grid) >= self.limit(signal)] = np.inf
        return grid.reshape(shape)

    def places(self, block: Block, pixels: Ints, shape: tuple[int, int]) -> Floats:
        """The (y, x) on the sample that a visit saw at these pixels."""
        motion, (y, x) = self.motion(block), np.divmod(pixels, shape[1])
        return np.array([y, x]) + motion[:2, None] + motion[2:, None] * (y / (shape[0] - 1) - 0.5)

    def nearest(self, block: Block, pixels: Ints, shape: tuple[int, int]) -> tuple[Ints, Bools]:
        """The sample's nearest pixels to those places, and which of the places lie in the field."""
        if np.abs(self.motion(block)).sum() < 0.5 or key(block) not in self.drifts:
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
    for _ in range(_ROUNDS):
        misses[holes] = lent[holes] - ndimage.map_coordinates(image, places, mode="nearest")
        image += holes * ndimage.shift(misses, apart, order=1, mode="grid-constant")
    return np.where(holes, image, found)
