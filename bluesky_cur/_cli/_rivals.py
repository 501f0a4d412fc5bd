"""What a beamline does today to save dose, tried on a known cube: an energy list, and a short dwell.

Both are done well. They know the true mean spectrum and the noise, and make their remaining choices with
hindsight. Neither would know its own error.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from .._view._wording import counted, percent
from ..core._arrays import Floats, Ints
from ..core._costs import Costs
from ._truth import relative_error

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
    """`score` gives the error of a cube (energy, y, x); by default its relative error in `metric`.

    `emphasis` is how much each energy counts toward that score. The energy list then also tries to follow it.
    """

    def __init__(
        self,
        cube: Floats,
        energies: Floats,
        costs: Costs,
        metric: str = "total",
        score: Callable[[Floats], float] | None = None,
        emphasis: Floats | None = None,
    ) -> None:
        self._shape, self._costs = cube.shape, costs
        self._score = score or partial(relative_error, truth=cube, metric=metric)
        self._order = np.argsort(energies)
        self._energies = np.asarray(energies, float)[self._order]
        self._emphasis = None if emphasis is None else emphasis[self._order]
        self._spectra = _without_gaps(cube.reshape(len(cube), -1)[self._order], self._energies)
        self._lists: dict[int, tuple[float, Ints, Any]] = {}

    def energy_list(self, images: int) -> Rival:
        """Image this many energies, placed where the mean spectrum bends, and interpolate between them."""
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

    def _best_list(self, images: int) -> tuple[float, Ints, Any]:
        """The least error of a list of this length, with its energies and its interpolant."""
        images, energies = min(max(images, 2), self._shape[0]), self._energies
        if images in self._lists:
            return self._lists[images]
        lists = [
            (self._scored(joined(energies[chosen], self._spectra[chosen])(energies)), chosen, joined)
            for chosen in (self._closest_polygon(images), *(_spread(each, images) for each in self._shares))
            for joined in (partial(make_interp_spline, k=1), PchipInterpolator)
        ]
        return self._lists.setdefault(images, min(lists, key=lambda each: each[0]))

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
    def _shares(self) -> list[Floats]:
        """Ways to share out the images among the energies. Curvature also serves a shifted edge."""
        slope = np.gradient(self._spectra.mean(axis=1), self._energies)
        bends = np.sqrt(np.abs(np.gradient(slope, self._energies))) * np.gradient(self._energies)
        return (
            [bends] if self._emphasis is None else [bends, bends * self._emphasis**0.5, self._emphasis**0.5]
        )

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
