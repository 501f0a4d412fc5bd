"""The error of a weighted mean of the model's spectra. Neighbours err alike, so only some averages out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, stdtrit

from .._analysis import Part
from .._arrays import Floats
from .._tuning import ROUGHNESS_WIDTH, SMOOTHING, UNUSUAL_SHARE
from ..model import Fit
from ..model._images import smoothed

#: The variances rest on few probes and few energies, so the errors have Student's tails.
_FREEDOM = 10
#: The relative variance, among some pixels, of how much they hold of what the model lacks.
_UNEVEN = 0.25
#: The prior probability that some pixels hold a species which the model lacks.
_FOREIGN_PRIOR = 0.05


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
    fit, spline = part.fit, part.fit.spline
    sizes = fit.sizes / (fit.weights @ fit.sizes)
    # A replayed array's own noise is a part of the truth, but says nothing of other pixels or energies.
    white = fit.unexplained_white * spline.white_variance[fit.panel.energies]
    white[fit.imaged] = 0
    residual, gain, visited = _at_visits(part, shares, sizes, white)

    # What the spline and a change miss is in proportion to the element.
    amount, apart = shares @ fit.model.amount, shares**2 @ sizes
    relative = amount**2 / (fit.weights @ fit.model.amount**2 or 1.0)
    factors = (
        spline.interpolation @ _root(visited + amount**2 * np.cov(part.change_errors, bias=True)),
        spline.smooth * np.sqrt(relative),
        spline.white * np.sqrt(relative * (1 - fit.unexplained_white) + apart * fit.unexplained_white),
        (np.arange(len(spline.white))[:, None] == fit.panel.energies) * np.sqrt(apart * white),
    )
    return MeanError(residual, spline.interpolation @ gain, np.hstack(factors))


def _at_visits(part: Part, shares: Floats, sizes: Floats, white: Floats) -> tuple[Floats, Floats, Floats]:
    """A Kalman update at the visited energies: the probes' mean residual, its gain, and the covariance left.

    A pixel's error is a part that all these pixels share, plus a part of its own.
    """
    fit, columns, place = part.fit, part.fit.panel.columns, part.fit.model.images @ shares
    noise = fit.variances + np.outer(white, sizes[columns]) * (fit.panel.dwells > 0)
    misfit = _misfit(fit, noise, sizes)
    apart = float(shares**2 @ sizes)
    own, denoising = misfit + fit.carried_noise, _denoising(fit, shares, apart)

    # (energy, probe): the weights of the mean residual. A probe stands for no more pixels than are unread.
    unread = np.count_nonzero(shares) - np.count_nonzero(shares[columns])
    read = shares[columns] * np.minimum(fit.stands_for, 1 + unread) * (fit.panel.dwells > 0)
    use = read.any(axis=1)
    read[use] /= read[use].sum(axis=1, keepdims=True)
    residual, of_noise = np.sum(read * fit.residuals, axis=1), np.diag(np.sum(read**2 * noise, axis=1))

    def covariances(unusual: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the mean's error, of that with `residual`, and of `residual`."""
        shared, each = denoising + unusual, own + _UNEVEN * unusual
        return (
            shared + each * apart,
            (shared + each * (read @ (shares * sizes)[columns])) * use,
            (shared + each * (read * sizes[columns] @ read.T) + of_noise) * np.outer(use, use),
        )

    unlike, foreign = UNUSUAL_SHARE * _unusualness(fit, place) * own, _foreign(part, shares)
    foreign += _surprise(residual, covariances(unlike + foreign)[2])
    plain, strange = (covariances(each)[2][np.ix_(use, use)] for each in (0 * own, unlike + foreign))
    chance = expit(
        logit(_FOREIGN_PRIOR) + _evidence(residual[use], strange) - _evidence(residual[use], plain)
    )

    # The value moves for what is likely. The covariance allows for all that the readings leave open.
    _, crossed, observed = covariances(chance * (unlike + foreign))
    gain = crossed @ _inverse(observed)
    # A few probes may all lie at a grain's fringe.
    doubt = np.clip(chance / _FOREIGN_PRIOR, 1 / (1 + np.count_nonzero(shares[columns])), 1)
    before, crossed, observed = covariances(unlike + doubt * foreign)
    left = before - gain @ crossed.T - crossed @ gain.T + gain @ observed @ gain.T

    # The coefficients err together as the residuals that they were fitted to do.
    of_fit = (np.eye(use.size) - gain) * np.sqrt(place @ fit.regression.covariances @ place)
    left += of_fit @ _correlation(misfit + np.diag(noise @ fit.probe_weights)) @ of_fit.T
    return residual, gain, left


def _misfit(fit: Fit, noise: Floats, sizes: Floats) -> Floats:
    """The covariance of a typical pixel's held-out residuals, less what noise explains."""
    weights = fit.probe_weights / (fit.probe_weights @ sizes[fit.panel.columns] or 1.0)
    root = _root(fit.held_out * weights @ fit.held_out.T - np.diag(noise @ weights) - fit.carried_noise)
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
    # One pixel keeps only what the filter leaves of its noise. The mean of many keeps all of theirs.
    spread = (1 - np.linalg.norm(shares)) * noise
    pull = _surprise(images.values @ shares - denoised, noise) if noise.any() else 0
    coefficients = fit.regression.coefficients[:, :count]
    return coefficients @ (spread + pull) @ coefficients.T


def _foreign(part: Part, shares: Floats) -> Floats:
    """The covariance of what the model lacks if the pixels are a grain of a species that no probe met.

    Such a grain differs in shape from its surroundings. The model has that difference right at the images'
    energies, and may be wrong by as much again away from them.
    """
    fit, model = part.fit, part.fit.model
    around = smoothed(shares[None], model.pixels, part.settings.shape[1], 3 * SMOOTHING)[0]
    ours, theirs = (fit.regression.coefficients @ (model.images @ each) for each in (shares, around))
    squares = (ours - theirs * (ours @ theirs) / (theirs @ theirs or 1.0)) ** 2
    steps = np.arange(squares.size)
    nearby = np.exp(-0.5 * ((steps[:, None] - steps) / ROUGHNESS_WIDTH) ** 2)
    sizes = np.sqrt(nearby @ squares / nearby.sum(axis=1) + squares.mean())
    known = nearby[:, fit.imaged]
    return np.outer(sizes, sizes) * (nearby - known @ _inverse(known[fit.imaged]) @ known.T)


def _surprise(found: Floats, covariance: Floats) -> Floats:
    """The covariance to add for what was `found` to be no larger than expected (James and Stein)."""
    distance = found @ _inverse(covariance) @ found
    return np.outer(found, found) * max(1 - np.count_nonzero(found) / (distance or 1.0), 0)


def _evidence(found: Floats, covariance: Floats) -> float:
    """The normal log-likelihood, but for a constant."""
    variances, axes = np.linalg.eigh(covariance)
    variances = np.maximum(variances, 1e-10 * (found @ found) + 1e-300)
    return -0.5 * float(np.sum(np.log(variances) + (found @ axes) ** 2 / variances))


def _inverse(covariance: Floats) -> Floats:
    return np.linalg.pinv(covariance, 1e-10, hermitian=True)


def _correlation(covariance: Floats) -> Floats:
    scale = np.sqrt(np.diag(covariance)) + 1e-150
    return covariance / np.outer(scale, scale)


def _root(covariance: Floats) -> Floats:
    """A factor of the nearest covariance that has no negative variance."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(0))
