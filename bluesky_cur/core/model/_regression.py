"""A weighted regression for each energy, tied to its neighbours as far as the data allow.

Each coefficient is taken to wander along energy as a random walk, whose steps are as large as the separate
regressions show them to be nearby. So an edge stays sharp on any grid, and a flat stretch is averaged.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING


@dataclass(frozen=True, eq=False)
class Equations:
    """Normal equations. The first axis holds those of all readings, then of the scattered ones alone.

    The second holds those of all folds, then of all but each. The third is the energy, in ascending order.
    """

    grams: Floats
    moments: Floats
    squares: Floats
    counts: Floats

    @classmethod
    def of(
        cls, x: Floats, y: Floats, weights: Floats, cells: tuple[Bools, Ints, Ints], size: int
    ) -> "Equations":
        """`x` is (regressor, reading). `cells` says of each reading whether it is scattered, its fold, and
        its position among `size` energies. Fold 0 is never left out.
        """
        shape = (2, int(cells[1].max(initial=0)) + 1, size)
        cell = np.ravel_multi_index(cells, shape)

        def sums(terms: Floats) -> Floats:
            table = np.bincount(cell, terms, np.prod(shape)).reshape(shape)
            table[0] += table[1]
            total = table.sum(axis=1, keepdims=True)
            table[:, 0] = 0
            return total - table

        grams, moments = np.empty((*shape, len(x), len(x))), np.empty((*shape, len(x)))
        for row in range(len(x)):
            weighted = x[row] * weights
            moments[..., row] = sums(weighted * y)
            for column in range(row + 1):
                grams[..., row, column] = grams[..., column, row] = sums(weighted * x[column])
        return cls(grams, moments, sums(weights * y**2), sums(1.0 * (weights > 0)))

    def unfolded(self) -> "Equations":
        """Those of all folds alone, which take far less memory."""
        return Equations(*(each[:, :1].copy() for each in vars(self).values()))

    def variances(self, prior: Floats, telling: Bools) -> Floats:
        """The variance of a reading of weight 1 at each energy, from regressions that are all but free."""
        grams, moments = self.grams[0, 0], self.moments[0, 0]
        squares, counts = self.squares[0, 0], self.counts[0, 0]
        level = squares.sum() / max(counts.sum(), 1)
        least = 1e-14 * level + np.finfo(float).tiny ** 0.5
        inverse = np.linalg.inv(grams + np.diag(1e9 * least / prior))
        solution = np.einsum("eij,ej->ei", inverse, moments)
        left = squares - np.einsum(
            "ei,ei->e", solution, 2 * moments - np.einsum("eij,ej->ei", grams, solution)
        )
        freedom = counts - np.einsum("eij,eji->e", inverse, grams)
        found, visited = np.full(counts.size, 1e-4 * level), counts > 0
        left, freedom = (nearby((np.maximum(each, 0) * telling)[visited]) for each in (left, freedom))
        found[visited] = np.where(freedom > 0.5, left / np.maximum(freedom, 0.5), found[visited])
        return np.maximum(found, least)

    def solved(
        self, fold: int, variances: Floats, prior: Floats, axis: Floats, without: Ints | slice
    ) -> Floats:
        """Return (energy, coefficient). Energies that have no reading, or are `without`, are interpolated.

        `prior` is each coefficient's variance.
        """
        present = self.counts[0, fold] > 0.5
        present[without] = False
        if not present.any():
            return np.zeros(self.moments.shape[2:])
        grams = self.grams[:, fold, present] / variances[present, None, None]
        moments = self.moments[:, fold, present] / variances[present, None]
        own = grams[0] + np.diag(1 / prior)
        solution = chain(own, moments[0], _ties(own, moments[0]))
        # The whole spectra are the same pixels at every energy, so their peculiarities bias a stretch of
        # energies alike. Its scattered readings are many and fresh, and take the bias out.
        left = moments[1] - np.einsum("eij,ej->ei", grams[1], solution)
        solution = solution + np.linalg.solve(_pooled(grams[1]) + own, _pooled(left)[..., None])[..., 0]
        if len(solution) in (1, present.size):
            return np.broadcast_to(solution, (present.size, prior.size))
        from scipy.interpolate import PchipInterpolator  # slow to import

        knots = axis[present]
        return PchipInterpolator(knots, solution)(np.clip(axis, knots[0], knots[-1]))


def chain(grams: Floats, moments: Floats, ties: Floats) -> Floats:
    """Minimise the regressions' squares plus ``ties`` times each squared step of a coefficient."""
    count, size = moments.shape
    bands = np.zeros((size + 1, count, size))
    for band in range(size):
        bands[band, :, : size - band] = np.diagonal(grams, -band, 1, 2)
    bands[0, 1:] += ties
    bands[0, :-1] += ties
    bands[size, :-1] = -ties
    bands[0] *= 1 + 1e-13
    bands = bands.reshape(size + 1, -1)[: count * size]
    return solveh_banded(bands, moments.ravel(), lower=True).reshape(count, size)


def nearby(values: Any) -> Floats:
    """The mean over neighbouring energies, which are along the first axis."""
    return gaussian_filter1d(values, TUNING.nearby, axis=0) if len(values) else values


def _ties(grams: Floats, moments: Floats) -> Floats:
    """One over the variance of each step."""
    covariance = np.linalg.inv(grams)
    solution, variances = np.einsum("eij,ej->ei", covariance, moments), np.einsum("eii->ei", covariance)
    shown = nearby(np.diff(solution, axis=0) ** 2 - variances[1:] - variances[:-1])
    return 1 / (np.maximum(shown, 0) + TUNING.least_change * np.minimum(variances[1:], variances[:-1]))


def _pooled(values: Floats) -> Floats:
    width = TUNING.stretch
    return gaussian_filter1d(values, width, axis=0, mode="constant") * width * np.sqrt(2 * np.pi)
