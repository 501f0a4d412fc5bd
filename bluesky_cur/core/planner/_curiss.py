"""The published strategy, CURISS, with uniform probes. It is the baseline.

CURISS spends a budget that is fixed beforehand. With no threshold that budget is `max_fraction`. With
one, rounds of growing budget follow each other until the bound meets it.
"""

import numpy as np

from .._report import Reason
from ..measurements import image
from ._curiss_selection import budget_split, energy_order, pivot_units
from ._goals import goals
from ._situation import Choice, Situation
from ._sweeps import Design

_FIRST_BUDGET = 0.05
_GROWTH = 1.5
_PROBES = {"pixel": 30, "line": 2}


def choose(now: Situation) -> Choice:
    settings, (survey,) = now.settings, now.analysis.surveys.values()
    maps, found = survey.maps, goals(now.analysis)
    limited = any(part.threshold is not None for part in now.analysis.parts)
    if now.ledger.sweeps:
        if not found and any(part.cube for part in now.analysis.parts):
            return Choice(reason=Reason.NO_SIGNAL)
        if not limited:
            return Choice()
        if any(goal.hopeless for goal in found):
            return Choice(reason=Reason.NOISE_FLOOR)
        if found and all(goal.met for goal in found):
            return Choice(reason=Reason.THRESHOLD)

    n_energies, units = settings.energies.size, maps.pixels // settings.unit_width
    free, n_units = np.unique(units[maps.valid & ~survey.sampled]), np.unique(units).size
    n_probes = min(_PROBES[settings.unit], max(2, n_units // 8))
    # What the skeleton and the images may come to, once this round's probes are paid for.
    budget = (now.room + now.ledger.dose) / settings.full_scan - n_probes / n_units
    if limited:
        budget = min(budget, _FIRST_BUDGET * _GROWTH**now.ledger.sweeps)
    try:
        n_images, n_skeleton = budget_split(budget, n_energies, n_units)
    except ValueError:  # too small a budget for the published split
        n_images, n_skeleton = 1, 1

    order = energy_order(settings.references, n_energies, np.random.default_rng(settings.seed))
    order = np.array(list(dict.fromkeys([*settings.included, *order.tolist()])))
    if wanted := np.setdiff1d(order[: max(n_images, len(settings.included))], maps.energies).tolist():
        # All of a round's images are one step, since none depends on another.
        request = image(*settings.sweep_order[np.isin(settings.sweep_order, wanted)].tolist())
        return Choice(request) if now.affords(request) else Choice(reason=now.exhausted(request))

    rows = np.zeros((settings.n_pixels, maps.energies.size))
    rows[maps.pixels] = maps.values[maps.rows(0)].T
    rows = rows.reshape(settings.n_pixels // settings.unit_width, -1)[free]
    # Crossings are measured twice here, so the last of the skeleton may not be affordable.
    affordable = int(now.room * n_units / settings.full_scan) - n_probes
    count, rng = min(max(n_skeleton - (n_units - free.size), 0), free.size, max(affordable, 0)), now.rng()
    skeleton = np.sort(free[pivot_units(rows, count, rng)]) if count else free[:0]
    # Every unit is equally likely, however much of it the mask leaves.
    sizes = 1 / np.maximum(np.bincount(units, maps.valid), 1)[units]
    every, whole = np.ones(n_energies), np.array([n_probes // 3])
    design = Design([survey], every, every, whole, 1.0 * (n_probes - whole), skeleton)
    request = design.request(lambda _: (sizes, sizes), rng)
    return Choice(request) if now.affords(request) else Choice(reason=now.exhausted(request))
