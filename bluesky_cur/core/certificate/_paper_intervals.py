"""The two confidence intervals of the paper cited in `_estimator`.

Both are two-sided and on the absolute error, the root of `squared_error`. Both are NaN with fewer
than two probes, or when only one was drawn by chance. They cover less often than they claim when
the residual sits in few units, so they are reported and never decide a stop.
"""

import math

import numpy as np
from scipy.special import ndtri

from .._arrays import Floats
from ._estimator import deviations, estimated_variance, squared_error

#: Resamples are drawn in batches, which bounds the memory.
_RESAMPLES, _BATCH = 1000, 25


def gaussian_interval(
    squared_residuals: Floats, probabilities: Floats, confidence: float
) -> tuple[float, float]:
    """Return the normal interval, with the variance carried to the root by the delta method."""
    variance = estimated_variance(squared_residuals, probabilities)
    if len(probabilities) < 2 or math.isnan(variance):
        return math.nan, math.nan
    squared = squared_error(squared_residuals, probabilities)
    margin = float(ndtri((1 + confidence) / 2)) * math.sqrt(variance)
    if squared <= 0 or (squared_residuals < 0).any():  # With noise taken out, the root can have any slope.
        return math.sqrt(max(squared - margin, 0)), math.sqrt(max(squared, 0) + margin)
    error = math.sqrt(squared)
    margin /= 2 * error
    return max(error - margin, 0.0), error + margin


def bootstrap_interval(
    squared_residuals: Floats, probabilities: Floats, confidence: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the root of the basic bootstrap interval for the squared error."""
    terms = deviations(squared_residuals, probabilities)
    if len(probabilities) < 2 or len(terms) == 1:
        return math.nan, math.nan
    squared = max(squared_error(squared_residuals, probabilities), 0.0)
    if not terms.any():
        return math.sqrt(squared), math.sqrt(squared)
    terms = terms - terms.mean()
    shifts = [rng.choice(terms, (_BATCH, terms.size)).sum(axis=1) for _ in range(_RESAMPLES // _BATCH)]
    ends = squared - np.quantile(shifts, [(1 + confidence) / 2, (1 - confidence) / 2])
    lower, upper = np.sqrt(np.maximum(ends, 0))
    return float(lower), float(upper)
