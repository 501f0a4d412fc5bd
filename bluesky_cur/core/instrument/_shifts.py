"""The shifts of all visits, from one linear model.

A visit is a combination of the images, each displaced by the visit's shift less its own. That is linearised
in all shifts. Their prior is smooth in energy and in time, with a jitter whose size is learned.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._arrays import Floats, Ints
from ._spline import Splines
from ._track import LOCKED, Visits

#: The standard deviations of the jitter that are tried, in pixels.
_JITTERS = 0.02, 0.1, 0.3, 1.0
#: All visits read the same pixels, and share the images' noise there. So each counts for this much less.
_SHARED = 4.0
#: Combinations of the images that are weaker than this share of their mean square are held back. They may
#: be the difference of two images that lie a little apart, which could stand in for any shift.
_WEAK = 3e-4


@dataclass(frozen=True, eq=False)
class Reference:
    """An image, as read but smoothed, and with unit root mean square."""

    splines: Splines
    #: Its row among the shifts, where it was steered, and how it moved from its first line to its last.
    row: int
    steering: Floats
    shear: Floats


@dataclass(frozen=True, eq=False)
class Linearised:
    """Each visit's normal equations in its own shift, then each reference's: (visit, 2 + 2 * reference)."""

    information: Floats
    score: Floats
    #: The share of each visit's variance that is left unexplained.
    unexplained: Floats


def linearise(visits: Visits, own: Floats, references: list[Reference], shifts: Floats) -> Linearised:
    """About the visits' `own` shifts, (visit, 2), with their regression on the references profiled out."""
    found, used = [], visits.weights.copy()
    for each in references:
        places = np.array([visits.y, visits.x]) + (own - shifts[each.row] - each.steering).T[:, :, None]
        y, x = places - each.shear[:, None, None] * (places[0] / (each.splines.known.shape[0] - 1) - 0.5)
        found.append(each.splines.at(y.ravel(), x.ravel(), slopes=True).reshape(*y.shape, 3))
        used *= each.splines.covers(y, x)
    table = np.stack(found, axis=2)  # (visit, place, reference, value and slopes)
    roots = (used / np.sqrt(1 + np.abs(table[:, :, 0, 0])))[..., None]  # Bright places are noisy.
    design = np.concatenate([table[..., 0], np.ones_like(roots)], axis=2) * roots
    transposed, values = design.swapaxes(1, 2), visits.values[..., None] * roots
    ridge = (_WEAK * np.sum(roots**2, axis=1, keepdims=True) + 1e-9) * np.eye(design.shape[2])
    solver = np.linalg.solve(transposed @ design + ridge, transposed)
    coefficients = solver @ values
    residuals = values - design @ coefficients

    slopes = table[..., 1:] * coefficients[:, None, :-1] * roots[..., None]
    slopes = np.concatenate([slopes.sum(axis=2), -slopes.reshape(*used.shape, -1)], axis=2)
    slopes -= design @ (solver @ slopes)
    freedom = used.sum(axis=1) - design.shape[2] - 2
    mean = np.sum(values * roots, axis=1, keepdims=True) / (np.sum(roots**2, axis=1, keepdims=True) + 1e-9)
    total = np.sum((values - mean * roots) ** 2, axis=(1, 2)) + 1e-300
    variance = np.maximum(np.sum(residuals**2, axis=(1, 2)), 1e-4 * total) / np.maximum(freedom, 1)
    unexplained = np.where(freedom > 2, variance * used.sum(axis=1) / total, np.inf)
    weighted = slopes.swapaxes(1, 2) * ((unexplained < 1 - LOCKED) / variance / _SHARED)[:, None, None]
    return Linearised(weighted @ slopes, (weighted @ residuals)[..., 0], unexplained)


def normal_equations(found: Linearised, rows: Ints, about: Floats, count: int) -> tuple[Floats, Floats]:
    """Add the visits' equations up, for all `count` shifts.

    `rows`, (visit, 1 + reference), says which shifts each has, and `about` where they were linearised.
    """
    at = (2 * rows[..., None] + np.arange(2)).reshape(len(rows), -1)
    information, score = np.zeros((2 * count, 2 * count)), np.zeros(2 * count)
    np.add.at(information, (at[:, :, None], at[:, None]), found.information)
    np.add.at(score, at, found.score + (found.information @ about.reshape(*at.shape, 1))[..., 0])
    return information, score


@dataclass(frozen=True, eq=False)
class Posterior:
    #: (visit, 2): each shift, and its variance.
    shifts: Floats
    variances: Floats
    #: (feature, 2): the same for the amplitudes of the smooth part, in units of their prior.
    amplitudes: Floats
    amplitude_variances: Floats


def posterior(information: Floats, score: Floats, features: Floats) -> Posterior:
    """Each shift is ``features @ amplitudes`` plus jitter, with the jitter that is likeliest."""
    count, best = len(features), None
    for jitter in _JITTERS:
        basis = np.kron(np.hstack([features, jitter * np.eye(count)]), np.eye(2))
        factor = cho_factor(basis.T @ information @ basis + np.eye(basis.shape[1]), check_finite=False)
        mean = cho_solve(factor, basis.T @ score, check_finite=False)
        evidence = score @ basis @ mean / 2 - np.log(np.diag(factor[0])).sum()
        if best is not None and evidence < best[0]:
            break
        best = evidence, basis, factor, mean
    assert best is not None
    _, basis, factor, mean = best
    covariance, smooth = cho_solve(factor, np.eye(mean.size), check_finite=False), features.shape[1]
    shifts, variances = basis @ mean, np.sum(basis @ covariance * basis, axis=1)
    amplitudes, spread = (each.reshape(-1, 2)[:smooth] for each in (mean, np.diag(covariance)))
    return Posterior(shifts.reshape(-1, 2), variances.reshape(-1, 2), amplitudes, spread)
