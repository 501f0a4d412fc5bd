"""From an estimate of a sum of squares to a one-sided bound on it."""

import numpy as np
from scipy.special import stdtrit


def bound_factor(spread: float, freedom: float, risk: float) -> float:
    """The bound over the estimate, for a relative standard error `spread`.

    The interval is on the log scale, because a sample that misses the largest residuals shows a low mean
    and a low spread together.
    """
    return float(np.exp(min(-stdtrit(max(freedom, 1.0), risk) * spread, 50)))
