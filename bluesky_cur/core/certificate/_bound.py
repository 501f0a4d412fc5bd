"""From held-out probes to an estimate of a sum of squares, and one-sided bounds on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .._arrays import Floats, Ints
from .._tuning import TUNING


@dataclass(frozen=True, eq=False)
class Draw:
    """Probes that were drawn together. The sum of ``weights * (squares - noise)`` is their estimate."""

    #: Each probe's squared error, and an unbiased estimate of the part of it that is its own noise.
    squares: Floats
    noise: Floats
    #: One over its inclusion probability, times its share among the draws that cover the same entries.
    weights: Floats
    #: What its square was expected to be, but for a common factor.
    expected: Floats
    #: Probes with one number are not independent of each other, and the next number is their neighbour.
    cluster: Ints

    @property
    def total(self) -> float:
        return float(self.weights @ (self.squares - self.noise))

    def variance(self) -> tuple[float, float]:
        """The variance of `total`, and the degrees of freedom with which it is known.

        The draws are systematic, so it is the differences between neighbours that tell. A sample that has
        missed the large errors can show less than Gaussian errors would give, which is not believed.
        """
        cluster = np.unique(self.cluster, return_inverse=True)[1]
        totals = np.bincount(cluster, self.weights * (self.squares - self.noise))
        steps = np.diff(totals) ** 2
        shown = steps.mean() / 2 * totals.size if steps.size else 0.0
        shares = self.weights * self.expected
        gaussian = 2 * (self.weights @ self.squares) ** 2 * (shares @ shares) / (shares.sum() ** 2 or 1.0)
        return float(max(shown, gaussian)), max(_count(np.bincount(cluster, shares)) - 1, 1.0)


def _count(weights: Any) -> float:
    """How many equal terms these are worth."""
    shares = weights / (weights.sum() or 1.0)
    return float(1 / (shares @ shares or 1.0))


@dataclass(frozen=True)
class Estimate:
    """The paper's estimator, with the probes' own noise taken out."""

    value: float
    #: The noise that was taken out.
    noise: float
    #: The standard error, over the sum of those two, and its degrees of freedom.
    spread: float
    freedom: float

    @classmethod
    def of(cls, draws: Sequence[Draw]) -> "Estimate":
        noise = sum(float(draw.weights @ draw.noise) for draw in draws)
        value = sum(max(draw.total, 0.0) for draw in draws)
        variances, freedoms = np.transpose([draw.variance() for draw in draws])
        shares = variances / (variances.sum() or 1.0)
        freedom = 1 / max(np.sum(shares**2 / freedoms), 1e-9)  # Welch and Satterthwaite
        return cls(value, noise, sqrt(variances.sum()) / (value + noise or 1.0), freedom)

    @property
    def error(self) -> float:
        return self.spread * (self.value + self.noise)

    def margins(self, risk: float) -> tuple[float, float]:
        """How far below and above `value` the one-sided bounds lie."""
        above = float(margin(self.value, self.noise, self.spread, self.freedom, risk))
        return min(above / (1 + above / (self.value + self.noise or 1.0)), self.value), above


def margin(value: Any, noise: Any, spread: Any, freedom: Any, risk: float) -> Any:
    """The bound less the estimate.

    The interval is on the log scale, because a sample that misses the largest residuals shows a low mean
    and a low spread together.
    """
    return (value + noise) * np.expm1(np.minimum(-stdtrit(freedom, risk) * TUNING.margin * spread, 50))
