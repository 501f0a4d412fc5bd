"""The adaptive strategy: scout, sweep, and then the cheapest route to the goals, a step at a time."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from .._analysis import Analysis
from .._arrays import Ints
from .._report import Reason
from .._tuning import TUNING
from ..measurements import Request, price
from ..model import Survey
from ._candidates import drawn, picking, second_pass, surveys_of, unlike_units
from ._goals import Goal, burnt, goals
from ._images import furthest
from ._opening import opening
from ._requests import image_of, pointed_at
from ._routes import best_route
from ._situation import Choice, Situation

#: A scan that has met its goals stops looking at strange pixels after so many sweeps.
_MOST_SWEEPS = 4


def choose(now: Situation) -> Choice:
    analysis = now.analysis
    surveys = [each for each in analysis.surveys.values() if not each.complete and (each.maps.valid.any())]
    if any(not survey.readings.sweeps for survey in surveys):
        return _first_of(now, opening(now, surveys), surveys)
    if wanting := [
        each for each in surveys if any(not part.cube for part in analysis.parts if part.survey is each)
    ]:
        # One more sweep may give the probes that a bound needs, unless that has just been tried.
        tried = sum(request.kind == "sweep" for request in now.steps_since_break) >= 2
        tried |= bool(now.steps_since_break) and now.steps_since_break[-1].kind == "sweep" and not now.since
        return _first_of(now, () if tried else opening(now, wanting), wanting)
    for energy in now.settings.included:
        lacking = [survey for survey in surveys if energy not in survey.maps.energies]
        if lacking and now.affords(request := image_of(now, lacking, energy)):
            return _guessed(now, request)
    if (fainter := _unsaturated(now, surveys)) and now.affords(fainter):
        return _guessed(now, fainter)
    found = goals(analysis)
    if not found:
        return Choice(reason=Reason.NO_SIGNAL)
    if (units := pointed_at(now, surveys)).size and now.affords(request := _picked(now, found, units)):
        return _guessed(now, request)
    if (design := second_pass(now, found)) and now.affords(request := drawn(now, design, found)):
        return _guessed(now, request)
    return _toward(now, found)


def _toward(now: Situation, found: list[Goal]) -> Choice:
    settings, reason = now.settings, _reason(now, found)
    # While each image is needed for the species already seen, a new one can pass for a mixture of them.
    species = [
        len(goal.certificate.loss.slopes) + 2 for goal in found if goal.certificate.loss.slopes is not None
    ]
    fewest = min(max([TUNING.fewest_images, *species]), settings.energies.size // 4)
    unmet = [goal for goal in found if not goal.met or goal.part.survey.maps.independent < fewest]
    if not unmet:
        # One strange grain may be what the experiment is for. Where time counts, it only gets a warning.
        sweeps = sum(request.kind == "sweep" for request in now.steps_since_break)
        curious = sweeps < _MOST_SWEEPS and settings.costs is None and reason != Reason.NOISE_FLOOR
        if curious and (units := unlike_units(now, found, TUNING.strange)).size:
            request = _picked(now, found, units)
            return _guessed(now, request) if now.affords(request) else Choice(reason=now.exhausted(request))
        return Choice(reason=reason, images=0, dose=0, time=0)

    surveys = surveys_of(unmet)
    lacking = max(fewest - min(survey.maps.independent for survey in surveys), 0)
    if not lacking and burnt(now.analysis):  # With few images, misfit can pass for damage.
        return Choice(reason=Reason.INCONSISTENT, fault="burnt")
    route = best_route(now, unmet, lacking, sweeping=not any(goal.ruined for goal in unmet))
    if route is None or not now.affords(route.first):
        exhausted = now.exhausted(route.first if route else _plain_image(now, surveys))
        return Choice(reason=reason if reason == Reason.NOISE_FLOOR else exhausted)
    aimed = any(goal.aim for goal in unmet)
    moves = now.analysis.alignment.registered and now.analysis.tracker.lag is None
    if aimed and moves and not lacking and route.first.kind == "sweep" and _stuck(now, unmet):
        return Choice(reason=Reason.INCONSISTENT, fault="lock")
    if not (route.reaches or lacking):
        # A scan that must miss its threshold may well be done again, so its steps have to pay twice as well.
        pays = route.gain >= TUNING.pays * (1 + (reason == Reason.NOISE_FLOOR))
        if not (pays or aimed) and (settings.max_time is None or reason == Reason.NOISE_FLOOR):
            return Choice(reason=reason, images=0, dose=0, time=0)
        if aimed and moves and route.gain < TUNING.lock:
            return Choice(reason=Reason.INCONSISTENT, fault="lock")
    if aimed and not route.reaches:
        return Choice(route.first)
    return Choice(route.first, images=route.images, dose=route.dose, time=route.time)


def _stuck(now: Situation, unmet: list[Goal]) -> bool:
    """Whether the goals are far, and the last doubling of the dose hardly helped, whatever is forecast."""
    far = any(goal.certificate.lower > 2 * goal.aim for goal in unmet if goal.aim)
    if not far or sum(request.kind == "sweep" for request in now.steps_since_break) < 2:
        return False
    earlier = now.ledger.copy()
    doses = np.cumsum([price(now.ledger, step.request)[0] for step in earlier.steps])
    earlier.steps = earlier.steps[: max(int(doses.searchsorted(doses[-1] / 2, "right")), now.since)]
    distance, before = (
        max((goal.certificate.estimate / goal.aim - 1 for goal in each if goal.aim), default=np.inf)
        for each in (unmet, goals(Analysis(earlier)))
    )
    return distance > (1 - TUNING.lock / 2) * before


def _reason(now: Situation, found: list[Goal]) -> Reason:
    """Why the scan will have ended, once nothing is left to do."""
    parts = [part for part in now.analysis.parts if part.cube]
    asked = sum(
        (part.threshold is not None) + sum("tolerance" in each.spec for each in part.measures)
        for part in parts
    )
    if sum(goal.limit is not None for goal in found) < asked:  # A signal, region or map shows nothing.
        return Reason.NO_SIGNAL
    if any(goal.hopeless for goal in found):
        return Reason.NOISE_FLOOR
    return Reason.THRESHOLD if asked else Reason.CONVERGED


def _unsaturated(now: Situation, surveys: list[Survey]) -> Request | None:
    """A pixel that saturated in every image has no spectrum. It may be readable halfway down to the least."""
    # A second image, which the scan will take anyway, often does.
    least = min(2, now.settings.energies.size // 4)
    for part in now.analysis.parts:
        maps = part.survey.maps
        if part.fit and maps.blinded and least <= maps.energies.size <= TUNING.fewest_images:
            spectrum = part.fit.mean_spectrum
            energy = int(np.abs(spectrum - (spectrum.min() + spectrum[maps.energies].min()) / 2).argmin())
            if energy not in maps.energies:
                return image_of(now, surveys, energy)
    return None


def _picked(now: Situation, found: list[Goal], units: Ints) -> Request:
    return drawn(now, picking(now, found, units), found)


def _plain_image(now: Situation, surveys: list[Survey]) -> Request:
    imaged = min((survey.maps.energies for survey in surveys), key=len)
    wanted = [energy for energy in now.settings.included if energy not in imaged]
    return image_of(now, surveys, wanted[0] if wanted else furthest(now.settings, imaged))


def _first_of(now: Situation, requests: Iterable[Request], surveys: list[Survey]) -> Choice:
    """With no room for any of these, take images."""
    for request in chain(requests, [plain := _plain_image(now, surveys)]):
        if now.affords(request):
            return _guessed(now, request)
    return Choice(reason=now.exhausted(plain))


def _guessed(now: Situation, request: Request) -> Choice:
    """Choose a request, with a forecast that needs no estimate: it, and the usual number of images."""
    surveys, is_image = list(now.analysis.surveys.values()), request.kind == "image"
    cost = np.array(price(now.ledger, request))
    if not now.ledger.sweeps and not is_image and request.energies.size < now.settings.energies.size:
        cost *= 3.5  # for the pass over skipped energies
    images = max(TUNING.fewest_images + 1 - surveys[0].maps.energies.size - is_image, 0)
    dose, time = cost + np.array(price(now.ledger, image_of(now, surveys, 0))) * images
    return Choice(request, images=images + is_image, dose=min(dose, now.room), time=min(time, now.time_left))
