"""The same rivals beside a scan that chooses its dwell: they count fresh photons, and choose theirs too.

Each is denoised by PCA, and each component's map is then smoothed as far as brings it nearest the truth.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from .._view._wording import counted, percent
from ..core._arrays import Floats, Ints
from ..core._costs import Costs
from ..core._dwell import Dwell
from ._noiseless import Noiseless
from ._rivals import Rival, Rivals, principal_components, raster_time

_MOST_COMPONENTS = 8
_BLURS = (0.7, 1.5, 4)  # pixels
#: Each dwell that is tried is this much longer than the last, and each list.
_DWELL_STEP, _LIST_STEP = 1.05, 1.15
#: Longer lists are not tried after so many in a row have saved no dose.
_PATIENCE = 3


class CountingRivals(Rivals):
    """Errors are against the sample without noise. Both methods keep within the range of `dwell`."""

    def __init__(self, sample: Noiseless, dwell: Dwell, costs: Costs, **scoring: Any) -> None:
        super().__init__(sample.cube, sample.energies, replace(costs, dwell=dwell.full), **scoring)
        self._sample, self._dwell, n_energies = sample, dwell, len(sample.cube)
        self._counter = replace(sample, cube=self._spectra.reshape(self._shape), energies=self._energies)
        self._dwells = (_ladder(dwell.min, dwell.max, _DWELL_STEP) / dwell.full).tolist()
        self._lengths = np.unique(_ladder(2, n_energies, _LIST_STEP).round().astype(int)).tolist()

    def energy_list(self, images: int, dwell: float = 1.0, seed: int = 0) -> Rival:
        """Image this many energies at this share of the full dwell, denoise them, and interpolate."""
        (n_energies, ny, nx), (_, chosen, interpolant) = self._shape, self._best_list(images)
        spectra = interpolant(self._energies[chosen], self._taken(chosen, dwell, seed), self._energies)
        setting = f"{counted(chosen.size, 'image')} at {percent(dwell)} of the dwell"
        seconds = raster_time((chosen.size, ny, nx), self._costs, dwell)
        return Rival("energy list", setting, dwell * chosen.size / n_energies, seconds, self._scored(spectra))

    def short_dwell(self, dose: float, seed: int = 0, *, smooth: bool = True) -> Rival:
        """Raster everything at this share of the full dwell, and denoise it."""
        error = self._scored(self._taken(np.arange(self._shape[0]), dose, seed, smooth))
        seconds = raster_time(self._shape, self._costs, dose)
        return Rival("short dwell", f"{percent(dose)} of the dwell", dose, seconds, error)

    def at_dose(self, dose: float) -> list[Rival]:
        """Each method at its best for this dose, or as near to it as the range of dwells allows."""
        dwells = {images: dose * self._shape[0] / images for images in self._lengths[::-3]}
        within = {images: dwell for images, dwell in dwells.items() if dwell >= self._dwells[0]}
        lists = [
            self.energy_list(images, min(dwell, self._dwells[-1]))
            for images, dwell in (within or {2: self._dwells[0]}).items()
        ]
        return [min(lists, key=attrgetter("error")), self.short_dwell(float(self._dwell.allowed(dose)))]

    def at_error(self, error: float) -> list[Rival]:
        """The quickest list, the list of least dose and the shortest dwell, of those that are this good.

        A method that cannot be this good is left out.
        """
        lists: list[Rival] = []
        for images in self._lengths:
            if self._best_list(images)[0] <= error:
                lists += self._shortest(partial(self.energy_list, images), error)
            if len(lists) > _PATIENCE and min(lists, key=attrgetter("dose")) in lists[:-_PATIENCE]:
                break
        found = [
            replace(min(lists, key=attrgetter(cost)), method=method)
            for cost, method in (("seconds", "quickest energy list"), ("dose", "gentlest energy list"))
            if lists
        ]
        return [*found, *self._shortest(self.short_dwell, error)]

    @cached_property
    def _readings(self) -> Floats:
        noise = np.random.default_rng(0).standard_normal(self._spectra.shape)
        return self._spectra + noise * np.sqrt(self._sample.variance(self._spectra).clip(0))

    def _shortest(self, method: Callable[[float], Rival], error: float) -> Sequence[Rival]:
        tried = cache(method)
        first = bisect_left(self._dwells, True, key=lambda dwell: tried(dwell).error <= error)
        return [tried(dwell) for dwell in self._dwells[first : first + 1]]

    def _taken(self, chosen: Ints, dwell: float, seed: int, smooth: bool = True) -> Floats:
        """These images, counted and denoised, as (energy, pixel)."""
        source, truth = self._counter.source(seed=seed, full_dwell=1.0), self._spectra[chosen]
        y, x = np.indices(self._shape[1:]).reshape(2, -1)
        noisy = np.array([source.read(energy, y, x, dwell=dwell) for energy in chosen])
        variances = self._sample.variance(truth).mean(axis=1, keepdims=True)
        scale = np.sqrt(np.maximum(variances, 1e-6 * variances.mean() + 1e-30))
        mean = noisy.mean(axis=1, keepdims=True)
        basis = principal_components((noisy - mean) / scale)[1][:, :_MOST_COMPONENTS]
        maps, true_maps = (basis.T @ ((each - mean) / scale) for each in (noisy, truth))
        for found, true in zip(maps, true_maps, strict=True):
            image = found.reshape(self._shape[1:])
            blurs = [gaussian_filter(image, blur).ravel() for blur in _BLURS if smooth]
            blurred = np.column_stack([found, *blurs])
            found[:] = blurred @ np.linalg.lstsq(blurred, true, rcond=None)[0]
        return mean + scale * basis @ maps


def _ladder(low: float, high: float, step: float) -> Floats:
    return np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / np.log(step))))
