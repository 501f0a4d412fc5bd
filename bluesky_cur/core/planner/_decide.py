"""What comes before and after any strategy: faults, the check, and the test images."""

from dataclasses import replace

import numpy as np

from .._analysis import Part
from .._report import Reason
from ..change import suspect_visits
from ..readings import Block, Request, price
from . import _adaptive, _curiss, _requests
from ._aims import aims_of, dwells_for
from ._groundwork import opening
from ._situation import Choice, Situation


def decide(now: Situation) -> Choice:
    settings, parts = now.settings, now.analysis.parts
    if now.ledger.steps and not parts:
        return Choice(reason=Reason.FAILED)
    probed = [part for part in parts if part.probed and part.fit.panel.columns.size]
    check = _check(now, probed) if probed else None
    if check and _begins_with_check(now, probed):
        return _afford(now, check, fault="unchecked")
    if settings.strategy == "adaptive" and (first := opening(now)):
        return _open(now, first)
    if (choice := _after_fault(now, probed)) is not None:
        return choice

    tests = _tests(now) if probed else []
    spare = replace(now, reserved=(*filter(None, [check]), *tests))
    checked = _checked(now)
    choice = (
        _curiss.choose(spare) if settings.strategy == "curiss" else _adaptive.choose(spare, checked=checked)
    )
    if choice.request is not None or check is None or not all(part.has_signal for part in probed):
        return choice
    # This waits until the end, since with few images a real feature fits as badly as a fault does.
    for part in probed:
        energies = suspect_visits(now.ledger, part.fit, part.label, part.signal)
        if energies and (request := spare.fitted(_again(now, part, energies))) is not None:
            return Choice(request)
    if not checked and check.repeats.size:
        return _afford(now, check, left=tests)
    if tests and now.affords(tests[0]):
        return _afford(now, tests[0], left=tests[1:])
    return choice


def _open(now: Situation, request: Request) -> Choice:
    """Take the first images, or if the limits forbid that, those that were asked for, or the first."""
    first = replace(request, energies=request.energies[:1], dwells=request.dwells[:1], again=0.0)
    asked = np.isin(request.energies, now.settings.included)
    included = replace(first, energies=request.energies[asked], dwells=request.dwells[asked])
    for each in request, replace(request, again=0.0), included, first:
        if each.energies.size and (fitted := now.fitted(each)) is not None:
            return _afford(now, fitted)
    if now.ledger.steps:
        return Choice(reason=now.exhausted(first))
    return Choice(replace(first, dwells=np.array([now.settings.shortest])))


def _afford(
    now: Situation, request: Request, fault: str | None = None, left: list[Request] | None = None
) -> Choice:
    if (fitted := now.fitted(request)) is None:
        return Choice(reason=now.exhausted(request), fault=fault)
    if left is None:
        return Choice(fitted)
    dose, seconds = np.sum([price(now.ledger, each) for each in (fitted, *left)], axis=0)
    return Choice(fitted, images=len(left) + fitted.test, dose=dose, seconds=seconds)


def _check(now: Situation, parts: list[Part]) -> Request:
    return _requests.check(now, parts, dwells_for(now, aims_of(now)))


def _begins_with_check(now: Situation, parts: list[Part]) -> bool:
    """A run that had ended may have another sample by now. An earlier release's may lack its noise."""
    last = now.ledger.steps[-1].request
    ended, unknown = last.kind == "repeat" or last.test, not all(part.fit.noise.known for part in parts)
    return not now.steps_since_break and (ended or unknown)


def _checked(now: Situation) -> bool:
    """Whether a check has followed everything that the model rests on."""
    kinds = [request.kind for request in now.steps_since_break if not request.test]
    return bool(kinds) and kinds[-1] == "repeat"


def _after_fault(now: Situation, parts: list[Part]) -> Choice | None:
    """Take again what may be spoilt. If that does not help, give up at once rather than spend the budget."""
    steps = now.ledger.steps
    checks = [block for block in now.ledger.standing("repeat") if block.step >= now.since]
    if checks and checks[-1].pixels.size and not checks[-1].read.any():
        return Choice(reason=Reason.INCONSISTENT, fault="silent")
    for part in parts:
        for crossing in (each for each in part.crossings if each.conflict):
            if steps[crossing.later.step].request.kind != "repeat":
                return _retake(now, part, [crossing.earlier, crossing.later])
            if crossing.later.step >= now.since:
                return Choice(reason=Reason.INCONSISTENT, fault="changed")
    for aim in (aim for aim in aims_of(now) if aim.given is not None and aim.part in parts):
        # A change that alone would use up the goal. Its size is known best once the check has been made.
        if aim.part.change.unsteady and 2 * aim.certificate.change > aim.limit * (0.7 if checks else 2):
            if not checks and (check := now.fitted(_check(now, parts))) is not None and check.repeats.size:
                return Choice(check)  # It tells the cause.
            return Choice(reason=Reason.INCONSISTENT, fault="change")
    return None


def _retake(now: Situation, part: Part, blocks: list[Block]) -> Choice:
    """Of two visits that conflict, take the panel's again first, as the cheaper; and each only once."""
    for kind in "sweep", "image":
        requests = [(block, now.ledger.steps[block.step].request) for block in blocks]
        ours = [(block, request) for block, request in requests if request.kind == kind]
        if not ours or any(request.replaces and block.step >= now.since for block, request in ours):
            continue
        energy, dwell = ours[0][0].energy, max(block.dwell for block, _ in ours)
        again = (
            _again(now, part, [energy]) if kind == "sweep" else _requests.images(now, [part], [energy], dwell)
        )
        if (request := now.fitted(replace(again, replaces=True))) is not None:
            return Choice(request)
    return Choice(reason=Reason.INCONSISTENT, fault="crossing")


def _again(now: Situation, part: Part, energies: list[int]) -> Request:
    return replace(_requests.visits(now, [part], energies, dwells_for(now, aims_of(now))), replaces=True)


def _tests(now: Situation) -> list[Request]:
    """The test images that are still to come, at energies drawn from those that have no image."""
    count = now.settings.test_images - sum(request.test for request in now.steps_since_break)
    imaged = [energy for step in now.ledger.steps if step.request.kind == "image" for energy in step.blocks]
    free = now.rng(2).permutation(np.setdiff1d(now.settings.ascending, imaged))[: max(count, 0)]
    images = now.analysis.parts[0].fit.images
    dwells = np.array([np.max(images.dwells / images.exposures)])
    # A test needs no reading from every pixel, so it leaves out those with no room.
    full = np.flatnonzero(now.room_of_units < dwells[0] * (count + 1))
    return [Request("image", np.array([energy]), spared=full, dwells=dwells, test=True) for energy in free]
