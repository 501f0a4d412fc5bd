"""Chemical maps and the spectra of regions, from a record."""

from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.special import stdtrit

from . import _summary
from ._analysis import signal_of
from ._arrays import Bools, Floats
from ._outcome import Figures, MapOutcome
from ._record import Record
from .certificate import excess, presence
from .measurements import Role
from .model import Fit
from .targets import LABELS, Measure, Spec, checked_target, measure_of

_IGNORED = ("name", "tolerance", *LABELS)


@dataclass(frozen=True, eq=False)
class ChemicalMap:
    """A map of one target, and how wrong it may be.

    Errors are against the same map from a full scan or, if the scan chose its dwell, of the sample
    without noise.

    Attributes
    ----------
    value, lower, upper : numpy.ndarray
        The map, and each pixel's two-sided interval at `confidence`: (y, x), or (reference, y, x) for
        fractions. NaN where there is too little of the element.
    estimate, bound : float
        The map's root-mean-square error, and a one-sided bound on it. NaN if there are too few whole
        probes where the element is, or the scan withheld its bound.
    noise_floor : float
        The error that noise gives a full scan's own map.
    amount : numpy.ndarray
        How much of the element each pixel holds, (y, x), in the cube's units.
    target : dict
        The target, with the windows that were used.
    confidence : float
    """

    value: Floats
    lower: Floats
    upper: Floats
    estimate: float
    bound: float
    noise_floor: float
    amount: Floats
    target: dict[str, Any]
    confidence: float


@dataclass(frozen=True, eq=False)
class RegionSpectrum:
    """The mean spectrum of some pixels, with a two-sided band at each energy.

    `measured` counts the pixels among them whose whole spectrum was measured. With none, the spectrum is the
    model's, which pulls an unusual grain toward the rest; the band allows for that as far as the images show.
    """

    energies: Floats
    value: Floats
    lower: Floats
    upper: Floats
    measured: int


def chemical_map(record: Record, given: Any, signal: int = 0) -> ChemicalMap:
    settings = record.settings
    named = {spec["name"]: spec for spec in settings.targets or ()}
    if given is None and not named:
        raise ValueError("This scan had no target. Give one, such as {'kind': 'edge'}.")
    given = (
        next(iter(named.values()))
        if given is None
        else named.get(given, given)
        if isinstance(given, str)
        else given
    )
    spec = checked_target(given, settings.energies, settings.signals, settings.references)
    signal = signal_of(spec, settings.signals) if "signal" in spec else signal
    cube, models = record.cubes[signal], record.outcome.signals[signal].models
    if not cube.maps:
        raise ValueError("The scan has no finished image yet, so there is nothing to map.")
    total = sum(
        maps.values.sum(axis=1) @ models[label].coefficients + maps.valid.sum() * models[label].offset
        for label, maps in cube.maps.items()
    )
    mean = np.asarray(total) / max(sum(maps.valid.sum() for maps in cube.maps.values()), 1)
    found = _stored(record, spec, signal) or _assessed(
        record, measure_of(spec, settings.energies, mean), signal
    )
    amount, value = np.full(settings.n_pixels, nan), None
    for label, maps in cube.maps.items():
        # A stored target gives its windows. Its function, if it has one, is only a name.
        measure = measure_of(
            {**(found.specs.get(label, {}) if found else {}), **spec}, settings.energies, mean
        )
        for part, linear in cube.linear(measure.functionals, maps.pixels):
            values, pixels = measure.combine(linear), maps.pixels[part]
            value = np.full((len(values), settings.n_pixels), nan) if value is None else value
            value[:, pixels], amount[pixels] = values, measure.amount(linear)
        assert value is not None
        value[:, maps.pixels[~presence(amount[maps.pixels], spec)]] = nan
    assert value is not None
    complete = record.outcome.signals[signal].figures.upper == 0
    figures = found.figures if found else Figures(0.0, 0.0, 0.0) if complete else Figures()
    widths = found.half_widths.values if found else 0.0 if complete else nan
    shape = (len(value), *settings.shape) if measure.layered else settings.shape
    value, lower, upper = (
        np.clip(each, *measure.limits).reshape(shape) for each in (value, value - widths, value + widths)
    )
    errors = figures.estimate, figures.upper, figures.noise_floor
    return ChemicalMap(
        value, lower, upper, *errors, amount.reshape(settings.shape), measure.spec, settings.confidence
    )


def _stored(record: Record, spec: Spec, signal: int) -> MapOutcome | None:
    """What the scan itself certified, if this is one of its targets."""

    def essence(each: Spec) -> dict[str, Any]:
        return {key: value for key, value in each.items() if key not in (*_IGNORED, "signal")}

    for ours in record.settings.targets or ():
        same = essence(ours) == essence(spec) and signal_of(ours, record.settings.signals) == signal
        if same and ours["name"] in record.outcome.maps:
            return record.outcome.maps[ours["name"]]
    return None


def _assessed(record: Record, measure: Measure, signal: int) -> MapOutcome | None:
    if record.outcome.signals[signal].figures.upper == 0:
        return None
    parts, risk = record.analysis.of(signal), (1 - record.settings.confidence) / len(record.settings.regions)
    found = [(part, part.certify(measure, risk)) for part in parts if part.scored]
    return _summary.map_outcome(found, withheld=record.withheld) if found else None


def region_spectrum(record: Record, where: Bools, signal: int) -> RegionSpectrum:
    """The model's mean over the region, corrected by the residuals that were measured inside it."""
    settings = record.settings
    sums, variance, count, measured = np.zeros(settings.energies.size), np.zeros(settings.energies.size), 0, 0
    freedom = 30.0
    for part in record.analysis.of(signal):
        maps = part.survey.maps
        inside = where.ravel()[maps.pixels] & maps.valid
        if not (size := int(inside.sum())):
            continue
        count += size
        sums += maps.values @ inside @ part.model.coefficients + size * part.model.offset
        if part.fit is None:
            variance += 0.0 if part.survey.complete else nan
            continue
        correction, spread, spectra = _correction(part.fit, inside)
        wander = part.health.gain_variance if part.health else 0.0
        sums, measured = sums + size * correction, measured + spectra
        variance += size**2 * spread + wander * sums**2
    if not count:
        raise ValueError("The region holds no pixel that the scan has a value for.")
    width = (
        stdtrit(freedom, (1 + settings.confidence) / 2)
        * np.sqrt(variance)
        / count
        * (nan if record.withheld else 1)
    )
    return RegionSpectrum(
        settings.energies.copy(), sums / count, sums / count - width, sums / count + width, measured
    )


def _correction(fit: Fit, inside: Bools) -> tuple[Floats, Floats, int]:
    """The mean residual over a region at each energy, its variance, and the whole spectra behind it.

    The pixels of a grain share their error, so it does not average out until they are measured.
    """
    readings, n_energies = fit.survey.readings, fit.levels.size
    use = inside[readings.place] & readings.good[fit.signal] & (readings.role != Role.REPEAT)
    energy, residuals = readings.energy[use], fit.seen[use]
    weights = 1 / readings.probability[use].clip(np.median(readings.probability[use]) if use.any() else 1)
    weights = np.where(readings.role[use] == Role.SKELETON, np.median(weights) if use.any() else 1, weights)
    # Where all of a region was read, each pixel counts alike.
    weights[np.bincount(energy, minlength=n_energies)[energy] >= inside.sum()] = 1
    totals, counts = np.bincount(energy, weights, n_energies), np.bincount(energy, minlength=n_energies)
    mean = np.bincount(energy, weights * residuals, n_energies) / np.maximum(totals, 1e-300)
    ordinary, size = fit.levels * np.mean(fit.sizes[inside]), int(inside.sum())
    # An unusual pixel is worse by its distance, and by as much as the model has it differ from the rest.
    usual, model, order = fit.mean_spectrum, fit.model, fit.survey.settings.ascending
    spectrum = fit.survey.maps.values @ inside / size @ model.coefficients + model.offset
    apart = spectrum - usual * (spectrum @ usual) / (usual @ usual or 1.0)
    apart = gaussian_filter1d(apart[order] ** 2, 2.0)[np.argsort(order)]
    noise = np.minimum(ordinary, median_filter(ordinary[order], 15, mode="nearest")[np.argsort(order)])
    distance = np.mean(fit.distances[inside])
    unseen = (
        ordinary * (1 + distance + 2 * np.mean(excess(fit)[inside])) / 2 + apart * min(distance / 3, 1) ** 2
    )
    scatter = np.bincount(energy, (residuals - mean[energy]) ** 2, n_energies)
    own = (scatter + 2 * np.maximum(unseen, ordinary)) / (np.maximum(counts - 1, 0) + 2)
    effective = totals**2 / np.maximum(np.bincount(energy, weights**2, n_energies), 1e-300)
    variance = own / np.maximum(effective, 1) * np.maximum(1 - counts / size, 0) + noise / size
    # Where an image was taken, the mean is measured, and only its noise is left.
    imaged = fit.survey.maps.energies
    mean[imaged], variance[imaged] = 0, noise[imaged] / size
    return mean, variance, int(np.count_nonzero(inside & fit.survey.sampled))
