"""One regression for each energy, tied to its neighbours as far as the data allow.

Each coefficient is taken to wander along energy as a random walk, whose steps are as large as the separate
regressions show them to be nearby. So an edge stays sharp on any grid, and a flat stretch is averaged.
"""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from .._arrays import Bools, Floats
from .._tuning import TUNING

#: Neighbouring energies that share an estimate of the noise, and of the steps.
_WINDOW = 7


def noise_levels(grams: Floats, moments: Floats, squares: Floats, counts: Floats, prior: Floats) -> Floats:
    """The residual variance at each energy, from regressions that are all but free."""
    least = 1e-14 * squares.sum() / max(counts.sum(), 1) + np.finfo(float).tiny ** 0.5
    inverse = np.linalg.inv(grams + np.diag(1e9 * least / prior))
    solution = np.einsum("eij,ej->ei", inverse, moments)
    left = squares - np.einsum("ei,ei->e", solution, 2 * moments - np.einsum("eij,ej->ei", grams, solution))
    freedom = np.maximum(counts - np.einsum("eij,eji->e", inverse, grams), 0)
    pooled = [uniform_filter1d(each, _WINDOW, mode="reflect") for each in (np.maximum(left, 0), freedom)]
    fallback = 1e-4 * squares.sum() / max(counts.sum(), 1)
    return np.maximum(np.where(pooled[1] > 0.5, pooled[0] / np.maximum(pooled[1], 0.5), fallback), least)


def curves(grams: Floats, moments: Floats, prior: Floats, present: Bools, axis: Floats) -> Floats:
    """Solve for (energy, coefficient), from normal equations that are divided by the noise's variance.

    The first axis of those holds the equations of all readings, then of the scattered ones. `prior` is each
    coefficient's variance. Energies ascend; those not `present` are interpolated.
    """
    if not present.any():
        return np.zeros(moments.shape[1:])
    grams, moments = grams[:, present], moments[:, present]
    own = grams[0] + np.diag(1 / prior)
    solution = _chain(own, moments[0])
    # The whole spectra are the same pixels at every energy, so their peculiarities bias a whole stretch of
    # energies alike. The scattered readings of that stretch are many and fresh, and take the bias out.
    left = moments[1] - np.einsum("eij,ej->ei", grams[1], solution)
    solution = solution + np.linalg.solve(_pooled(grams[1]) + own, _pooled(left)[..., None])[..., 0]
    if len(solution) in (1, present.size):
        return np.broadcast_to(solution, (present.size, prior.size))
    from scipy.interpolate import PchipInterpolator  # slow to import

    knots = axis[present]
    return PchipInterpolator(knots, solution)(np.clip(axis, knots[0], knots[-1]))


def _pooled(values: Floats) -> Floats:
    return (
        gaussian_filter1d(values, TUNING.stretch, axis=0, mode="constant", truncate=2.5)
        * TUNING.stretch
        * 2.5
    )


def _chain(grams: Floats, moments: Floats) -> Floats:
    count, size = moments.shape
    covariance = np.linalg.inv(grams)
    solution = np.einsum("eij,ej->ei", covariance, moments)
    if count == 1:
        return solution
    variances = np.einsum("eii->ei", covariance)
    shown = np.diff(solution, axis=0) ** 2 - variances[1:] - variances[:-1]
    steps = np.maximum(uniform_filter1d(shown, _WINDOW, axis=0, mode="reflect"), 0)
    # One large step is a feature, such as a narrow peak, and must not be shared out.
    steps = np.maximum(steps, shown / 2)
    ties = 1 / (steps + TUNING.least_change * np.minimum(variances[1:], variances[:-1]))
    bands = np.zeros((size + 1, count, size))
    for band in range(size):
        bands[band, :, : size - band] = np.diagonal(grams, -band, 1, 2)
    bands[0, 1:] += ties
    bands[0, :-1] += ties
    bands[size, :-1] = -ties
    bands[0] *= 1 + 1e-13
    return solveh_banded(bands.reshape(size + 1, -1), moments.ravel(), lower=True).reshape(count, size)
