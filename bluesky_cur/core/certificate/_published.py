"""The paper's estimate and its two intervals, for a scan."""

import numpy as np

from .._arrays import Floats
from .._tuning import TUNING
from ..measurements import Role
from ..model import Fit
from ._certificate import Certificate
from ._estimator import squared_error
from ._paper_intervals import bootstrap_interval, gaussian_interval


def paper_figures(cube: Certificate, confidence: float, rng: np.random.Generator) -> dict[str, float]:
    """They are absolute and squared, and come from the whole probes, which are the paper's extra columns.

    Where those are too few, too noisy or lack energies, they come from the scattered ones: the estimator
    holds for each row of the matrix, and so for their sum.
    """
    squares, probabilities = whole_probes(cube.fit)
    if probabilities.size < TUNING.fewest_probes:
        terms = np.concatenate(
            [
                np.bincount(
                    np.unique(draw.cluster, return_inverse=True)[1],
                    draw.weights * (draw.squares - draw.noise),
                )
                for draw in cube.draws
            ]
        )
        chance = min(1 / np.mean(cube.draws[0].weights + 1), 0.5)
        squares, probabilities = terms * chance, np.full(terms.size, chance)
    gaussian = gaussian_interval(squares, probabilities, confidence)
    bootstrap = bootstrap_interval(squares, probabilities, confidence, rng)
    names = "gaussian_lower", "gaussian_upper", "bootstrap_lower", "bootstrap_upper"
    figures = {name: end**2 for name, end in zip(names, (*gaussian, *bootstrap), strict=True)}
    return figures | {"paper_estimate": max(squared_error(squares, probabilities), 0.0)}


def whole_probes(fit: Fit) -> tuple[Floats, Floats]:
    """The squared residual and the probability of each probe of the largest draw of whole spectra."""
    survey, readings = fit.survey, fit.survey.readings
    draws = [each.probes for each in readings.sweeps if each.energies.size == len(fit.curves)]
    if survey.settings.dwell or not draws:
        return np.empty(0), np.empty(0)
    units = readings.pixel // survey.settings.unit_width
    use = (readings.role == Role.PROBE) & np.isin(units, max(draws, key=len))
    squares = fit.unseen**2 * survey.inferred[readings.energy]
    _, first, probe = np.unique(units[use], return_index=True, return_inverse=True)
    return np.bincount(probe, squares[use]).astype(float), readings.probability[use][first]
