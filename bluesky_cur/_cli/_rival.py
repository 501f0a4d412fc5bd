"""What a beamline does without this plan: whole images at an even list of energies, or at all of them."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache, partial
from operator import attrgetter

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from ..core._arrays import Floats, Ints
from ..core._settings import Settings
from ..core.model import denoise
from ..core.targets import Spec
from ._noiseless import Noiseless
from ._truth import Truth

#: How many lengths of list are tried, and how many dwells if the scan may choose its own.
_LENGTHS, _DWELLS = 24, 7


@dataclass(frozen=True)
class Raster:
    """`dwell` and `dose` are shares of a full scan's."""

    images: int
    dwell: float
    dose: float
    seconds: float
    error: float


class EvenList:
    """Scored on the map of `target`, or else on the cube. It gets the scan's denoiser and the true noise."""

    def __init__(self, sample: Noiseless, truth: Truth, settings: Settings, target: Spec | None) -> None:
        self._truth, self._settings = truth, settings
        self._measure = truth.measure(target) if target else None
        self._spectra = np.where(truth.known, truth.spectra, truth.mean[:, None])
        self._variances = sample.variance(self._spectra)
        self._noise = np.random.default_rng(0).normal(0, np.sqrt(self._variances))
        leaning = self._leaning()[settings.ascending]
        #: Each unbroken run of energies that the goal leans on, lowest first, and how much on each.
        self._windows = [
            (settings.ascending[run], leaning[run]) for run in ndimage.find_objects(ndimage.label(leaning)[0])
        ]

    def full(self) -> Raster:
        return self._raster([(window, window) for window, _ in self._windows], self._spectra.shape[0], 1.0)

    def of_length(self, length: int, dwell: float = 1.0) -> Raster:
        """About this many images, spread as the goal leans on the energies, and one in every window."""
        total, parts = sum(leaning.sum() for _, leaning in self._windows), []
        for window, leaning in self._windows:
            count = max(round(length * leaning.sum() / total), 1)
            places = np.searchsorted(leaning.cumsum(), leaning.sum() * (np.arange(count) + 0.5) / count)
            parts.append((window, window[np.unique(places)]))
        return self._raster(parts, sum(chosen.size for _, chosen in parts), dwell)

    def quickest(self, error: float) -> Raster | None:
        """Of the lists that are this good, if there is one. Only hindsight can choose it."""
        settings, found = self._settings, list[Raster]()
        lengths = np.unique(np.geomspace(2, settings.energies.size, _LENGTHS).round()).tolist()
        for dwell in np.unique(np.geomspace(settings.shortest, settings.longest, _DWELLS)):
            tried = cache(partial(self.of_length, dwell=dwell))
            first = bisect_left(lengths, True, key=lambda length: tried(length).error <= error)
            found += map(tried, lengths[first : first + 1])
        return min(found, key=attrgetter("seconds"), default=None)

    def _leaning(self) -> Floats:
        """The size of the goal's derivative at each energy, about the mean spectrum."""
        mean, measure = self._truth.mean[:, None], self._measure
        if measure is None:
            return np.ones(mean.size)
        steps = 1e-3 * np.ptp(mean) * np.eye(mean.size, mean.size + 1, 1)
        values = measure.combine(measure.functionals @ (mean + steps))
        slopes = np.nan_to_num(np.linalg.norm(values[:, 1:] - values[:, :1], axis=0))
        return (slopes + 1e-12) * measure.functionals.any(axis=0)

    def _raster(self, parts: list[tuple[Ints, Ints]], images: int, dwell: float) -> Raster:
        """`parts` are each window's energies, and those of them that are imaged."""
        settings, truth, measure = self._settings, self._truth, self._measure
        chosen, count = np.concatenate([each for _, each in parts]), truth.pixels.size
        read = self._spectra[chosen] + self._noise[chosen] / np.sqrt(dwell)
        variances, weights = self._variances[chosen] / dwell, np.full(count, 1 / count)
        denoised = denoise(read, variances, weights, np.arange(count), truth.width, read[:0])[0]
        filling = np.zeros((settings.energies.size, chosen.size))
        for window, knots in parts:
            at = settings.energies
            filling[np.ix_(window, np.isin(chosen, knots))] = _interpolation(at[knots], at[window])
        if measure is None:
            error = truth.cube_error(filling @ denoised, settings.metric)
        else:
            error = truth.map_error(measure.combine(measure.functionals @ filling @ denoised), measure)
        seconds = settings.prices.raster(
            dwell * images * settings.n_pixels, images * settings.shape[0], images
        )
        return Raster(images, dwell, dwell * images / settings.energies.size, seconds, error)


def _interpolation(knots: Floats, energies: Floats) -> Floats:
    """(energy, knot). Beyond the ends, the nearest image stands."""
    if knots.size == 1:
        return np.ones((energies.size, 1))
    return CubicSpline(knots, np.eye(knots.size), bc_type="natural")(energies.clip(knots[0], knots[-1]))
