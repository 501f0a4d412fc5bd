"""The blind estimator of a CUR approximation's error, and what is known of its distribution.

From L. Lazzarino, K. J. Pearce and N. Pritchard, "Blind error estimation for CUR approximation".

Throughout, ``squared_residuals`` holds one squared residual norm per unit, and ``probabilities``
each unit's probability of being among the probes. A probe must have had no part in the fit.
"""

import math

import numpy as np

from .._arrays import Floats


def squared_error(squared_residuals: Floats, probabilities: Floats) -> float:
    """Estimate the squared Frobenius error from the probes, without bias (Horvitz-Thompson)."""
    return float(np.sum(squared_residuals / probabilities))


def deviations(squared_residuals: Floats, probabilities: Floats) -> Floats:
    """Return each probe's centred term of the estimate, shrunk for the finite population.

    A probe that was certain to be drawn adds no variance, and is left out.
    """
    by_chance = probabilities < 1
    if not by_chance.any():
        return np.empty(0)
    terms = squared_residuals[by_chance] / probabilities[by_chance]
    corrections = 1 - probabilities[by_chance]
    return np.sqrt(corrections) * (terms - np.average(terms, weights=corrections))


def estimated_variance(squared_residuals: Floats, probabilities: Floats) -> float:
    """Estimate the variance of `squared_error` from the probes.

    This is Deville's estimator. For uniform draws it is the paper's, and unbiased. It is zero when
    every probe was certain, and NaN with no probe or with only one drawn by chance.
    """
    corrections = 1 - probabilities[probabilities < 1]
    if len(probabilities) == 0 or len(corrections) == 1:
        return math.nan
    shares = corrections / corrections.sum()
    spread = np.sum(deviations(squared_residuals, probabilities) ** 2)
    return float(spread / np.sum(shares * (1 - shares))) if spread else 0.0
