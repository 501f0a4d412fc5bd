"""The published strategy, CURISS, with uniform probes. It is the baseline.

CURISS spends a budget that is fixed beforehand. With no threshold that budget is `max_fraction`. With
one, rounds of growing budget follow each other until the bound meets it.
"""

import numpy as np

from . import _units
from ._choice import Choice, Situation, image
from ._curiss_selection import budget_split, energy_order, pivot_units
from ._health import most_exposures

_FIRST_BUDGET = 0.05
_GROWTH = 1.5
_PROBES = {"pixel": 30, "line": 2}


def choose(now: Situation) -> Choice:
    survey, assessment = now.survey, now.assessment
    settings, threshold = survey.settings, survey.settings.threshold
    if assessment is not None and threshold is not None:
        if assessment.upper <= threshold:
            return Choice(reason="threshold")
        if threshold < now.noise_floor:
            return Choice(reason="noise_floor")
    if threshold is None and survey.n_sweeps:
        return Choice()

    n_energies, free = settings.energies.size, _units.free_units(survey)
    n_units = np.unique(survey.units).size
    n_probes = min(_PROBES[settings.unit], max(2, n_units // 8))
    n_known = n_units - free.size
    # What the skeleton and the images may come to, once this round's probes are paid for.
    budget = (settings.budget - most_exposures(settings)) / settings.full_scan - n_probes / n_units
    if threshold is not None:
        budget = min(budget, _FIRST_BUDGET * _GROWTH**survey.n_sweeps)
    try:
        n_images, n_skeleton = budget_split(budget, n_energies, n_units)
    except ValueError:  # too small a budget for the published split
        n_images, n_skeleton = 1, 1

    if survey.energies.size < n_images:
        order = energy_order(settings.references, n_energies, np.random.default_rng(settings.seed))
        return Choice((image(order[~np.isin(order, survey.energies)][0]),))
    rows = np.zeros((settings.n_pixels, survey.energies.size))
    rows[settings.pixels[survey.valid]] = survey.at(np.flatnonzero(survey.valid)).T
    rows = rows.reshape(settings.n_pixels // settings.unit_width, -1)[free]
    count = min(max(n_skeleton - n_known, 0), free.size)
    skeleton = np.sort(free[pivot_units(rows, count, now.rng)]) if count else free[:0]
    # Every unit is equally likely, however much of it the mask leaves.
    sizes = 1 / np.maximum(np.bincount(survey.units, survey.predicted), 1)[survey.units]
    return Choice((_units.sweep(survey, skeleton, n_probes, sizes, now.rng),))
