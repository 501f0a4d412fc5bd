"""The error of a weighted mean of the model's spectra.

At the visited energies a pixel's error is a part of its own, which averages out, plus a part that all the
pixels share. Readings correct the pixels at which they were taken, and no others.
"""

import numpy as np
from scipy.special import stdtrit

from .._analysis import Part
from .._arrays import Floats
from .._tuning import SMOOTHING
from ..model import Fit
from ..model._images import smoothed

#: The variances rest on few probes and few energies, so the errors have Student's tails.
_FREEDOM = 10


def half_width(variance: Floats | float, confidence: float) -> Floats:
    return stdtrit(_FREEDOM, (1 + confidence) / 2) * np.sqrt(variance)


def mean_error(part: Part, shares: Floats) -> tuple[Floats, Floats]:
    """What the readings add to the model's mean, and a factor F of the covariance F @ F.T that is left.

    `shares`, for the pixels of the model, sum to 1. The results are (energy) and (energy, any).
    """
    fit, spline, columns = part.fit, part.fit.spline, part.fit.panel.columns
    sizes = fit.sizes / (fit.weights @ fit.sizes)
    # A typical pixel's own error is what noise does not explain of the held-out residuals.
    weights = fit.probe_weights / (fit.probe_weights @ sizes[columns] or 1.0)
    root = _root(fit.held_out * weights @ fit.held_out.T - np.diag(fit.variances @ weights))
    own, unshared = root @ root.T, float(shares**2 @ sizes)
    place = fit.model.images @ shares
    of_coefficients = np.diag(place @ fit.regression.covariances @ place)
    shared = of_coefficients + _of_images(fit, shares, unshared) + _of_species(part, shares)

    # A Wiener filter takes the measured pixels' part of the error from their residuals.
    read = shares[columns] * (fit.panel.dwells > 0)
    measured = shared * np.outer(read.sum(axis=1), read.sum(axis=1)) + own * (read * sizes[columns] @ read.T)
    noise = np.diag(np.sum(read**2 * fit.variances, axis=1))
    gain = measured @ np.linalg.pinv(measured + noise, 1e-10, hermitian=True)
    correction, covered = gain @ np.sum(read * fit.residuals, axis=1), shares[columns].sum()
    # The other pixels may err as the measured ones did, and the more of them were measured, the likelier.
    alike = np.outer(correction, correction) * (1 - covered) ** 2 / (covered or 1.0)
    visited = shared + own * unshared - gain @ measured + alike

    # What the spline and a change miss is in proportion to the element. A replay's noise averages out.
    squared_amount = (shares @ fit.model.amount) ** 2
    relative = squared_amount / (fit.weights @ fit.model.amount**2 or 1.0)
    # The rare draws of a large change lie beyond any band.
    sizes = np.linalg.norm(part.change_errors, axis=0)
    change = np.cov(part.change_errors[:, sizes <= np.quantile(sizes, 1 - part.risk)], bias=True)
    factors = (
        spline.interpolation @ _root(visited + squared_amount * change),
        spline.smooth * np.sqrt(relative),
        spline.white * np.sqrt(relative * (1 - fit.unexplained_white) + unshared * fit.unexplained_white),
    )
    return spline.interpolation @ correction, np.hstack(factors)


def _of_images(fit: Fit, shares: Floats, unshared: float) -> Floats:
    """The covariance from the noise in the images' means, and from how far denoising moved them."""
    images, count = fit.images, fit.imaged.size
    denoised = fit.model.images[:count] @ shares
    noise = fit.noise.variance(denoised, images.energies, images.dwells / images.exposures) / images.exposures
    moved = images.values @ shares - denoised
    coefficients = fit.regression.coefficients[:, :count]
    return coefficients @ (np.diag(unshared * noise) + np.outer(moved, moved)) @ coefficients.T


def _of_species(part: Part, shares: Floats) -> Floats:
    """The covariance that allows for the pixels being a grain of a species which the model lacks.

    Such a grain differs in shape from its surroundings. The model has that difference right at the images'
    energies. Elsewhere it may be wrong by as much again, and by less with each probe that is in the grain.
    """
    fit, model = part.fit, part.fit.model
    around = smoothed(shares[None], model.pixels, part.settings.shape[1], 3 * SMOOTHING)[0]
    ours, theirs = (fit.regression.coefficients @ (model.images @ each) for each in (shares, around))
    difference = ours - theirs * (ours @ theirs) / (theirs @ theirs or 1.0)
    covariance = np.outer(difference, difference) + np.mean(difference**2) * np.eye(difference.size)
    covariance[fit.imaged] = covariance[:, fit.imaged] = 0
    return covariance / (1 + np.count_nonzero(shares[fit.panel.columns])) ** 2


def _root(covariance: Floats) -> Floats:
    """A factor of the nearest covariance that has no negative variance."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(0))
