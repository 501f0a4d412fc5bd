"""The adaptive strategy: scout, sweep, then whichever of image and sweep gains more."""

from dataclasses import replace
from math import inf

import numpy as np

from .._arrays import Floats
from .._report import Reason
from ..certificate import certifiable
from ..measurements import Request, image, price
from ..model import Survey
from ._designs import (
    USUAL_IMAGES,
    filling_pass,
    first_sweeps,
    further_sweep,
    pointed_at,
    sweep_options,
    unlike_units,
)
from ._energies import furthest, scouts
from ._routes import Goal, goals, outlook
from ._situation import Choice, Situation
from ._sweeps import NONE

#: While each map is needed for the species already seen, a new one can pass for a mixture of them.
_FEWEST_MAPS = 4
_PATIENCE = 4
#: With no threshold, a step must gain so much that doubling the cost would take this share off the square.
_PAYS = 0.3


def choose(now: Situation) -> Choice:
    surveys = [
        survey for survey in now.analysis.surveys.values() if survey.maps.valid.any() and not survey.complete
    ]
    if not now.ledger.sweeps or any(not survey.readings.sweeps for survey in surveys):
        return _opening(now, surveys)
    if wanting := [survey for survey in surveys if not certifiable(survey)]:
        return _first_of(now, [*_probing(now, wanting), _plain_image(now, wanting)])
    for energy in now.settings.included:
        lacking = [survey for survey in surveys if energy not in survey.maps.energies]
        if lacking and now.affords(request := _image(energy, lacking)):
            return _guessed(now, request)
    if (asked := pointed_at(now, surveys)) is not None and now.affords(asked):
        return _guessed(now, asked)
    return _toward_goals(now, goals(now.analysis))


def _opening(now: Situation, surveys: list[Survey]) -> Choice:
    """Scout, then sweep with as many units as the budget allows. With no room for that, take images."""
    settings, prior, imaged = now.settings, now.ledger.prior, surveys[0].maps.energies
    helped = prior is not None and prior.maps is not None and (not imaged.size or _same_field(surveys[0]))
    wanted = scouts(settings, prior)[
        : 1 if helped else max(1, int(settings.budget // (4 * settings.pixels.size)))
    ]
    if settings.max_time is not None:
        wanted = wanted[:1]
    for energy in wanted:
        if energy not in imaged and now.affords(request := image(energy)):
            return _guessed(now, request)
    return _first_of(now, [*first_sweeps(now, surveys, 0.65 if helped else 1.0), _plain_image(now, surveys)])


def _same_field(survey: Survey) -> bool:
    """Whether a prior's maps explain most of the scout."""
    maps = survey.maps
    gram, earlier = maps.gram(maps.valid.astype(float)), slice(maps.n_images, None)
    explained = gram[0, earlier] @ np.linalg.pinv(gram[earlier, earlier], 1e-10) @ gram[earlier, 0]
    return bool(gram[0, 0] - explained < 0.2 * (gram[0, 0] - gram[0, -1] ** 2 / gram[-1, -1]))


def _probing(now: Situation, surveys: list[Survey]) -> list[Request]:
    """Sweeps that would make a certificate possible."""
    if all(survey.readings.swept.all() for survey in surveys):
        if now.ledger.steps[-1].request.kind == "sweep" and now.since < len(now.ledger.steps):
            return []
        return first_sweeps(now, surveys, 1.0)[:1] if now.ledger.sweeps < 2 or now.since else []
    return [request for request in [filling_pass(now, surveys)] if request is not None]


def _toward_goals(now: Situation, found: list[Goal]) -> Choice:
    settings = now.settings
    if not found:
        return Choice(reason=Reason.NO_SIGNAL)
    reason = Reason.THRESHOLD if all(goal.fixed for goal in found) else Reason.CONVERGED
    reason = Reason.NOISE_FLOOR if any(goal.hopeless for goal in found) else reason
    asked = sum(part.threshold is not None for part in now.analysis.parts if part.cube)
    asked += sum("tolerance" in each.measure.spec for part in now.analysis.parts for each in part.maps)
    if sum(goal.limit is not None for goal in found) < asked:  # A signal, region or map shows nothing.
        reason = Reason.NO_SIGNAL
    species = [len(goal.map.slopes) + 2 for goal in found if goal.map]
    fewest = min(max([_FEWEST_MAPS, *species]), settings.energies.size // 4)
    unmet = [goal for goal in found if not goal.met or goal.cube.survey.maps.independent < fewest]
    if not unmet:
        # One strange grain may be what the experiment is for. Where time counts, it only gets a warning.
        sweeps = sum(request.kind == "sweep" for request in now.steps_since_break)
        units = unlike_units(now, found, all_of_them=False) if sweeps < 3 and settings.costs is None else NONE
        if units.size and reason != Reason.NOISE_FLOOR:
            return _first_of(
                now, [further_sweep(now, list(dict.fromkeys(goal.cube.survey for goal in found)), units)]
            )
        return Choice(reason=reason, images=0, dose=0, time=0)

    surveys = list(dict.fromkeys(goal.cube.survey for goal in unmet))
    ahead = outlook(now.analysis, unmet)
    pictures = [_image(energy, surveys) for energy in ahead.energies[:1]]
    image_dose, image_time = price(now.ledger, pictures[0]) if pictures else (inf, inf)
    fixed = np.array([goal.fixed for goal in unmet])
    limits = np.array([goal.limit if goal.fixed else 0.0 for goal in unmet])
    scales = np.where(fixed, limits, ahead.uppers[0]) + np.finfo(float).tiny

    def shortfall(shares: Floats) -> Floats:
        """How far all goals are from their limits after each number of images."""
        return np.sum(np.maximum(ahead.uppers * shares - limits, 0) / scales, axis=1)

    # Each option is a first request, and what it leaves of the bounds.
    options: list[tuple[Request | None, Floats]] = [(None, np.ones(len(unmet)))] if pictures else []
    if min(survey.maps.independent for survey in surveys) >= fewest and not all(
        goal.hopeless for goal in unmet
    ):
        options += sweep_options(now, unmet, surveys)
    start, routes = shortfall(np.ones(len(unmet)))[0], []
    for request, shares in options:
        dose, time = (0.0, 0.0) if request is None else price(now.ledger, request)
        counts = np.arange(len(ahead.uppers))
        doses, times = dose + counts * np.nan_to_num(image_dose), time + counts * np.nan_to_num(image_time)
        left, possible = shortfall(shares), (doses <= now.room) & (times <= now.time_left) & (times > 0)
        for count in np.flatnonzero(possible):
            reaches = bool(fixed.all() and left[count] == 0)
            merit = -times[count] if reaches else (start - left[count]) / times[count]
            routes.append((reaches, merit, request or pictures[0], float(count), doses[count], times[count]))
    if not routes:
        exhausted = now.exhausted(pictures[0]) if pictures else Reason.BUDGET
        return Choice(reason=Reason.NOISE_FLOOR if reason == Reason.NOISE_FLOOR else exhausted)
    reaches, merit, request, *forecast = max(routes, key=lambda route: route[:2])
    enough = min(survey.maps.independent for survey in surveys) >= fewest
    # A scan that must miss its threshold may well be done again, so its steps have to pay twice as well.
    pays = merit * now.spent >= _PAYS * len(unmet) * (1 + (reason == Reason.NOISE_FLOOR))
    if not (fixed.any() or pays) and enough and (settings.max_time is None or reason == Reason.NOISE_FLOOR):
        return Choice(reason=reason, images=0, dose=0, time=0)
    if fixed.any() and _stalled(now, start):
        # Images have gained less than was forecast. What is lacking may be readings.
        fresh = [route for route in routes if route[2].scattered.size]
        probed = [each.kind == "sweep" and each.scattered.size > 0 for each in now.steps_since_break]
        tried = sum(probed[2:]) > (not surveys[0].readings.swept.all())
        if now.analysis.alignment.registered and (tried or not fresh):
            return Choice(reason=Reason.INCONSISTENT, fault="lock")
        if fresh and not any(probed[-_PATIENCE:]):
            reaches, merit, request, *forecast = max(fresh, key=lambda route: route[:2])
    choice = Choice(request, Reason.BUDGET, None, *(forecast if reaches or not fixed.any() else ()))
    return replace(choice, shortfall=float(start))


def _stalled(now: Situation, shortfall: float) -> bool:
    """Whether, at the pace of the last few steps, twice the cost so far would not reach the goals."""
    if len(now.progress) < _PATIENCE:
        return False
    spent, earlier = now.progress[-_PATIENCE]
    best = min(shortfall, *(each for _, each in now.progress[1 - _PATIENCE :]))
    return (earlier - best) / (now.spent - spent) * 2 * now.spent < best


def _image(energy: int, surveys: list[Survey]) -> Request:
    labels = [survey.maps.label for survey in surveys if energy not in survey.maps.energies]
    return image(
        energy, regions=None if len(labels) == len(surveys[0].settings.regions) else np.array(labels, np.intp)
    )


def _plain_image(now: Situation, surveys: list[Survey]) -> Request:
    imaged = min((survey.maps.energies for survey in surveys), key=len)
    wanted = [energy for energy in now.settings.included if energy not in imaged]
    return _image(wanted[0] if wanted else furthest(now.settings, imaged), surveys)


def _first_of(now: Situation, requests: list[Request]) -> Choice:
    for request in requests:
        if now.affords(request):
            return _guessed(now, request)
    return Choice(reason=now.exhausted(requests[-1]))


def _guessed(now: Situation, request: Request) -> Choice:
    """Choose a request, with a forecast that needs no estimate: it, and the usual number of images."""
    survey, is_image = next(iter(now.analysis.surveys.values())), request.kind == "image"
    cost = np.array(price(now.ledger, request))
    if not now.ledger.sweeps and not is_image and request.energies.size < now.settings.energies.size:
        cost *= 1.6  # for the pass over skipped energies
    images = max(USUAL_IMAGES - survey.maps.energies.size - is_image, 0)
    dose, time = cost + np.array(price(now.ledger, image(0))) * images
    return Choice(request, images=images + is_image, dose=min(dose, now.room), time=min(time, now.time_left))
