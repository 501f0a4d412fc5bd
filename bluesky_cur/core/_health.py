"""The health check: do readings repeated at the end agree with the first ones?"""

from dataclasses import dataclass
from math import ceil, nan, sqrt

import numpy as np
from scipy.special import chdtri

from ._ledger import Step
from ._noise import Noise
from ._request import Request
from ._settings import Settings
from ._survey import Survey

_ENERGIES = 3
_PIXELS = 16
#: The chance that noise alone passes for disagreement, and a margin for error in the noise's own estimate.
_FALSE_ALARM = 1e-4
_NOISE_MARGIN = 1.5


@dataclass(frozen=True)
class Health:
    """Root-mean-square differences between readings, relative to the readings."""

    disagreement: float
    #: What is left once noise is allowed for; zero unless noise cannot explain it.
    beyond_noise: float


def check_request(survey: Survey) -> Request:
    """Repeat crossings of the earliest images with the spectra that lie on the steepest slopes.

    The first image is the oldest reading, a slope shows drift best, and spectra took the most dose.
    """
    places = survey.spectra.places
    units, unit_of = np.unique(survey.units[places], return_inverse=True)
    slopes = np.bincount(unit_of, (survey.steepness / survey.sizes)[places])
    count = _n_units(survey.settings)
    order = survey.settings.sweep_order
    energies = order[np.isin(order, survey.energies[:_ENERGIES])]
    return Request("repeat", energies, repeats=np.sort(units[np.argsort(-slopes, kind="stable")[:count]]))


def compare(survey: Survey, step: Step, noise: Noise | None) -> Health:
    """Compare a finished repeat with the first readings. NaN if no reading could be compared."""
    spectra = survey.spectra
    _, ours, columns = np.intersect1d(
        step.pixels, survey.settings.pixels[spectra.places], return_indices=True
    )
    entries = np.ix_(step.request.energies, columns)
    first, again = spectra.values[entries], step.values[:, ours]
    read = ~np.isnan(again)
    if not read.any():
        return Health(nan, nan)
    squared = float(np.sum((again - first)[read] ** 2))
    if squared == 0:
        return Health(0.0, 0.0)
    scale = float(np.sum(first[read] ** 2 + again[read] ** 2)) / 2
    expected = allowed = 0.0
    if noise is not None and (total := noise.by_energy.sum()) > 0:
        # One reading says little of its own noise, so take its energy's level times its pixel's.
        levels = np.outer(noise.by_energy[step.request.energies], noise.by_spectrum[columns])
        variances = 2 * levels[read] / total
        if (expected := float(variances.sum())) > 0:
            freedom = 1 / np.sum((variances / expected) ** 2)
            allowed = _NOISE_MARGIN * expected * chdtri(freedom, _FALSE_ALARM) / freedom
    return Health(sqrt(squared / scale), sqrt((squared - expected) / scale) if squared > allowed else 0.0)


def most_exposures(settings: Settings) -> int:
    """The most that a check can cost, for which the budget must leave room."""
    return _ENERGIES * _n_units(settings) * settings.unit_width


def _n_units(settings: Settings) -> int:
    return ceil(min(_PIXELS, settings.pixels.size / 16) / settings.unit_width)
