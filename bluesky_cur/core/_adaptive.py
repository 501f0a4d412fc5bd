"""The adaptive strategy: scout, sweep, then whichever of image and sweep gains more."""

import numpy as np

from . import _units
from ._choice import Choice, Situation, image
from ._energies import next_energies, scouts
from ._forecast import FEWEST_IMAGES, ROUNDING, Forecast
from ._novelty import draw_sizes, oddness

#: Within this factor of the noise floor, more beam mostly buys noise.
_NEAR_FLOOR = 1.2


def choose(now: Situation) -> Choice:
    survey, assessment = now.survey, now.assessment
    if assessment is None:
        return _without_estimate(now)
    threshold = survey.settings.threshold
    hopeless = threshold is not None and threshold < min(now.noise_floor, assessment.upper)
    # A scan that must miss its threshold may well be done again, so it gives no more pixels a full
    # dose, and its images have to pay twice as well.
    forecast = Forecast(assessment, now.room, sweeps=not hopeless)
    if threshold is None or hopeless:
        spent = now.spent / 2 if hopeless else now.spent
        route = forecast.while_it_pays(spent, np.fmax(_NEAR_FLOOR * now.noise_floor, ROUNDING))
        reason, in_sight = "converged" if threshold is None else "noise_floor", True
    else:
        route = forecast.to_threshold(threshold)
        reason, in_sight = "threshold", route is not None and route.upper <= threshold
    if route is None:
        return Choice(reason="noise_floor" if hopeless else "budget", n_unlike=forecast.n_unlike)
    if not route.exposures:
        return Choice(reason=reason, images=0, exposures=0, cost=0)

    # The image also serves when a sweep, as drawn, costs more than the budget has left.
    requests = [image(route.energies[0] if route.energies else next(next_energies(survey)))]
    # A sweep is placed better after a few images, and later images are chosen better after the sweep.
    if route.sweeps and (survey.energies.size >= FEWEST_IMAGES or not route.energies):
        sizes = draw_sizes(survey.sizes, assessment.novelty.distances)
        requests.insert(0, _units.sweep(survey, route.skeleton, route.n_probes, sizes, now.rng))
    if not in_sight:
        return Choice(tuple(requests), n_unlike=forecast.n_unlike)
    ahead = len(route.energies), route.exposures, route.cost
    return Choice(tuple(requests), "budget", *ahead, n_unlike=forecast.n_unlike)


def _without_estimate(now: Situation) -> Choice:
    """Scout, then sweep with as many units as the budget allows. With no room for that, take images."""
    survey = now.survey
    if not survey.n_sweeps:
        affordable = max(1, survey.settings.budget // (4 * survey.valid.size))
        for energy in scouts(survey.settings)[:affordable]:
            if energy not in survey.energies:
                return Choice((image(energy),))
    fallback = image(next(next_energies(survey)))
    n_skeleton, n_probes = _units.first_counts(survey, now.room)
    if n_skeleton + n_probes == 0:
        return Choice((fallback,))
    sizes = survey.sizes if survey.energies.size < 2 else survey.sizes + oddness(survey)
    skeleton = _units.first_skeleton(survey, n_skeleton, sizes, now.rng)
    # Where a mask cuts lines, those drawn may cost more than the average, so offer fewer probes too.
    counts = dict.fromkeys([n_probes, min(n_probes, 2)])
    return Choice((*(_units.sweep(survey, skeleton, count, sizes, now.rng) for count in counts), fallback))
