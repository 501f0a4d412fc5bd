"""How a certificate's error is shared among pixels and energies, and the paper's own figures for it."""

import numpy as np
from scipy.special import stdtrit

from .._arrays import Floats
from .._goal import MapGoal
from .._tuning import UNUSUAL_SHARE
from ._certificate import Certificate
from ._estimator import squared_error
from ._paper_intervals import bootstrap_interval, gaussian_interval

#: Pixels' errors are a mixture of sizes that the model knows only roughly, and so have Student's tails.
_FREEDOM = 10


def pixel_errors(certificate: Certificate) -> Floats:
    """Each pixel's expected part of the squared error. Their sum is the estimate, and `unlike`."""
    fit, weights = certificate.fit, certificate.goal.weights

    def shares(sizes: Floats) -> Floats:
        return weights * sizes / (weights @ sizes or 1.0)

    leverage = fit.model.leverage(weights + 0.02 * weights.mean())
    ordinary = (1 - UNUSUAL_SHARE) * shares(fit.sizes) + UNUSUAL_SHARE * shares(leverage)
    # What the spline and a change miss is in proportion to the element.
    coherent = certificate.closable + certificate.change
    rest = max(certificate.estimate - coherent - certificate.of_fit.sum(), 0)
    return certificate.of_fit + certificate.unlike + coherent * shares(fit.model.amount**2) + rest * ordinary


def half_widths(certificate: Certificate, confidence: float) -> Floats:
    """Half of each pixel's two-sided interval in a map, (component, pixel)."""
    fit, goal, certificate = certificate.fit, certificate.goal, certificate.without_references
    assert isinstance(goal, MapGoal)
    errors = pixel_errors(certificate)
    errors *= (certificate.estimate + certificate.upper) / 2 / (errors.sum() or 1.0)
    # Components share the error as they share the probes' residuals and the gaps.
    slopes = goal.slopes[: goal.components]
    shares = (slopes @ fit.spline.interpolation @ fit.held_out) ** 2 @ fit.probe_weights
    shares += np.sum((slopes @ fit.spline.smooth) ** 2, axis=1) + 1e-300
    deviations = np.sqrt(np.outer(shares / shares.mean(), errors * goal.size))
    return np.hypot(stdtrit(_FREEDOM, (1 + confidence) / 2) * deviations, goal.of_references(confidence))


def error_by_energy(certificate: Certificate) -> Floats:
    """The cube's squared error at each energy, in its own units."""
    fit, spline = certificate.fit, certificate.fit.spline
    weights, interpolation = fit.stands_for, spline.interpolation
    moments = fit.held_out * weights @ fit.held_out.T - np.diag(fit.variances @ weights)
    visited, carried = (
        np.sum(interpolation @ each * interpolation, axis=1)
        for each in (moments, fit.carried_noise * weights.sum())
    )
    visited = np.maximum(visited, carried)
    gaps = np.sum(spline.smooth**2, axis=1) + np.sum(spline.white**2, axis=1)
    parts = (visited, certificate.estimate - certificate.gaps), (gaps, certificate.gaps)
    return certificate.goal.size * np.sum(
        [each * total / (each.sum() or 1.0) for each, total in parts], axis=0
    )


def paper_figures(certificate: Certificate, confidence: float, rng: np.random.Generator) -> dict[str, float]:
    """The paper's squared estimate and its two intervals, with the panel's units as its extra columns.

    What the probes cannot show enters as one more column, which is certain to be drawn.
    """
    probes = certificate.probes
    chances = np.append(1 / (1 + probes.others), 1.0)
    squares = np.append(probes.terms, certificate.estimate - probes.total) * chances
    ends = (
        *gaussian_interval(squares, chances, confidence),
        *bootstrap_interval(squares, chances, confidence, rng),
    )
    names = "gaussian_lower", "gaussian_upper", "bootstrap_lower", "bootstrap_upper"
    figures = {name: end**2 for name, end in zip(names, ends, strict=True)}
    return figures | {"paper_estimate": max(squared_error(squares, chances), 0.0)}
