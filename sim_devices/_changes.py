"""What makes a sample read otherwise than it did at first: a reaction, the monochromator, and diffraction."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from ._conditions import Conditions
from ._lazy_cube import Floats

Pixels = tuple[NDArray[np.intp], NDArray[np.intp]]

#: In pixels: the width of the patches that react, and the side of a crystal.
_PATCH, _CRYSTAL = 3.0, 3


class Changes:
    def __init__(self, shape: tuple[int, ...], conditions: Conditions) -> None:
        self._shape, self._conditions = shape, conditions

    def energy_error(self, seconds: Floats, pixels: Pixels) -> Floats:
        """By how many eV too high an energy the untouched sample would need, to read as these pixels do."""
        conditions = self._conditions
        error = conditions.warming * seconds / 60
        if conditions.reaction:
            error -= (
                conditions.reaction * self._patches[pixels] * np.expm1(-seconds / conditions.reaction_time)
            )
        return error

    def flashes(self, e: int, pixels: Pixels) -> Floats:
        """What diffraction adds to these pixels at one energy."""
        found = np.zeros(pixels[0].size)
        for _, y, x in self._crystals[self._crystals[:, 0] == e]:
            found += ((pixels[0] - y) // _CRYSTAL == 0) & ((pixels[1] - x) // _CRYSTAL == 0)
        return found * self._conditions.glitch_value

    @cached_property
    def _patches(self) -> Floats:
        """How far each pixel goes along with the reaction, from 0 to 1."""
        rng = np.random.default_rng([self._conditions.seed, 1])
        field = gaussian_filter(rng.standard_normal(self._shape[1:]), _PATCH)
        return np.clip((1 + field / (field.std() or 1.0)) / 2, 0, 1)

    @cached_property
    def _crystals(self) -> NDArray[np.intp]:
        """Each one's energy, and its corner."""
        rng = np.random.default_rng([self._conditions.seed, 2])
        return rng.integers(self._shape, size=(self._conditions.glitches, 3))
