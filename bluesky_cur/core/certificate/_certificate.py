"""The bound on a goal's error. All errors here are squared."""

from dataclasses import dataclass, replace
from math import hypot, sqrt

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from .._arrays import Floats
from .._goal import Goal
from .._tuning import LEAST_ESTIMATE, MARGIN, SPLINE_VARIANCE, STANDS_OUT
from ..model import Fit
from ._estimator import estimated_variance

#: The pixels on which the noise of a full scan is worked out.
_SAMPLE = 512
#: The least error that is claimed, as a share of the signal.
_ROUNDING = 1e-6
#: The confidence of an interval of one standard deviation.
_ONE_SIGMA = 0.6827


@dataclass(frozen=True, eq=False)
class Probes:
    """What the panel shows of a goal's error. Arrays have a value for each unit."""

    #: Its errors as held out of the fit and as fitted, and what noise adds to each on average.
    held_out: Floats
    held_out_noise: Floats
    fitted: Floats
    fitted_noise: Floats
    #: How many other units it stands for.
    others: Floats
    #: The variance of `total`, from the draw.
    variance: float

    @property
    def terms(self) -> Floats:
        """A unit's own error is that of the fit. Those that it stands for were not in the fit."""
        return self.others * (self.held_out - self.held_out_noise) + self.fitted - self.fitted_noise

    @property
    def total(self) -> float:
        return float(self.terms.sum())

    @property
    def noise(self) -> float:
        return float(self.others @ self.held_out_noise + self.fitted_noise.sum())


@dataclass(frozen=True, eq=False)
class Certificate:
    fit: Fit
    goal: Goal
    probes: Probes
    #: The goal's quadratic form over the visited energies.
    form: Floats
    #: The terms of the estimate. What is known of the images' noise, and the probes do not show;
    images: float
    #: what the spline misses, of which visits could remove `closable`; and what the corrections leave.
    gaps: float
    closable: float
    drift: float
    change: float
    #: What the error of the references' shift, and of a valence's calibration, does to a map.
    references: float
    #: At each energy, what is white and not in the images. Only an image at that energy removes it.
    white: Floats
    #: At each pixel: the fit's variance, and the error that lies beyond the probes' reach.
    of_fit: Floats
    unlike: Floats
    #: The margins for the draw of the probes, the spline's variances, the corrections and the references.
    sampling: float
    gaps_margin: float
    drift_margin: float
    change_margin: float
    references_margin: float
    #: The error that the images would have if each were misplaced by one pixel.
    per_pixel: float
    #: The variance that one reading at the full dwell gives the goal at each energy, but for the form.
    reading_noise: Floats
    rounding: float

    @property
    def visited(self) -> float:
        """The error at the visited energies, as the spline carries it to the others."""
        return max(self.probes.total + self.images, 0.0)

    @property
    def of_panel(self) -> float:
        """The part of that which comes from fitting to so few probes. A rare kind of pixel shows in it."""
        probes = self.probes
        unfitted = probes.others @ (
            probes.held_out - probes.held_out_noise - probes.fitted + probes.fitted_noise
        )
        return min(max(float(self.of_fit.sum()), float(unfitted)), self.visited)

    @property
    def estimate(self) -> float:
        return self.visited + self.gaps + self.drift + self.change + self.references

    @property
    def margin(self) -> float:
        corrections = hypot(self.drift_margin, self.change_margin)
        return hypot(self.sampling, self.gaps_margin, corrections, self.references_margin)

    @property
    def without_references(self) -> "Certificate":
        return replace(self, references=0.0, references_margin=0.0)

    @property
    def doubt(self) -> float:
        """The part of the bound that comes from drift and change."""
        return self.drift + self.change + hypot(self.drift_margin, self.change_margin)

    @property
    def upper(self) -> float:
        return self.estimate + float(self.unlike.sum()) + self.margin + self.rounding

    @property
    def lower(self) -> float:
        return max(self.visited + self.gaps - self.without_references.margin, 0.0)

    @property
    def noise_floor(self) -> float:
        """The error of a full scan."""
        return float(self.goal.sensitivity(self.reading_noise.size) @ self.reading_noise)


def certify(fit: Fit, goal: Goal, risk: float, change: Floats, whole_risk: float) -> Certificate:
    """`change` has draws of what a change leaves in a pixel of unit amount, (visited energy, draw).

    A drift or a change that goes unseen is one event for all goals and regions, so it has the `whole_risk`.
    """
    model, through = fit.model, goal.through(fit.spline.interpolation)
    form, probes = through.T @ through, _probes(fit, goal)
    # From the pixel that the fit's weights make typical, to the sum over this goal's pixels.
    scale = float(goal.weights @ fit.sizes / (fit.weights @ fit.sizes))
    amounts = float(goal.weights @ model.amount**2)

    covariance = np.tensordot(np.diag(form), fit.regression.covariances, 1)
    of_fit = goal.weights * np.einsum("kp,kp->p", model.images, covariance @ model.images)
    unlike = _unlike(fit, goal, of_fit, max(probes.total, 0.0))

    # Where the panel has no reading of its own at an image's energy, the noise model speaks for it.
    carried, read = form * fit.carried_noise * scale, np.ones(len(form))
    read[fit.imaged] = (fit.panel.dwells[fit.imaged] > 0) @ fit.probe_weights
    unread = max(float(np.sum(carried * (1 - np.outer(read, read)))), 0.0)
    images = max(unread, LEAST_ESTIMATE * (carried.sum() + of_fit.sum()) - probes.total)

    explained = amounts / (fit.weights @ model.amount**2 or 1.0)
    smooth, white = goal.through(fit.spline.smooth), goal.through(fit.spline.white)
    closable = np.hstack([smooth, white * sqrt(1 - fit.unexplained_white)]) * sqrt(explained)
    of_closable, of_white = (
        float(np.sum(closable**2)),
        float(np.sum(white**2)) * fit.unexplained_white * scale,
    )
    white_error = (
        goal.sensitivity(len(model.spectra)) * fit.spline.white_variance * fit.unexplained_white * scale
    )
    white_error[fit.images.energies] = 0

    # The white part of the gaps is learned from the same probes, and is too low when they are.
    relative = sqrt(probes.variance) / (max(probes.total, 0) + probes.noise or 1.0)
    # Squared errors are skewed, so their spread rests on about half as many units as were drawn.
    quantile = MARGIN * stdtrit((np.count_nonzero(probes.others) + 1) / 2, 1 - risk)
    by_draw = (max(probes.total, 0) + probes.noise + of_white) * np.expm1(min(quantile * relative, 3))
    by_noise = MARGIN * ndtri(1 - risk) * sqrt(fit.noise.relative_variance) * (probes.noise + 2 * unread)
    coefficients, motion = fit.regression.coefficients[:, : fit.imaged.size], fit.alignment.motion
    of_images = coefficients.T @ form @ coefficients
    shifts = np.kron(of_images, np.ones((2, 2))) * _slope_moments(fit, goal)
    blur = float(np.sum(fit.blur * goal.weights @ fit.blur.T * of_images)) if fit.alignment.moved else 0.0
    of_change, change_margin = _drawn(form * amounts, change, whole_risk)
    errors = [motion.errors[each] if motion else np.zeros((2, 1)) for each in fit.images.energies]
    of_drift, drift_margin = _drawn(shifts, np.vstack(errors), whole_risk)
    # The references' error is one draw for the whole field.
    references, at_most = (
        float(np.mean(goal.of_references(each) ** 2, axis=0).sum()) / (goal.size or 1)
        for each in (_ONE_SIGMA, 1 - risk)
    )
    return Certificate(
        *(fit, goal, probes, form),
        images=images,
        gaps=of_closable + of_white,
        closable=of_closable,
        drift=of_drift + blur,
        change=of_change,
        references=references,
        white=white_error,
        of_fit=of_fit,
        unlike=unlike,
        sampling=hypot(by_draw, by_noise),
        gaps_margin=_gaps_margin(closable, risk),
        drift_margin=hypot(drift_margin, blur / 2),
        change_margin=change_margin,
        references_margin=max(at_most - references, 0.0),
        per_pixel=float(np.trace(shifts)) / 2,
        reading_noise=reading_noise(fit, goal),
        rounding=_ROUNDING**2
        * amounts
        * float(np.sum(through**2 * model.mean_spectrum[fit.panel.energies] ** 2)),
    )


def reading_noise(fit: Fit, goal: Goal) -> Floats:
    """The sum over pixels of a goal's weight times a reading's variance, at each energy."""
    total = np.cumsum(goal.weights)
    columns = np.searchsorted(total, total[-1] * (np.arange(_SAMPLE) + 0.5) / _SAMPLE)
    spectra = fit.model.spectra @ fit.model.images[:, columns]
    return fit.noise.variance(spectra, np.arange(len(spectra))[:, None]).mean(axis=1) * total[-1]


def _slope_moments(fit: Fit, goal: Goal) -> Floats:
    """The weighted sums of the products of the images' slopes, over (image, y or x)."""
    columns = np.arange(0, goal.weights.size, step := 1 + goal.weights.size // (8 * _SAMPLE))
    around = fit.model.images[: fit.imaged.size, fit.neighbours(columns)]
    slopes = (around[:, :, 1] - around[:, :, 0]).reshape(-1, columns.size) / 2
    return slopes * goal.weights[columns] @ slopes.T * step


def _drawn(form: Floats, errors: Floats, risk: float) -> tuple[float, float]:
    """The mean of a quadratic form over draws, each cut at the bound, and the margin up to that bound."""
    squares = np.sum(form @ errors * errors, axis=0).clip(0)
    bound = float(np.quantile(squares, 1 - risk))
    return (mean := float(squares.clip(None, bound).mean())), max(bound - mean, 0.0)


def _gaps_margin(factor: Floats, risk: float) -> float:
    """How far the square of a Gaussian with covariance ``factor @ factor.T`` may lie above its mean.

    It is taken for a gamma variable of the same mean and variance (Satterthwaite).
    """
    square = factor.T @ factor if len(factor) > factor.shape[1] else factor @ factor.T
    if not (mean := float(np.trace(square))):
        return 0.0
    shape = 1 / (2 * np.sum((square / mean) ** 2) + SPLINE_VARIANCE)
    return mean * max(gammaincinv(shape, 1 - risk) / shape - 1, 0.0)


def _unlike(fit: Fit, goal: Goal, of_fit: Floats, error: float) -> Floats:
    """At each pixel, the error that no probe can speak for, since by the images it is unlike them all."""
    beyond = np.maximum(fit.remoteness - STANDS_OUT, 0)
    beyond[fit.panel.columns] = 0
    ordinary = error * goal.weights * fit.sizes / (goal.weights @ fit.sizes or 1.0)
    # Such a pixel is taken to differ as much again at the other energies as it does in each image.
    return fit.imaged.size * beyond * ordinary + of_fit * (beyond > 0)


def _probes(fit: Fit, goal: Goal) -> Probes:
    """The Horvitz-Thompson sum, scaled so that it is exact for the pixels' expected errors."""
    panel, interpolation = fit.panel, fit.spline.interpolation
    lacking = np.delete(panel.dwells == 0, fit.imaged, axis=0)
    whole = 1 / (1 - lacking.mean(axis=0)) if lacking.size else 1.0

    def by_unit(values: Floats) -> Floats:
        return np.bincount(panel.units, values, panel.weights.size).astype(float)

    held_out, fitted = (
        by_unit(goal.errors(interpolation, each, panel.columns) * whole)
        for each in (fit.held_out, fit.residuals)
    )
    # A fitted value shares some of its reading's noise (Stein's unbiased risk estimate).
    held_out_noise, fitted_noise = (
        by_unit(goal.noise(interpolation, each, panel.columns) * whole)
        for each in (fit.variances, fit.variances * (1 - 2 * fit.regression.leverage))
    )
    expected = by_unit((goal.weights * fit.sizes)[panel.columns])
    others = np.maximum(panel.weights - 1, 0)
    rest = max(float(goal.weights @ fit.sizes - expected.sum()), 0.0)
    others *= rest / (others @ expected or 1.0)

    errors = held_out - held_out_noise
    apart = errors - expected * (others @ errors) / (rest or 1.0)
    variance = 0.0
    for draw in np.unique(panel.draws[others > 0]):
        use = (panel.draws == draw) & (others > 0)
        own = estimated_variance(apart[use], 1 / (1 + others[use]))
        variance += own if np.isfinite(own) else float(np.sum((others * errors)[use] ** 2))
    return Probes(held_out, held_out_noise, fitted, fitted_noise, others, variance)
