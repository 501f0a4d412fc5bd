"""The interval on which a scan stops.

The paper's intervals trust the probes' own spread. With few probes and a residual that sits in few
pixels, a sample that misses those pixels shows a low mean and a low spread together. So this interval
works on the log scale, takes a least spread from the images, and spends its risk over the draws of probes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ._arrays import Floats
from .certificate._estimator import estimated_variance, squared_error

#: The least coefficient of variation assumed of one probe's term, whatever the images show, and how many
#: probes' worth of evidence that assumption counts as. Calibrated on phantoms. For a pixel, 0.82 is also
#: the spread of a Gaussian residual with three degrees of freedom.
_LEAST_SPREAD = {"pixel": 0.82, "line": 0.23}
_PRIOR_FREEDOM = 6


@dataclass(frozen=True)
class Spread:
    """How uncertain an estimate of the squared error is."""

    #: Standard error of its logarithm.
    log_error: float
    n_probes: int
    #: Which draw of probes this is, from 1.
    draw: int

    @classmethod
    def of(
        cls, squared_residuals: Floats, probabilities: Floats, unit: str, draw: int, visible: float
    ) -> "Spread":
        """Combine the probes' own spread with `visible`, the spread that the images show over all units."""
        unmeasured = squared_residuals * (1 - probabilities)
        count = int(np.count_nonzero(probabilities < 1))
        total = squared_error(unmeasured, probabilities)
        seen = estimated_variance(squared_residuals, probabilities) / total**2 if total > 0 else 0.0
        least = max(_LEAST_SPREAD[unit], visible) ** 2 / count
        pooled = ((count - 1) * seen + _PRIOR_FREEDOM * least) / (count - 1 + _PRIOR_FREEDOM)
        if count - 1 > _PRIOR_FREEDOM:  # enough probes to be believed when they show more
            pooled = max(seen, pooled)
        return cls(float(np.sqrt(pooled)), count, draw)

    def redrawn(self, n_probes: int, unit: str) -> "Spread":
        """The spread to expect from a fresh draw. More images guide it, so it is nearer the least."""
        log_error = np.sqrt(self.log_error * np.sqrt(self.n_probes) * _LEAST_SPREAD[unit] / n_probes)
        return replace(self, log_error=log_error, n_probes=n_probes, draw=self.draw + 1)

    def factor(self, confidence: float) -> float:
        """The one-sided bound on the squared error, over its estimate.

        Each fresh draw is another chance to be lucky, so the draws get a half, a quarter... of the risk.
        """
        risk = (1 - confidence) / 2**self.draw
        quantile = -stdtrit(self.n_probes - 1 + _PRIOR_FREEDOM, max(risk, 1e-9))
        return float(np.exp(min(quantile * self.log_error, 50)))
