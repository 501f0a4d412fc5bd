"""The mean spectrum of some pixels."""

from dataclasses import dataclass
from math import nan

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d
from scipy.special import stdtrit

from .._analysis import Part
from .._arrays import Bools, Floats
from .._record import Record
from ..model import Fit
from ._doubt import REFITS, model_errors, regressors, shared_error

#: Smoothing penalises divided differences of this order.
_ORDER = 3
#: The energies over which the spectrum's own roughness is judged: the width of a Gaussian.
_STRETCH = 1.5


@dataclass(frozen=True, eq=False)
class RegionSpectrum:
    """The mean spectrum of some pixels, with a two-sided band at each energy.

    Attributes
    ----------
    energies, value, lower, upper : numpy.ndarray
        The band is at the scan's confidence, and NaN if the scan has no bound.
    measured : int
        The pixels among them whose whole spectrum was measured. With none, the spectrum is the model's, which
        pulls an unusual grain toward the rest; the band allows for that as far as the images show.
    pixels : int
        The pixels among them that have a value.
    """

    energies: Floats
    value: Floats
    lower: Floats
    upper: Floats
    measured: int
    pixels: int = 0

    def __repr__(self) -> str:
        half = np.median(self.upper - self.lower) / 2
        return (
            f"<RegionSpectrum of {self.pixels} pixels ({self.measured} measured) at {self.energies.size} "
            f"energies: {'no band' if np.isnan(half) else f'typically +/-{half:.2g}'}>"
        )


def region_spectrum(record: Record, where: Bools, signal: int) -> RegionSpectrum:
    settings, count, measured = record.settings, 0, 0
    sums, variance = np.zeros((2, settings.energies.size))
    for part in record.analysis.of(signal):
        maps = part.survey.maps
        inside = where.ravel()[maps.pixels] & maps.valid
        if not (maps.energies.size and (size := int(inside.sum()))):
            continue
        count, measured = count + size, measured + int(np.count_nonzero(inside & part.survey.sampled))
        if part.fit is None:
            sums += maps.values @ inside @ part.model.coefficients + size * part.model.offset
            variance += 0.0 if part.survey.complete else nan
        else:
            mean, spread = _mean(part, inside)
            sums, variance = sums + size * mean, variance + size**2 * spread
    if not count:
        raise ValueError("The region holds no pixel that the scan has a value for.")
    value, width = sums / count, stdtrit(REFITS, (1 + settings.confidence) / 2) * np.sqrt(variance) / count
    if np.isnan(record.outcome.signals[signal].figures.upper):
        width *= nan
    return RegionSpectrum(settings.energies.copy(), value, value - width, value + width, measured, count)


def _mean(part: Part, inside: Bools) -> tuple[Floats, Floats]:
    """The mean spectrum of these columns of the maps, and its variance."""
    fit = part.fit
    assert fit is not None
    survey, size = fit.survey, int(inside.sum())
    place = regressors(fit, np.flatnonzero(inside)).mean(axis=1)
    pixel = fit.levels * np.mean(fit.sizes[inside])
    found, counts, scatter = _residuals(fit, inside)
    # What the region's pixels have in common and the model lacks. Their readings may show it to be larger.
    common = pixel * (shared_error(fit, inside) + (not survey.keeps_readings) / size)
    weights = (counts > 0) * common / (scatter + common + (counts == 0)) ** 2
    common *= max((weights @ (found**2 - scatter) + 1) / (weights @ common + 1), 1)
    trust = (counts > 0) * common / (common + scatter + (counts == 0))
    unread = np.maximum(1 - counts / size, 0) * survey.inferred if survey.keeps_readings else 1.0
    mean = fit.curves @ place + found * (1 - unread * (1 - trust)) * survey.inferred

    rough = (np.mean((model_errors(part) @ place) ** 2, axis=0) + trust**2 * scatter) * unread**2
    variance = rough + common * (1 - trust) ** 2 * unread**2
    if survey.keeps_readings:  # The band holds a full scan's mean, and the sample's own.
        noise = fit.noise(1.0 * inside).sum(axis=0) * np.mean(fit.sizes[inside])
        variance += np.maximum(unread * pixel, noise) / size
    order = survey.settings.ascending
    mean[order] = _smoothed(survey.settings.energies[order], mean[order], rough[order])
    return mean, variance


def _residuals(fit: Fit, inside: Bools) -> tuple[Floats, Floats, Floats]:
    """At each energy: the mean residual of the region's readings, their number, and that mean's variance."""
    readings, size = fit.survey.readings, fit.levels.size
    use = np.flatnonzero(inside[readings.place] & fit.fitted)
    variances = fit.levels[readings.energy[use]]
    if fit.survey.settings.dwell:
        variances = variances + fit.visit_noise(fit.noise(1.0 * inside))[readings.visit[use]]
    weights = 1 / (variances * np.mean(fit.sizes[inside]))
    sums, totals, counts = (
        np.bincount(readings.energy[use], each, size) for each in (weights * fit.seen[use], weights, None)
    )
    scatter = np.divide(1, totals, out=np.zeros(size), where=counts > 0)
    return scatter * sums, 1.0 * counts, scatter


def _smoothed(energies: Floats, values: Floats, variances: Floats) -> Floats:
    """Take out the roughness that errors of these variances explain, and at most half of it.

    It is a Wiener filter, so a value moves by about its own error at most, and an image's stays as it is.
    """
    count = energies.size - _ORDER
    if count < 1 or not variances.any():
        return values
    near = np.lib.stride_tricks.sliding_window_view(np.arange(energies.size), _ORDER + 1)
    gaps = (energies[near][:, :, None] - energies[near][:, None, :]) / np.ptp(energies[near], axis=1)[
        :, None, None
    ]
    rows = 1 / np.prod(gaps + np.eye(_ORDER + 1), axis=2)
    rough, noise = np.sum(rows * values[near], axis=1), np.sum(rows**2 * variances[near], axis=1)
    noise = np.maximum(noise, 1e-9 * noise.mean())
    own = noise * np.maximum(gaussian_filter1d(rough**2 / noise, _STRETCH) - 1, 1)
    bands = np.zeros((_ORDER + 1, count))
    for lag in range(min(_ORDER + 1, count)):
        products = (rows * variances[near])[: count - lag, lag:] * rows[lag:, : _ORDER + 1 - lag]
        bands[lag, : count - lag] = products.sum(axis=1)
    bands[0] += own
    pulls = rows * solveh_banded(bands[:count], rough, lower=True)[:, None]
    return values - variances * np.bincount(near.ravel(), pulls.ravel())
