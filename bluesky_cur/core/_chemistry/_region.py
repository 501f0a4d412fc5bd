"""The mean spectrum of some pixels."""

from dataclasses import dataclass
from math import nan

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax, stdtrit

from .._analysis import Part
from .._arrays import Bools, Floats
from .._record import Record
from ..model import Fit
from ._doubt import REFITS, dilution, missed, model_errors, regressors, shared_error

#: Smoothing penalises divided differences of this order.
_ORDER = 3
#: The energies over which the spectrum's own roughness is judged: the width of a Gaussian.
_STRETCH = 1.5
#: The odds that one ordinary pixel is of a foreign species, and the squared errors that it may then have, as
#: shares of the squared differences between spectra.
_ODDS, _STRENGTHS = 0.2, (0.03, 0.1, 0.3, 1.0)
_MOST_PIXELS = 1000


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
    assert fit and part.change and part.health
    survey, size = fit.survey, int(inside.sum())
    place = regressors(fit, np.flatnonzero(inside)).mean(axis=1)
    pixel = fit.levels * np.mean(fit.sizes[inside])
    counts, plain, found, scatter = _residuals(fit, inside, part.health.rejected)
    # What the region's pixels have in common and the model lacks. Their readings may show it to be larger.
    usual = pixel * (shared_error(fit, inside) + (not survey.keeps_readings) / size)
    diluted = dilution(fit, place) ** 2
    chance, foreign = _foreign(fit, inside, fit.curves @ place, found, scatter + usual + diluted)
    common = usual + diluted + chance * foreign
    weights, excess = common / (scatter + common) ** 2, found**2 - np.nan_to_num(scatter, posinf=0)
    common *= max((weights @ excess + 1) / (weights @ common + 1), 1)
    # The band allows for all that may be there. The value moves only for what is likely to be.
    likely = diluted + np.array([0 * foreign, foreign])
    trust = [1 - chance, chance] @ (likely / (likely + scatter))
    unread = np.maximum(1 - counts / size, 0) * survey.inferred if survey.keeps_readings else 1.0
    mean = fit.curves @ place + (plain * (1 - unread) + unread * trust * found) * survey.inferred

    rough = np.mean((model_errors(part) @ place) ** 2, axis=0) + trust**2 * np.nan_to_num(scatter, posinf=0)
    rough *= unread**2
    variance = rough + common * (1 - trust) ** 2 * unread**2
    # Damage and slow change move all of the region alike, read or not.
    variance += np.sum(part.change.in_mean(inside / size) ** 2, axis=1)
    if survey.keeps_readings:  # The band holds a full scan's mean, and the sample's own.
        noise = fit.noise(1.0 * inside).sum(axis=0) * np.mean(fit.sizes[inside])
        variance += np.maximum(unread * pixel, noise) / size
    order = survey.settings.ascending
    mean[order] = _smoothed(survey.settings.energies[order], mean[order], rough[order])
    return mean, variance


def _residuals(fit: Fit, inside: Bools, rejected: list[int]) -> tuple[Floats, Floats, Floats, Floats]:
    """At each energy: the region's readings, their mean residual, and the whole region's with its variance.

    A bright pixel has more of what the model lacks. With no reading, the variance is infinite.
    """
    readings, size = fit.survey.readings, fit.levels.size
    use = np.flatnonzero(inside[readings.place] & fit.fitted)
    if fit.survey.keeps_readings:  # As in the cube: each entry's first reading, be it that of a check.
        stands = np.array([block.step not in rejected for block in readings.blocks])[readings.visit]
        use = np.flatnonzero(inside[readings.place] & readings.good[fit.signal] & stands)
        use = use[np.unique([readings.energy[use], readings.place[use]], axis=1, return_index=True)[1]]
    variances, typical = fit.levels[readings.energy[use]], np.mean(fit.sizes[inside])
    if fit.survey.settings.dwell:
        variances = variances + fit.visit_noise(fit.noise(1.0 * inside))[readings.visit[use]]
    weights, seen = 1 / (variances * typical), fit.seen[use]
    counts, plain, sums, totals = (
        np.bincount(readings.energy[use], each, size)
        for each in (None, seen, weights * seen, weights * fit.sizes[readings.place[use]] / typical)
    )
    scatter = np.divide(1, totals, out=np.full(size, np.inf), where=counts > 0)
    # The readings of one line share what the model lacks there, which the region's other lines may not.
    units = readings.pixel[use] // fit.survey.settings.unit_width
    apart = np.bincount(np.unique([readings.energy[use], units], axis=1)[0], minlength=size)
    scatter += missed(fit) * fit.levels * typical * (1 / np.maximum(apart, 1) - 1 / np.maximum(counts, 1))
    return 1.0 * counts, plain / np.maximum(counts, 1), sums / np.where(counts > 0, totals, 1), scatter


def _foreign(
    fit: Fit, inside: Bools, spectrum: Floats, found: Floats, variances: Floats
) -> tuple[float, Floats]:
    """The chance that the region is a species which the model does not know, and its squared error if so.

    The model would then be wrong where spectra differ in shape, by about as much as they differ. The
    residuals `found`, which would otherwise have these `variances`, say how likely that is.
    """
    usual, order, valid = fit.mean_spectrum, fit.survey.settings.ascending, fit.survey.maps.valid
    some = np.flatnonzero(valid)[:: 1 + int(valid.sum()) // _MOST_PIXELS]
    spectra = np.column_stack([spectrum, fit.predicted(some)])
    apart = (spectra - np.outer(usual, usual @ spectra) / (usual @ usual or 1.0)) ** 2
    brightness = np.mean(fit.sizes[inside]) / np.mean(fit.sizes[some])
    shape = apart[:, 0] + apart[:, 1:].mean(axis=1) * brightness**2
    shape = gaussian_filter1d(shape[order], _STRETCH)[np.argsort(order)] * fit.survey.inferred
    read = np.isfinite(variances)
    totals = variances[read] + np.outer([0, *_STRENGTHS], shape[read])
    evidence = -np.sum(np.log(totals) + found[read] ** 2 / totals, axis=1) / 2
    odds = _ODDS * max(float(fit.distances[inside].mean()), 1) ** 2 / inside.sum() / len(_STRENGTHS)
    chance = 1 - softmax(evidence + np.log([1, *[odds] * len(_STRENGTHS)]))[0]
    return float(chance), softmax(evidence[1:]) @ _STRENGTHS * shape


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
