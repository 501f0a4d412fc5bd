"""What a beamline does today to save dose, tried on a known cube: an energy list, and a short dwell.

Both are done well. They know the true mean spectrum and the noise, and make their remaining choices with
hindsight. Neither would know its own error.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from .._view._wording import counted, percent
from ..core._arrays import Floats, Ints
from ..core._costs import Costs
from ._map_list import MapList
from ._truth import TrueMap, relative_error

#: From some energies and their images, the images at all energies.
Join = Callable[[Floats, Floats, Floats], Floats]

_DWELLS = np.geomspace(0.001, 1, 73)  # shares of the full scan's, each 10% above the last
_MOST_COMPONENTS, _NEIGHBOURS = 40, 48


@dataclass(frozen=True)
class Rival:
    """One scan by another method. `dose` is a share of a full scan's."""

    method: str
    setting: str
    dose: float
    seconds: float
    error: float


def raster_time(shape: Sequence[int], costs: Costs, dwell: float = 1.0) -> float:
    """Seconds for whole images (energy, y, x), at this share of the dwell."""
    images, ny, nx = shape
    return costs.raster(dwell * images * ny * nx, images * ny, images)


class Rivals:
    """Errors are the cube's in `metric`, or else those of `true_map`, for which the list is then chosen."""

    def __init__(
        self,
        cube: Floats,
        energies: Floats,
        costs: Costs,
        metric: str = "total",
        true_map: TrueMap | None = None,
    ) -> None:
        self._shape, self._costs = cube.shape, costs
        self._score = (
            true_map.error_of_cube if true_map else partial(relative_error, truth=cube, metric=metric)
        )
        self._order = np.argsort(energies)
        self._energies = np.asarray(energies, float)[self._order]
        self._map = true_map.linearised(cube) if true_map else None
        self._spectra = _without_gaps(cube.reshape(len(cube), -1)[self._order], self._energies)
        self._lists: dict[int, tuple[float, Ints, Join]] = {}

    def energy_list(self, images: int) -> Rival:
        """Image this many energies, placed where they serve best, and interpolate between them."""
        (n_energies, ny, nx), (error, chosen, _) = self._shape, self._best_list(images)
        seconds = raster_time((chosen.size, ny, nx), self._costs)
        return Rival("energy list", counted(chosen.size, "image"), chosen.size / n_energies, seconds, error)

    def short_dwell(self, dose: float, seed: int = 0) -> Rival:
        """Raster everything at this share of the dwell, and denoise it by PCA.

        The raster gets that share of the full scan's own photons. All the noise is taken for shot noise.
        """
        if not 0 < dose <= 1:
            raise ValueError(f"dose must be above 0 and at most 1, not {dose!r}.")
        by_energy, by_pixel = self._noise
        extra = np.random.default_rng(seed).standard_normal(self._spectra.shape)
        noisy = self._spectra + np.sqrt(1 / dose - 1) * by_energy[:, None] * extra * by_pixel
        error = self._scored(_denoised(noisy, by_energy / np.sqrt(dose), self._spectra))
        seconds = raster_time(self._shape, self._costs, dose)
        return Rival("short dwell", f"{percent(dose)} of the dwell", dose, seconds, error)

    def at_dose(self, dose: float) -> list[Rival]:
        """Each method at this dose. The energy list rounds it to whole images."""
        return [self.energy_list(round(dose * self._shape[0])), self.short_dwell(min(dose, 1.0))]

    def at_error(self, error: float) -> list[Rival]:
        """The cheapest scan by each method that is this good. At worst that is the full scan."""

        def cheapest(method: Callable[..., Rival], settings: Sequence[float]) -> Rival:
            tried = cache(method)
            first = bisect_left(settings[:-1], True, key=lambda setting: tried(setting).error <= error)
            return tried(settings[first])

        images = range(min(2, self._shape[0]), self._shape[0] + 1)
        return [cheapest(self.energy_list, images), cheapest(self.short_dwell, _DWELLS.tolist())]

    def _best_list(self, images: int) -> tuple[float, Ints, Join]:
        """The least error of a list of this length, with its energies and its interpolant."""
        images, energies = min(max(images, 2), self._shape[0]), self._energies
        if images in self._lists:
            return self._lists[images]
        plain = self._closest_polygon(images), _spread(self._bends, images)
        lists: list[tuple[Ints, Join]] = [(chosen, _straight) for chosen in plain]
        for joined, chooser in self._choosers.items():
            picked = chooser.best(images), chooser.even(images)
            lists += [(chosen, joined) for chosen in picked if chosen.size == images]
        lists += [(chosen, _curved) for chosen, joined in lists if joined is _straight]

        def error(chosen: Ints, joined: Join, spectra: Floats) -> float:
            return self._scored(joined(energies[chosen], spectra[chosen], energies))

        readings = self._readings if self._map else self._spectra
        best = min(lists, key=lambda each: error(each[0], each[1], readings))
        return self._lists.setdefault(images, (error(*best, self._spectra), *best))

    @cached_property
    def _readings(self) -> Floats:
        """What images at the full dwell would read."""
        return self._spectra

    @cached_property
    def _choosers(self) -> dict[Join, MapList]:
        """For a map: one for straight joins, and one for taking each image to stand for its neighbours."""
        if self._map is None or not self._map[0].size:
            return {}
        pixels, slopes = self._map
        known = self._energies, self._readings[:, pixels], self._spectra[:, pixels], slopes[self._order]
        return {
            _straight: MapList(*known, lambda way: way),
            _nearest: MapList(*known, lambda way: 1.0 * (way > 0.5)),
        }

    def _scored(self, spectra: Floats) -> float:
        return self._score(spectra[np.argsort(self._order)].reshape(self._shape))

    def _closest_polygon(self, corners: int) -> Ints:
        """The energies whose straight joins follow the mean spectrum best, by dynamic programming."""
        best, previous = self._chord_errors[0], []
        for _ in range(corners - 2):
            totals = best[:, None] + self._chord_errors
            best = totals.min(axis=0)
            previous.append(totals.argmin(axis=0))
        chosen = [self._energies.size - 1]
        for before in reversed(previous):
            chosen.append(before[chosen[-1]])
        return np.array([0, *reversed(chosen)])

    @cached_property
    def _chord_errors(self) -> Floats:
        """(start, end): the squared error of a straight line across that part of the mean spectrum."""
        mean, count = self._spectra.mean(axis=1), self._energies.size
        errors = np.full((count, count), np.inf)
        for start in range(count - 1):
            run, rise = self._energies[start + 1 :] - self._energies[start], mean[start + 1 :] - mean[start]
            slope = rise / run
            squares = np.cumsum(rise**2) - 2 * slope * np.cumsum(rise * run) + slope**2 * np.cumsum(run**2)
            errors[start, start + 1 :] = squares
        return errors

    @cached_property
    def _bends(self) -> Floats:
        """A way to share out the images among the energies. Curvature also serves a shifted edge."""
        slope = np.gradient(self._spectra.mean(axis=1), self._energies)
        return np.sqrt(np.abs(np.gradient(slope, self._energies))) * np.gradient(self._energies)

    @cached_property
    def _noise(self) -> tuple[Floats, Floats]:
        """The noise of one reading, as a factor for its energy and one, near 1, for its pixel.

        It is what regression on the nearest other images leaves of each image.
        """
        spectra = self._spectra - self._spectra.mean(axis=1, keepdims=True)
        (n_energies, n_pixels), gram = spectra.shape, spectra @ spectra.T
        count, filters = min(_NEIGHBOURS, n_energies - 1, n_pixels // 4), np.eye(n_energies)
        for energy, row in enumerate(filters):
            near = np.argsort(np.abs(np.arange(n_energies) - energy))[1 : count + 1]
            row[near] = -np.linalg.lstsq(gram[np.ix_(near, near)], gram[near, energy], rcond=None)[0]
        squares = (filters @ spectra) ** 2
        variances = squares.sum(axis=1) / max(n_pixels - count - 1, 1)
        variances = np.maximum(variances, 1e-6 * variances.mean() + 1e-30)
        by_pixel = np.mean(squares / variances[:, None], axis=0)
        return np.sqrt(variances), np.sqrt(by_pixel / (by_pixel.mean() or 1.0))


def _straight(knots: Floats, images: Floats, energies: Floats) -> Floats:
    return make_interp_spline(knots, images, k=1)(energies.clip(knots[0], knots[-1]))


def _curved(knots: Floats, images: Floats, energies: Floats) -> Floats:
    return PchipInterpolator(knots, images)(energies.clip(knots[0], knots[-1]))


def _nearest(knots: Floats, images: Floats, energies: Floats) -> Floats:
    return images[np.searchsorted((knots[1:] + knots[:-1]) / 2, energies)]


def _spread(shares: Floats, count: int) -> Ints:
    """Energies with equal shares between them, from the first to the last."""
    passed = np.append(0, np.cumsum(shares[1:] + shares[:-1] + 1e-3 * (shares.mean() or 1.0)))
    places = np.interp(np.linspace(0, passed[-1], count), passed, np.arange(passed.size))
    rank = np.arange(count)  # Where two fall on one energy, the later moves up.
    return np.maximum.accumulate(np.rint(places).astype(int) - rank).clip(0, passed.size - count) + rank


def principal_components(spectra: Floats) -> tuple[Floats, Floats]:
    """The mean square along each principal direction, largest first, and those directions as columns."""
    powers, basis = np.linalg.eigh(spectra @ spectra.T / spectra.shape[1])
    return powers[::-1].clip(1e-300), basis[:, ::-1]


def _denoised(noisy: Floats, noise: Floats, truth: Floats) -> Floats:
    """PCA with the noise levelled over energy and each component shrunk, at the rank nearest the truth."""
    mean = noisy.mean(axis=1, keepdims=True)
    levelled = (noisy - mean) / noise[:, None]
    powers, basis = (each[..., :_MOST_COMPONENTS] for each in principal_components(levelled))
    maps, spectra = basis.T @ levelled * (1 - 1 / powers.clip(1))[:, None], noise[:, None] * basis
    # The maps are orthogonal, so each component changes the squared error by an amount of its own.
    changes = np.sum(spectra**2, axis=0) * np.sum(maps**2, axis=1) - 2 * np.sum(
        spectra * (truth @ maps.T), axis=0
    )
    rank = 1 + int(np.cumsum(changes).argmin())
    return mean + spectra[:, :rank] @ maps[:rank]


def _without_gaps(spectra: Floats, energies: Floats) -> Floats:
    """Fill in what the full scan lacks, from the same spectrum or else the mean one. It is not scored."""
    spectra, known = spectra.astype(float), np.isfinite(spectra)
    mean = np.sum(spectra, axis=1, where=known) / known.sum(axis=1).clip(1)
    for pixel in np.flatnonzero(~known.all(axis=0)):
        use = known[:, pixel]
        spectra[:, pixel] = np.interp(energies, energies[use], spectra[use, pixel]) if use.any() else mean
    return spectra
