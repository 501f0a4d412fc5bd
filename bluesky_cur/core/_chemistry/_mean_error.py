"""The error of a weighted mean of the model's spectra. Neighbours err alike, so it does not all average out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .._analysis import Part
from .._arrays import Floats
from .._tuning import UNUSUAL_SHARE
from ..model import Fit

#: The variances rest on few probes and few energies, so the errors have Student's tails.
_FREEDOM = 10


@dataclass(frozen=True, eq=False)
class MeanError:
    """What the panel's readings say of the truth less the model, in one mean."""

    #: (visited energy): the mean residual of the probes among the pixels. `gain` takes it to every energy.
    residual: Floats
    gain: Floats
    #: A factor F, (energy, any), of the covariance F @ F.T of what is left after that correction.
    factor: Floats


def half_width(variance: Floats, confidence: float) -> Floats:
    return stdtrit(_FREEDOM, (1 + confidence) / 2) * np.sqrt(variance)


def mean_error(part: Part, shares: Floats) -> MeanError:
    """`shares`, for the pixels of the model, sum to 1."""
    fit, model, spline = part.fit, part.fit.model, part.fit.spline
    sizes, place = fit.sizes / (fit.weights @ fit.sizes), model.images @ shares
    # In units of one typical pixel's variance: what averages out, and what pixels that are unusual share.
    apart, together = shares**2 @ sizes, UNUSUAL_SHARE * _unusualness(fit, place)
    misfit = _misfit(fit, sizes)
    own = misfit + fit.carried_noise
    shared = together * own + _denoising(fit, shares, apart)

    # The probes among the pixels show the shared error, and their own part of the rest (a Kalman update).
    read = shares[fit.panel.columns] * (fit.panel.dwells > 0)
    read /= np.where(read.any(axis=1), read.sum(axis=1), 1)[:, None]
    residual, use = np.sum(read * fit.residuals, axis=1), read.any(axis=1)
    scatter = own * (read * sizes[fit.panel.columns] @ read.T) + np.diag(np.sum(read**2 * fit.variances, 1))
    shared += _surprise(residual, (shared + scatter) * np.outer(use, use))
    common = own * (read @ (shares * sizes)[fit.panel.columns])
    gain = (shared + common) * use @ _inverse((shared + scatter) * np.outer(use, use))
    kept = np.eye(use.size) - gain
    of_fit = _correlation(misfit + np.diag(fit.variances @ fit.probe_weights))
    of_fit *= np.outer(*[np.sqrt(place @ fit.regression.covariances @ place)] * 2)
    visited = kept @ (shared + of_fit) @ kept.T + gain @ scatter @ gain.T
    visited += apart * own - gain @ common.T - common @ gain.T

    # What the spline and a change miss is in proportion to the element.
    amount = shares @ model.amount
    visited += amount**2 * part.change.covariance
    smooth = amount**2 / (fit.weights @ model.amount**2 or 1.0)
    white = smooth * (1 - fit.unexplained_white) + apart * fit.unexplained_white
    factors = spline.interpolation @ _root(visited), smooth**0.5 * spline.smooth, white**0.5 * spline.white
    return MeanError(residual, spline.interpolation @ gain, np.hstack(factors))


def _misfit(fit: Fit, sizes: Floats) -> Floats:
    """The covariance of a typical pixel's held-out residuals, less what noise explains."""
    weights = fit.probe_weights / (fit.probe_weights @ sizes[fit.panel.columns] or 1.0)
    moments = fit.held_out * weights @ fit.held_out.T - np.diag(fit.variances @ weights)
    root = _root(moments - fit.carried_noise)
    return root @ root.T


def _unusualness(fit: Fit, place: Floats) -> float:
    """The squared Mahalanobis distance of some images' values from the field's, per image."""
    images = fit.model.images
    centre = images @ fit.weights
    covariance = (images * fit.weights) @ images.T - np.outer(centre, centre)
    inverse = np.linalg.pinv(covariance, 1e-12, hermitian=True)
    return float((place - centre) @ inverse @ (place - centre)) / fit.imaged.size


def _denoising(fit: Fit, shares: Floats, apart: float) -> Floats:
    """The covariance of what denoising does to the mean, beyond the noise that it leaves in each pixel.

    It shares noise among neighbours, and pulls a grain toward them. The images as read show by how much.
    """
    images, count = fit.images, fit.imaged.size
    denoised = fit.model.images[:count] @ shares
    noise = apart * np.diag(fit.noise.variance(denoised, images.energies, images.dwells / images.exposures))
    noise /= images.exposures
    spread = max(1 - 1 / (shares**2).sum() ** -0.5, 0) * noise
    pull = _surprise(images.values @ shares - denoised, noise) if noise.any() else 0
    coefficients = fit.regression.coefficients[:, :count]
    return coefficients @ (spread + pull) @ coefficients.T


def _surprise(found: Floats, covariance: Floats) -> Floats:
    """The covariance to add for what was `found` to be no larger than expected (James and Stein)."""
    distance = found @ _inverse(covariance) @ found
    return np.outer(found, found) * max(1 - np.count_nonzero(found) / (distance or 1.0), 0)


def _inverse(covariance: Floats) -> Floats:
    return np.linalg.pinv(covariance, 1e-10, hermitian=True)


def _correlation(covariance: Floats) -> Floats:
    scale = np.sqrt(np.diag(covariance)) + 1e-150
    return covariance / np.outer(scale, scale)


def _root(covariance: Floats) -> Floats:
    """A factor of the nearest covariance that has no negative variance."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(0))
