"""The mean of a chemical map over some pixels."""

import numpy as np
from scipy.special import ndtr

from ..core._analysis import signal_of
from ..core._arrays import Bools, Floats
from ..core._chemistry import ChemicalMap, half_width, mean_error
from ..core._goal import RatioGoal, map_goal
from ..core._record import Record
from ..core.targets import measure_of


def mean_of_map(record: Record, found: ChemicalMap, where: Bools, signal: int) -> Floats:
    """The mean over pixels that all have a value, its interval's ends, and what the references add to each.

    It is (4, component). The references' error is kept apart, since it is the same in every scan of a series.
    """
    settings, where = record.settings, where.ravel()
    mean, variance = found.value.reshape(-1, where.size)[:, where].mean(axis=1), 0.0
    if not found.bound > 0:
        return np.vstack([mean + np.array([[0], [found.bound], [found.bound]]), mean * 0 + found.bound])
    shared = np.zeros(mean.size)
    measure = measure_of(found.target, settings.energies, settings.energies)
    signal = signal_of(found.target, settings.signals) if "signal" in found.target else signal
    for part in record.analysis.of(signal):
        goal = map_goal(part.fit.model, measure)
        # An error d(p) in each spectrum moves the mean by the sum of weights[p] * slopes @ d(p).
        weights = np.sqrt(goal.weights * goal.size * goal.components) * where[goal.model.pixels] / where.sum()
        if not (total := weights.sum()):
            continue
        shared += goal.of_references(settings.confidence) @ where[goal.model.pixels] / where.sum()
        shares, slopes = weights / total, goal.slopes[: goal.components]
        if isinstance(goal, RatioGoal):
            slopes = measure.numerators - np.outer(goal.values @ shares, measure.functionals[-1])
        # The map is not corrected, so the correction is a part of its error.
        factor = np.column_stack(mean_error(part, shares))
        variance += total**2 * np.sum((slopes @ factor) ** 2, axis=1)
    width = half_width(variance, settings.confidence)
    if found.names:
        width += np.abs(_clipped(found, where))
    return np.vstack([np.clip([mean, mean - width, mean + width], *measure.limits), shared])


def _clipped(fractions: ChemicalMap, where: Bools) -> Floats:
    """By how much errors move the mean of values that cannot pass 0 or 1. That does not average out."""
    widths = np.fmax(fractions.upper - fractions.value, fractions.value - fractions.lower)
    errors = np.maximum(fractions.estimate * widths / np.sqrt(np.nanmean(widths**2)), 1e-100)
    # The mean excess of a normal error over z standard deviations is pdf(z) - z * (1 - cdf(z)).
    z = np.array([fractions.value, 1 - fractions.value]) / errors
    raised, lowered = errors * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
    return (raised - lowered).reshape(-1, where.size)[:, where].mean(axis=1)
