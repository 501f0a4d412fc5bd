"""Readings that stand far above their spectrum at one energy alone, as when a crystal diffracts."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..model import Fit


@dataclass(frozen=True)
class Flashes:
    #: The energy of each, and how many entries were read.
    energies: Ints
    among: int
    #: The cube's squared error, if they are as common where nothing was read.
    error: float


def flashes(fit: Fit) -> Flashes:
    """A spike of the detector's own is not among them: it was gone at its second look."""
    survey, readings, maps = fit.survey, fit.survey.readings, fit.survey.maps
    use, valid, rows = np.flatnonzero(fit.fitted), np.flatnonzero(maps.valid), maps.regressors(fit.signal)
    energy, place = readings.energy[use], readings.place[use]
    found = _heights(
        fit, energy, place, readings.pixel[use], readings.maps(use, rows), readings.values[fit.signal, use]
    )
    found *= _beyond_noise(
        fit, found, readings.values[fit.signal, use], energy, readings.visit_dwell[readings.visit[use]]
    )
    found *= np.abs(readings.spread[fit.signal, use]) < found / 3  # An entry read twice must flash twice.
    # Readings were drawn in proportion to their pixels' sizes. Images may have been taken for their flashes.
    squared, energies, imaged = np.mean(found**2 / fit.sizes[place]), [energy[found > 0]], []
    values, pixels = (
        maps.values[np.ix_(rows, valid)],
        maps.pixels[valid] - survey.registered * survey.settings.n_pixels,
    )
    for at, image, stack in zip(maps.energies, values, maps.stacks, strict=False):
        found = _heights(fit, at[None], valid, pixels, values, image)
        found *= _beyond_noise(fit, found, image, at, sum(block.dwell for block in stack))
        imaged.append(np.mean(found**2))
        energies.append(np.full(np.count_nonzero(found), at))
    error = float(squared or np.mean(imaged)) * valid.size * len(fit.curves)
    return Flashes(np.concatenate(energies), use.size + valid.size * len(imaged), error)


def _beyond_noise(fit: Fit, heights: Floats, values: Floats, energy: Ints, dwell: Floats | float) -> Bools:
    return heights**2 > TUNING.spike * fit.survey.noises[fit.signal].variance(values, energy, dwell)


def _heights(fit: Fit, energy: Ints, place: Ints, pixel: Ints, maps: Floats, values: Floats) -> Floats:
    """How far entries stand above those at both neighbouring energies, or zero if that is ordinary."""
    survey, readings, mean = fit.survey, fit.survey.readings, fit.mean_spectrum
    order, peak = survey.settings.ascending, np.abs(mean).argmax()
    sides = np.pad(order, 1, mode="reflect")[np.argsort(order)[energy] + np.array([[0], [2]])]
    beside = np.einsum("s...j,j...->s...", fit.curves[sides, :-1], maps) + fit.curves[sides, -1]
    # The model passes a flash in an image on to other energies, so whole spectra speak for themselves.
    whole = np.append(readings.pixel[readings.columns[0]], survey.settings.n_pixels)
    column = np.searchsorted(whole, pixel)
    residuals = np.pad(np.nan_to_num(readings.spectra(fit.seen)), [(0, 0), (0, 1)])
    beside += residuals[sides, column] * (whole[column] == pixel)
    image = fit.predicted(slice(None), np.arange(mean.size)[None] == peak)[0]
    top = np.maximum(np.abs(image[place]), np.abs(mean[peak]))
    # A peak that all the sample has may be higher at one pixel, and a moving sample may be a pixel off.
    usual = np.maximum(mean[energy] - mean[sides].min(axis=0), 0) / (np.abs(mean[peak]) or 1.0)
    moved = np.sqrt(survey.steepness(image)[place]) if survey.registered else 0.0
    heights = values - beside.max(axis=0)
    return np.where(heights > (TUNING.flash + 3 * usual) * top + moved, heights, 0.0)
