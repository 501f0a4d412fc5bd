"""The published strategy, CURISS, with uniform probes. It is the baseline.

CURISS spends a budget that is fixed beforehand. With no threshold that budget is `max_fraction`. With
one, rounds of growing budget follow each other until the bound meets it.
"""

from dataclasses import replace

import numpy as np

from .._analysis import Part
from .._arrays import Ints
from .._report import Reason
from ..readings import Request, draw, image, inclusion_probabilities
from ._aims import aims_of
from ._curiss_selection import budget_split, energy_order, pivot_units
from ._requests import panel_units
from ._route import within_reach
from ._situation import Choice, Situation

_FIRST_BUDGET = 0.05
_GROWTH = 1.5
_PROBES = {"pixel": 30, "line": 2}


def choose(now: Situation) -> Choice:
    settings, parts = now.settings, now.analysis.parts
    if now.ledger.sweeps and (ending := _ending(now)) is not None:
        return ending
    n_energies, n_units = settings.energies.size, np.unique(settings.pixels // settings.unit_width).size
    n_probes = min(_PROBES[settings.unit], max(2, n_units // 8))
    # What the skeleton and the images may come to, once this round's probes are paid for.
    budget = (now.dose_left + now.ledger.dose) / settings.full_scan - n_probes / n_units
    if settings.conditions:
        budget = min(budget, _FIRST_BUDGET * _GROWTH**now.ledger.sweeps)
    n_images, n_skeleton = budget_split(budget, n_energies, n_units)

    order = energy_order(settings.references, n_energies, np.random.default_rng(settings.seed))
    order = np.array(list(dict.fromkeys([*settings.included, *order.tolist()])))
    imaged = [block.energy for block in now.ledger.standing("image")]
    if (wanted := np.setdiff1d(order[: max(n_images, len(settings.included))], imaged)).size:
        # All of a round's images are one step, since none depends on another. Crossings are read once.
        spared = panel_units(now, parts) if parts else wanted[:0]
        request = replace(image(*now.in_order(wanted)), spared=spared)
    else:
        request = _sweep(now, parts[0], n_skeleton, n_probes, n_units)
    affordable = (
        request.energies.size and (request.kind == "image" or request.units.size) and now.affords(request)
    )
    return Choice(request) if affordable else Choice(reason=now.exhausted(request))


def _ending(now: Situation) -> Choice | None:
    aims = [aim for aim in aims_of(now) if aim.part.probed]
    if not all(aim.part.has_signal for aim in aims):
        return Choice(reason=Reason.NO_SIGNAL)
    if not now.settings.conditions:
        return Choice()
    if aims and all(aim.met for aim in aims):
        return Choice(reason=Reason.THRESHOLD)
    for aim in aims:
        least, obstacle = within_reach(now, aim.part, aim.certificate)
        if least > aim.limit:
            return Choice(reason=obstacle, reachable={(aim.part.signal, aim.part.label, aim.name): least})
    return None


def _sweep(now: Situation, part: Part, n_skeleton: int, n_probes: int, n_units: int) -> Request:
    """Whole spectra: a skeleton by pivoting, and probes of which every unit is equally likely to be one."""
    settings, images, rng = now.settings, part.fit.images, now.rng()
    free: Ints = np.setdiff1d(images.pixels // settings.unit_width, panel_units(now, [part]))
    rows = np.zeros((settings.n_pixels, images.energies.size))
    rows[images.pixels] = images.values.T
    rows = rows.reshape(settings.n_pixels // settings.unit_width, -1)[free]
    energies = now.in_order(np.setdiff1d(settings.ascending, images.energies))
    affordable = int(now.dose_left / max(energies.size, 1) / settings.pixels.size * n_units) - n_probes
    count = min(
        n_skeleton - int(np.count_nonzero(part.fit.panel.draws < 0)), free.size - n_probes, affordable
    )
    skeleton = np.sort(free[pivot_units(rows, count, rng)]) if count > 0 else free[:0]
    others = np.setdiff1d(free, skeleton)
    chances = inclusion_probabilities(np.ones(others.size), n_probes)
    drawn = draw(chances, rng)
    return Request("sweep", energies, skeleton, others[drawn], chances[drawn])
