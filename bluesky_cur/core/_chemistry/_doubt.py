"""The error of a mean over pixels: what they all share, since they share a model, and what is their own."""

from collections.abc import Iterator
from copy import copy
from weakref import WeakKeyDictionary

import numpy as np
from scipy.fft import irfft2, rfft2
from scipy.ndimage import gaussian_filter1d

from .._analysis import Part
from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..certificate import excess
from ..model import Fit

#: How many other fits are made. It is also the freedom with which their spread is known.
REFITS = 24
#: Pixels further apart than this share no error but the model's.
_REACH = 12
_KEPT: "WeakKeyDictionary[Part, Floats]" = WeakKeyDictionary()


class _Refit(Fit):
    """Nothing is scored, so nothing is left out."""

    def _folds(self) -> Ints:
        return np.zeros(self.survey.readings.role.size, np.int8)


def model_errors(part: Part) -> Floats:
    """Errors that the model's curves might as well have, (refit, energy, regressor).

    It is a wild bootstrap: the fit is made again with the sign of each pixel's residuals drawn at random.
    """
    if part not in _KEPT:
        fit, rng = part.fit, np.random.default_rng(0)
        assert fit is not None and part.health is not None
        gains = rng.normal(0, np.sqrt(part.health.gain_variance), (REFITS, len(fit.curves), 1))
        _KEPT[part] = _refitted(fit, rng) + _interpolated(fit, rng) + gains * fit.curves
    return _KEPT[part]


def regressors(fit: Fit, columns: Ints) -> Floats:
    """What the curves multiply at these columns of the maps, (regressor, pixel)."""
    maps = fit.survey.maps
    return np.vstack([maps.values[np.ix_(maps.regressors(fit.signal), columns)], np.ones(columns.size)])


def dilution(fit: Fit, place: Floats) -> Floats:
    """About how far the model pulls a region toward the sample's mean, at each energy.

    `place` is the region's mean of the regressors. A regression on noisy images is flatter than the truth,
    which suits one noisy pixel, and not a mean over many.
    """
    maps, count = fit.survey.maps, fit.survey.maps.energies.size
    gram = maps.gram(maps.valid / fit.sizes, maps.regressors(fit.signal)) / maps.valid.sum()
    apart = (np.linalg.pinv(gram, 1e-12, hermitian=True) @ place)[:count]
    return fit.curves[:, :count] @ _noise_in_images(fit) @ apart * fit.survey.inferred


def _noise_in_images(fit: Fit) -> Floats:
    survey = fit.survey
    if survey.settings.dwell:
        return survey.denoised[fit.signal][1]
    return np.diag(fit.mean_noise.sum(axis=0)[survey.maps.energies])


def _refitted(fit: Fit, rng: np.random.Generator) -> Floats:
    survey = copy(fit.survey)
    survey.readings = readings = copy(survey.readings)
    readings.values = readings.values.copy()
    fitted = readings.values[fit.signal] - fit.seen
    # A residual is too small if its reading was fitted, and too large if its whole fold was left out.
    residuals = np.copysign(np.sqrt(np.abs(fit.seen * fit.unseen)), fit.seen)
    places = readings.pixel // (TUNING.along if survey.settings.unit == "line" else 1)
    cluster = np.unique(places, return_inverse=True)[1]
    errors, kind = np.empty((REFITS, *fit.curves.shape)), _Refit if type(fit) is Fit else type(fit)
    for error in errors:
        signs = rng.choice([-1.0, 1.0], cluster.max() + 1)
        readings.values[fit.signal] = fitted + signs[cluster] * residuals
        error[:] = kind(survey, fit.signal).curves - fit.curves
    return errors


def _interpolated(fit: Fit, rng: np.random.Generator) -> Floats:
    """A gap between the energies that were read may bend as much as the spectrum does at its two ends."""
    settings, errors = fit.survey.settings, np.zeros((REFITS, *fit.curves.shape))
    visited = fit.survey.readings.swept.copy()
    visited[fit.survey.maps.energies] = True
    knots, skipped = settings.ascending[visited[settings.ascending]], np.flatnonzero(~visited)
    if not skipped.size or knots.size < 3:
        return errors
    at, energies = settings.energies[knots], settings.energies[skipped]
    slopes = np.diff(fit.curves[knots], axis=0) / np.diff(at)[:, None]
    bends = np.pad(np.diff(slopes, axis=0) / (at[2:] - at[:-2])[:, None], ((1, 1), (0, 0)), "edge")
    gap = np.clip(np.searchsorted(at, energies) - 1, 0, knots.size - 2)
    sag = np.abs((energies - at[gap]) * (at[gap + 1] - energies))
    for end in 0, 1:
        draws = rng.normal(0, 0.5, (REFITS, knots.size))[:, gap]
        errors[:, skipped] += (draws * sag)[..., None] * bends[gap + end]
    return errors


def shared_error(fit: Fit, inside: Bools) -> Floats:
    """At each energy, the share of a pixel's squared error that does not average out over these columns.

    What the model misses is not seen, but the patterns in the images are. Errors are taken to hang together
    between neighbours as the weakest does. That may be noise, so what noise does not explain hangs together
    at least as the main chemical pattern does. Pixels unlike any that were read may all be wrong alike.
    """
    weakest, chemical = _together(fit, inside)
    return np.maximum(weakest, missed(fit) * chemical) + np.mean(excess(fit)[inside])


def missed(fit: Fit) -> Floats:
    """At each energy, the share of the squared error that noise does not explain."""
    weights, order = fit.curves[:, : fit.survey.maps.energies.size], fit.survey.settings.ascending
    noise = np.sum(weights @ _noise_in_images(fit) * weights, axis=1)
    noise += 0 if fit.survey.settings.dwell else fit.mean_noise.sum(axis=0)
    smoothed = gaussian_filter1d((1 - noise / fit.levels)[order].clip(-1, 1), 2)
    return np.maximum(smoothed[np.argsort(order)], 0)


def _together(fit: Fit, inside: Bools) -> Iterator[float]:
    """The mean correlation between two of these pixels: in the weakest pattern, and the second strongest."""
    maps = fit.survey.maps
    weights = maps.valid / fit.sizes
    gram = maps.gram(weights, maps.rows(fit.signal))
    mean = gram[-1, :-1] / gram[-1, -1]
    vectors = np.linalg.eigh(gram[:-1, :-1] - gram[-1, -1] * np.outer(mean, mean))[1].T
    pairs, ours = _lagged(fit, 1.0 * maps.valid), _lagged(fit, 1.0 * inside)
    for vector in vectors[[0, max(len(vectors) - 2, 0)]]:
        pattern = (vector @ maps.values[maps.rows(fit.signal)] - vector @ mean) * np.sqrt(weights)
        covariance = _lagged(fit, pattern) / np.maximum(pairs, 1)
        correlation = covariance / (covariance[0, 0] or 1.0)
        correlation[0, 0] = 0
        yield float(np.clip(np.sum(correlation * ours) / inside.sum() ** 2, 0, 1))


def _lagged(fit: Fit, values: Floats) -> Floats:
    """The sums of products of pixels that are near each other, by their lag. That of none is at [0, 0]."""
    (ny, nx), pixels = fit.survey.maps.shape, fit.survey.maps.pixels
    grid = np.zeros((ny + 2 * _REACH, nx + 2 * _REACH))
    grid[np.divmod(pixels, nx)] = values
    lags = np.r_[: _REACH + 1, -_REACH:0]
    return irfft2(np.abs(rfft2(grid)) ** 2, grid.shape)[np.ix_(lags, lags)]
