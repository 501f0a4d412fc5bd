"""The true error, which only a simulation can know."""

from math import ceil, nan, sqrt
from typing import Any

import numpy as np

from .._result import CURResult
from ..core._arrays import Floats
from ..core.targets import Measure, Spec, measure_of
from ._align import moved_onto, straightened
from ._noiseless import Noiseless

#: A larger field is scored on about this many pixels, in evenly spread squares of this side.
_MOST_PIXELS, _TILE = 16_384, 16


class Truth:
    """A sample's spectra, (energy, pixel), at the `pixels` that are scored: rows of `width` of them."""

    def __init__(self, cube: Any, energies: Floats) -> None:
        n_energies, ny, nx = cube.shape
        stride = ceil(sqrt(ny * nx / _MOST_PIXELS))
        rows, columns = (np.flatnonzero(np.arange(size) // _TILE % stride == 0) for size in (ny, nx))
        self.energies, self.width = energies, columns.size
        self.pixels = (rows[:, None] * nx + columns).ravel()
        self.spectra: Floats = cube[np.arange(n_energies)[:, None], self.pixels // nx, self.pixels % nx]
        self.known = np.isfinite(self.spectra)

    @classmethod
    def behind(cls, result: CURResult, sample: Noiseless, *, moved: bool = False) -> "Truth":
        """No scan can know where a sample that `moved` really is, so it is given the shift that suits best.

        Even a stack that was published as aligned holds small shifts, which a registered scan takes out.
        """
        cube, recorded = sample.cube, result.registered and sample.photons is None
        if (moved or recorded) and result.imaged.size:
            cube = moved_onto(straightened(cube) if recorded else cube, result.cube)
        return cls(cube, sample.energies)

    @property
    def mean(self) -> Floats:
        return np.sum(self.spectra, axis=1, where=self.known) / self.known.sum(axis=1).clip(1)

    def of(self, result: CURResult, target: str | None = None) -> float:
        """The error of a result's cube, or of its map of this name."""
        if not result.imaged.size:
            return nan
        if target is None:
            return self.cube_error(result._cube.spectra(self.pixels), result.metric)
        try:
            found = result._map(target)
        except ValueError:  # The scan's warnings say why the map was refused.
            return nan
        values = found.value.reshape(-1, found.amount.size)[:, self.pixels]
        return self.map_error(values, self.measure(found.target))

    def measure(self, target: Spec) -> Measure:
        return measure_of(target, self.energies, self.mean)

    def cube_error(self, spectra: Floats, metric: str) -> float:
        """Over the entries that both have."""
        both = self.known & np.isfinite(spectra)
        norm = self.squared_norm(metric, both)
        return sqrt(np.sum((spectra - self.spectra) ** 2, where=both) / norm) if norm else nan

    def squared_norm(self, metric: str, where: Any = True) -> float:
        centres = np.sum(self.spectra, axis=0, where=self.known) / self.known.sum(axis=0).clip(1)
        varying = self.spectra - centres if metric == "contrast" else self.spectra
        return float(np.sum(varying**2, where=self.known & where))

    def map_error(self, values: Floats, measure: Measure) -> float:
        """The root-mean-square error of a map, where it has a value and the sample enough of the element."""
        used = measure.functionals.any(axis=0)
        linear = measure.functionals[:, used] @ self.spectra[used]
        errors = (values - measure.combine(linear))[:, measure.present(measure.amount(linear))]
        return sqrt(np.mean(errors[np.isfinite(errors)] ** 2)) if np.isfinite(errors).any() else nan
