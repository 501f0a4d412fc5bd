"""The adaptive strategy: scout, sweep, then whichever of image and sweep gains more."""

from dataclasses import dataclass
from math import nan

import numpy as np

from . import _units
from ._assessment import Assessment
from ._energies import next_energies, scouts
from ._forecast import FEWEST_IMAGES, Forecast
from ._request import Request
from ._survey import Survey

#: A scan has converged when its error is within this factor of the noise floor, or at rounding level.
_NEAR_FLOOR = 1.2
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Situation:
    """What a strategy decides from."""

    survey: Survey
    assessment: Assessment | None
    noise_floor: float
    #: Exposures that may still be planned, and the cost so far in the units of `Route.cost`.
    room: int
    spent: float
    rng: np.random.Generator


@dataclass(frozen=True)
class Choice:
    """Requests in order of preference, or the reason to stop if none is affordable; and what lies ahead."""

    requests: tuple[Request, ...] = ()
    reason: str = "budget"
    images: float = nan
    exposures: float = nan
    cost: float = nan
    n_unlike: int = 0


def image(energy: int) -> Request:
    return Request("image", np.array([energy], np.intp))


def choose(now: Situation) -> Choice:
    survey, assessment = now.survey, now.assessment
    if assessment is None:
        return _without_estimate(now)
    threshold = survey.settings.threshold
    forecast = Forecast(assessment, now.room)
    within_reach = threshold is not None and not threshold < min(now.noise_floor, assessment.upper)
    if threshold is not None and within_reach:
        route, reason = forecast.to_threshold(threshold), "threshold"
    else:
        route = forecast.while_it_pays(now.spent, np.fmax(_NEAR_FLOOR * now.noise_floor, _ROUNDING))
        reason = "converged" if threshold is None else "noise_floor"
    if route is None:
        return Choice(
            reason="noise_floor" if reason == "noise_floor" else "budget", n_unlike=forecast.n_unlike
        )
    if not route.cost:
        return Choice(reason=reason, images=0, exposures=0, cost=0)

    requests = [image(energy) for energy in route.energies[:1]]
    # A sweep is placed better after a few images, and later images are chosen better after the sweep.
    if route.sweeps and (survey.energies.size >= FEWEST_IMAGES or not requests):
        sizes = survey.sizes + np.minimum(assessment.novelty.distances, 4 * survey.sizes)
        requests.insert(0, _units.sweep(survey, route.skeleton, route.n_probes, sizes, now.rng))
    if not route.energies:  # in case the sweep, as drawn, costs more than the budget has left
        requests.append(image(next(next_energies(survey))))
    if reason == "threshold" and not route.upper <= (threshold or 0):
        return Choice(tuple(requests), n_unlike=forecast.n_unlike)  # no end is in sight to forecast
    return Choice(
        tuple(requests), "budget", len(route.energies), route.exposures, route.cost, forecast.n_unlike
    )


def _without_estimate(now: Situation) -> Choice:
    """Scout, then sweep with as many units as the budget allows. With no room for that, take images."""
    survey = now.survey
    if not survey.n_sweeps:
        affordable = max(1, (now.room + survey.energies.size * survey.valid.size) // (3 * survey.valid.size))
        for energy in scouts(survey.settings)[:affordable]:
            if energy not in survey.energies:
                return Choice((image(energy),))
    fallback = image(next(next_energies(survey)))
    n_skeleton, n_probes = _units.first_counts(survey)
    if survey.spectra.places.size:
        n_skeleton = 0
    n_free, n_pixels = _units.free_units(survey).size, int(survey.predicted.sum())
    unit_cost = n_pixels / n_free * (survey.settings.energies.size - survey.energies.size)
    for_images = max(FEWEST_IMAGES - survey.energies.size, 0) * n_pixels
    most = int(max(now.room - for_images, now.room / 2) / unit_cost)
    most = min(max(most, min(3, int(now.room / unit_cost))), n_free - 1)
    if most < n_skeleton + n_probes:
        n_skeleton = min(n_skeleton, max(1, most * 2 // 5))
        n_probes = most - n_skeleton
    if n_probes < 2:
        n_skeleton, n_probes = (0 if survey.spectra.places.size else most), 0
    if n_skeleton + n_probes <= 0:
        return Choice((fallback,))
    skeleton = _units.first_skeleton(survey, n_skeleton, now.rng) if n_skeleton else np.empty(0, np.intp)
    # The richest units cost more than the average when a mask cuts lines, so offer smaller sweeps too.
    counts = dict.fromkeys([n_probes, min(n_probes, 2)])
    return Choice(
        (*(_units.sweep(survey, skeleton, count, survey.sizes, now.rng) for count in counts), fallback)
    )
