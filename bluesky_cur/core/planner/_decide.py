"""What comes before and after any strategy: faults, the check, and the test images."""

from dataclasses import replace

import numpy as np

from .._analysis import Part
from .._report import Reason
from .._tuning import TUNING
from ..measurements import Request, price
from . import _adaptive, _curiss
from ._goals import Goal, goals
from ._images import furthest
from ._opening import first_sweeps
from ._requests import check, image_of
from ._situation import Choice, Situation


def decide(now: Situation) -> Choice:
    analysis, settings = now.analysis, now.settings
    surveys = [survey for survey in analysis.surveys.values() if survey.maps.valid.any()]
    if not surveys:
        return Choice(reason=Reason.FAILED)
    if all(survey.complete for survey in surveys):
        return Choice(reason=Reason.COMPLETE, images=0, dose=0, time=0)
    parts = [part for part in analysis.parts if part.health]
    count = TUNING.short_check * (
        1 if settings.costs or settings.energies.size < 40 or now.just_carried_on else 2
    )
    final = _check(now, count) if parts else None
    last = now.ledger.steps[-1].request if now.ledger.steps else None
    if final and last and (last.kind == "repeat" or last.test) and not now.steps_since_break:
        # A run that had ended is carried on. First see that this is still its sample.
        if now.affords(final):
            return Choice(final)
        return Choice(reason=Reason.BUDGET, fault="unchecked")
    if (choice := _after_fault(now, parts)) is not None:
        return choice

    rest, spare = sum(each.maps.valid.sum() * each.inferred.sum() for each in surveys), now
    if rest > now.room or settings.costs or settings.dwell:  # a scan that measures everything needs no check
        spare = now.without(final or check(now, surveys, settings.sweep_order[:count]))
        for _ in range(_tests_left(now)):
            spare = spare.without(image_of(now, surveys, 0))
    choice = (_curiss if settings.strategy == "curiss" else _adaptive).choose(spare)
    if tests := _tests_left(now):
        dose, time = price(now.ledger, image_of(now, surveys, 0))
        choice = replace(
            choice,
            images=choice.images + tests,
            dose=choice.dose + tests * dose,
            time=choice.time + tests * time,
        )
    if (
        choice.request is not None
        or final is None
        or choice.reason == Reason.INCONSISTENT
        or not any(part.cube and part.health and part.health.has_signal for part in parts)
    ):
        return choice
    if not _checked(now):
        if now.affords(final):
            return replace(choice, request=final)
        rest_of_it = image_of(now, surveys, furthest(settings, surveys[0].maps.energies))
        return Choice(rest_of_it) if now.affords(rest_of_it) else Choice(reason=now.exhausted(final))
    if _tests_left(now) and (test := _test(now)) and now.affords(test):
        return replace(choice, request=test)
    return choice


def _checked(now: Situation) -> bool:
    """Whether a check has followed everything that the model rests on."""
    kinds = [request.kind for request in now.steps_since_break if not request.test]
    return bool(kinds) and kinds[-1] == "repeat"


def _after_fault(now: Situation, parts: list[Part]) -> Choice | None:
    """Mend what can be mended. Otherwise give up at once, rather than spend the budget."""
    healths = [part.health for part in parts if part.health]
    faults = [health.fault for health in healths if health.fault]
    done = now.steps_since_break
    for fault in ("changed", "silent"):
        if fault in faults and not (fault == "changed" and _only_the_sweep_is_doubted(now, parts)):
            return Choice(reason=Reason.INCONSISTENT, fault=fault)
    for block in (block for health in healths for block in health.bad_images):
        taken = [
            step for step in now.ledger.steps if step.request.kind == "image" and block.energy in step.blocks
        ]
        again = now.ledger.steps[block.step].request
        again = now.fitted(replace(again, energies=np.array([block.energy]), adds=False, test=False))
        retaken = sum(not step.request.adds for step in taken) > (now.settings.dwell is None)
        if (block.step < now.since or not retaken) and now.affords(again):
            return Choice(again)
    wandering = [part for part in parts if part.health and part.health.suspect and _beam_matters(part)]
    settled = _settled(now)
    changed = max((goal.changed for goal in settled), default=0.0)
    doubtful = changed > TUNING.ruin / 2 or not all(part.health and part.health.long for part in wandering)
    if doubtful and not faults:
        longer = _check(now, TUNING.long_check)
        asked = any(
            request.kind == "repeat" and request.energies.size > 2 * TUNING.short_check for request in done
        )
        # It must leave room for the steps that it is meant to inform.
        if not asked and now.without(longer).affords(longer):
            return Choice(longer)
    faults += ["change"] * any(goal.ruined for goal in settled)
    faults += ["beam"] * any(_beam_decides(part) for part in wandering)
    blank = bool(parts) and not any(health.has_signal for health in healths)
    if not faults and not blank:
        return None
    if now.since and not any(request.kind == "sweep" for request in done):
        for request in first_sweeps(now, list(dict.fromkeys(part.survey for part in parts)), replaces=True):
            if now.affords(request):
                return Choice(request)
    return Choice(reason=Reason.INCONSISTENT, fault=faults[0]) if faults else None


def _settled(now: Situation) -> list[Goal]:
    """The unmet goals that a change can be judged by. With few images, misfit can pass for one."""
    found = [goal for goal in goals(now.analysis) if not goal.met]
    return [goal for goal in found if goal.part.survey.maps.independent >= TUNING.fewest_images]


def _only_the_sweep_is_doubted(now: Situation, parts: list[Part]) -> bool:
    """Whether a run that was carried on finds its images as they were."""
    fresh = any(request.kind == "sweep" for request in now.steps_since_break)
    return bool(now.since) and not fresh and all(part.health.same_sample for part in parts if part.health)


def _beam_matters(part: Part) -> bool:
    """Whether a wander as large as it seems would add much to a bound."""
    bounds = [each for each in (part.cube, *part.maps) if each and each.probed]
    return any(each.terms["beam"] > TUNING.beam_share * each.upper for each in bounds)


def _beam_decides(part: Part) -> bool:
    """Whether the beam's wander alone puts the threshold out of reach, or outweighs the model's error."""
    if not (part.health and part.health.wanders and (cube := part.cube)):
        return False
    if part.threshold is None:
        return bool(cube.estimate > 5 * cube.terms["probes"])
    floor = 0.0 if part.survey.settings.dwell else np.nan_to_num(cube.floor)
    return bool(cube.terms["beam"] + 1.5 * floor > part.threshold**2 * part.norm)


def _check(now: Situation, count: int) -> Request:
    """Visit the scout's energy, the one where a change would show best, the two where the mean spectrum is
    least smooth, and others at random.
    """
    order, parts = now.settings.sweep_order, [part for part in now.analysis.parts if part.change]
    surveys, fit, change = list(dict.fromkeys(part.survey for part in parts)), parts[0].fit, parts[0].change
    assert fit and change
    free = fit.survey.readings.swept & ~np.isin(np.arange(order.size), fit.survey.maps.energies)
    swept = now.settings.ascending[free[now.settings.ascending]]
    chosen = fit.survey.maps.energies[:1].tolist()
    steep = change.laws.slope[swept] ** 2 / fit.levels[swept]
    steep *= sum(each.loss.by_energy[swept] > 0 for each in parts[0].maps) + 0.1
    if swept.size >= 3:
        jumps = np.abs(np.diff(fit.mean_spectrum[swept], 2))
        chosen += [swept[steep.argmax()], *swept[1 + np.argsort(-jumps, kind="stable")[:2]]]
    weights = sum(each / (each.sum() or 1.0) for each in (steep, fit.mean_spectrum[swept] ** 2)) + 1e-12
    waits = now.rng(3 + len(now.ledger.steps)).exponential(size=swept.size) / weights
    chosen = list(dict.fromkeys([*chosen, *swept[np.argsort(waits)]]))[:count]
    return check(now, surveys, order[np.isin(order, chosen)])


def _tests_left(now: Situation) -> int:
    return max(now.settings.test_images - sum(request.test for request in now.steps_since_break), 0)


def _test(now: Situation) -> Request | None:
    surveys = list(now.analysis.surveys.values())
    free = np.setdiff1d(now.settings.ascending, np.concatenate([survey.maps.energies for survey in surveys]))
    return replace(image_of(now, surveys, int(now.rng(2).choice(free))), test=True) if free.size else None
