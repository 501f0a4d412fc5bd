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
    readings, maps = fit.survey.readings, fit.survey.maps
    use, valid = np.flatnonzero(fit.fitted), np.flatnonzero(maps.valid)
    found = _heights(fit, readings.energy[use], readings.place[use], readings.values[fit.signal, use])
    found *= _beyond_noise(fit, found, readings.energy[use], readings.visit_dwell[readings.visit[use]])
    # Readings were drawn in proportion to their pixels' sizes. Images may have been taken for their flashes.
    squared, energies = np.mean(found**2 / fit.sizes[readings.place[use]]), [readings.energy[use][found > 0]]
    imaged = []
    for energy, image, stack in zip(
        maps.energies, maps.values[maps.rows(fit.signal)], maps.stacks, strict=True
    ):
        found = _heights(fit, np.full(valid.size, energy), valid, image[valid])
        found *= _beyond_noise(fit, found, energy, sum(block.dwell for block in stack))
        imaged.append(np.mean(found**2))
        energies.append(np.full(np.count_nonzero(found), energy))
    error = float(squared or np.mean(imaged)) * valid.size * len(fit.curves)
    return Flashes(np.concatenate(energies), use.size + valid.size * len(imaged), error)


def _beyond_noise(fit: Fit, heights: Floats, energy: Ints, dwell: Floats | float) -> Bools:
    noise = fit.survey.noises[fit.signal]
    return heights**2 > TUNING.spike * noise.variance(
        heights + np.abs(fit.mean_spectrum[energy]), energy, dwell
    )


def _heights(fit: Fit, energy: Ints, place: Ints, values: Floats) -> Floats:
    """How far entries stand above those at both neighbouring energies, or zero if that is ordinary."""
    survey, readings, mean = fit.survey, fit.survey.readings, fit.mean_spectrum
    order = survey.settings.ascending
    sides = np.pad(order, 1, mode="reflect")[np.argsort(order)[energy] + np.array([[0], [2]])]
    maps = np.vstack(
        [survey.maps.values[np.ix_(survey.maps.regressors(fit.signal), place)], np.ones(place.size)]
    )
    beside = np.einsum("sij,ji->si", fit.curves[sides], maps)
    # The model passes a flash in an image on to other energies, so whole spectra speak for themselves.
    column = np.full(survey.maps.pixels.size, -1)
    column[readings.place[readings.columns[0]]] = np.arange(readings.columns[0].size)
    spectra = np.pad(readings.spectra(readings.values[fit.signal]), [(0, 0), (0, 1)], constant_values=np.nan)
    beside = np.where(np.isnan(read := spectra[sides, column[place]]), beside, read)
    top = np.maximum(np.abs(fit.curves[np.abs(mean).argmax()] @ maps), np.abs(mean).max())
    # A peak that all the sample has may be higher at one pixel.
    usual = np.maximum(mean[energy] - mean[sides].min(axis=0), 0) / (np.abs(mean).max() or 1.0)
    heights = values - beside.max(axis=0)
    return np.where(heights > (TUNING.flash + 3 * usual) * top, heights, 0.0)
