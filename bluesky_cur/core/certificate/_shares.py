"""How a certificate's error is shared among pixels and energies, and the paper's own figures for it."""

import numpy as np
from scipy import ndimage
from scipy.special import stdtrit

from .._arrays import Floats, on_grid
from .._goal import MapGoal
from .._tuning import GRAIN_STANDS_OUT, SMOOTHING, UNUSUAL_SHARE
from ..model import Fit, Model
from ..model._images import smoothed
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
    quantile = stdtrit(_FREEDOM, (1 + confidence) / 2)
    widths = np.hypot(quantile * deviations, goal.of_references(confidence))
    return np.hypot(widths, _of_grains(fit, goal, quantile))


def _of_grains(fit: Fit, goal: MapGoal, quantile: float) -> Floats:
    """Half-widths that allow for a grain being of a species which the model lacks, (component, pixel).

    Such a grain can pass for a mixture of the others, but not for its own surroundings. It may differ from
    them as much at every energy as in any image, in the way that moves the map most.
    """
    pixels, shape, images = fit.model.pixels, fit.placed.shape, fit.model.images[: fit.imaged.size]
    around = smoothed(images, pixels, shape[1], 3 * SMOOTHING)
    # Thickness is no difference.
    apart = images - around * np.sum(images * around, axis=0) / (np.sum(around**2, axis=0) + 1e-30)
    weights = (goal.weights > 0) / fit.sizes
    leverage = weights * Model(pixels, apart, fit.model.spectra).leverage(weights)
    unusual = leverage * goal.size > GRAIN_STANDS_OUT * leverage.sum()
    reach = np.abs(goal.slopes[: goal.components]).sum(axis=1)
    sizes = unusual * np.abs(apart).max(axis=0) * np.sqrt(goal.weights * goal.size * goal.components)

    # Where probes lie in a grain, the worst of them shows what share of that is real.
    grains = ndimage.label(on_grid(unusual, pixels, shape) > 0, np.ones((3, 3)))[0].flat[pixels]
    probes = fit.panel.columns
    errors = quantile * np.sqrt(goal.errors(fit.spline.interpolation, fit.held_out, probes) * goal.size)
    shown = np.full(grains.max() + 1, np.nan)
    np.fmax.at(shown, grains[probes], errors / (sizes[probes] * np.sqrt(np.mean(reach**2)) + 1e-30))
    sizes = np.nan_to_num(on_grid(sizes * np.fmin(shown, 1)[grains], pixels, shape))
    return np.outer(reach, ndimage.maximum_filter(sizes, 3).flat[pixels])  # A rim holds some of the grain.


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
