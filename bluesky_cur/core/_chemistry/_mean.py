"""The mean of a chemical map over some pixels."""

from math import nan

import numpy as np
from scipy.special import ndtr, stdtrit

from .._analysis import signal_of
from .._arrays import Bools, Floats
from .._record import Record
from ..targets import Measure, measure_of
from ._doubt import REFITS, model_errors, regressors, shared_error
from ._map import ChemicalMap

#: The pixels of a region on which the model's errors are tried.
_MOST_PIXELS = 256


def mean_of_map(record: Record, found: ChemicalMap, where: Bools, signal: int) -> Floats:
    """The mean over pixels that all have a value, and the two ends of its interval: (3, component).

    A calibration's error is left out, since it is the same in every scan of a series.
    """
    settings, count = record.settings, int(where.sum())
    values = found.value.reshape(-1, settings.n_pixels)
    mean = values[:, where.ravel()].mean(axis=1)
    if not found.bound > 0:
        return mean + np.array([[0], [found.bound], [found.bound]])
    measure = measure_of(found.target, settings.energies, settings.energies)
    # The pixels' intervals say where the map's error lies.
    errors = found._half_widths.reshape(values.shape)
    errors = errors / np.sqrt(np.mean(errors[np.isfinite(values + errors)] ** 2))
    # An estimate may come out far too low by chance, and the bound is too high on purpose.
    typical, variance = max(found.estimate, found.bound / 1.5), np.zeros(mean.size)
    for part in record.analysis.of(
        signal_of(found.target, settings.signals) if "signal" in found.target else signal
    ):
        maps = part.survey.maps
        if not (columns := np.flatnonzero(inside := where.ravel()[maps.pixels] & maps.valid)).size:
            continue
        if (fit := part.fit) is None:
            variance += 0.0 if part.survey.complete else nan
            continue
        some = regressors(fit, columns[:: 1 + columns.size // _MOST_PIXELS])
        ours, *others = (
            measure.combine(measure.functionals @ (fit.curves + error) @ some)
            for error in (0, *model_errors(part))
        )
        shared = np.mean(np.nan_to_num(others - ours).mean(axis=2) ** 2, axis=0)
        own = np.mean(errors[:, maps.pixels[columns]] ** 2, axis=1)
        slopes = measure.slopes(fit.curves @ some.mean(axis=1))
        assert part.change is not None
        shared += np.sum((slopes @ part.change.in_mean(inside / columns.size)) ** 2, axis=1)
        leaning = np.sum(slopes**2, axis=0) * fit.levels
        together = leaning @ shared_error(fit, inside) / (leaning.sum() or 1.0)
        own *= (1 / columns.size + together) * typical**2
        variance += (shared + own) * (columns.size / count) ** 2
    width = stdtrit(REFITS, (1 + settings.confidence) / 2) * np.sqrt(variance)
    width += np.abs(_clipped(measure, values[:, where.ravel()], found.estimate * errors[:, where.ravel()]))
    # A mean is no worse than its pixels are, though a bound from very few probes may suggest so.
    width = np.minimum(width, found._half_widths.reshape(values.shape)[:, where.ravel()].mean(axis=1))
    return np.clip([mean, mean - width, mean + width], *measure.limits)


def _clipped(measure: Measure, values: Floats, errors: Floats) -> Floats:
    """By how much errors move the mean of values that cannot pass a limit. That does not average out."""
    moved = np.zeros(len(values))
    for sign, limit in zip((1, -1), measure.limits, strict=True):
        if np.isfinite(limit):
            room = np.abs(values - limit) / np.maximum(errors, 1e-100)
            beyond = np.exp(-(room**2) / 2) / np.sqrt(2 * np.pi) - room * ndtr(-room)
            moved += sign * np.mean(errors * beyond, axis=1)
    return moved
