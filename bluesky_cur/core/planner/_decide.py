"""What comes before and after any strategy: faults, the check, and the test images."""

from dataclasses import replace
from itertools import product, takewhile

import numpy as np

from .._analysis import Part
from .._report import Reason
from .._tuning import USUAL_STEPS
from ..readings import Block, Request, price
from . import _adaptive, _curiss, _requests
from ._aims import Aim, aims_of, dwells_for
from ._groundwork import opening
from ._situation import Choice, Situation

#: How many checks in a row may find no beam before the scan gives up.
_PATIENCE = 10


def decide(now: Situation) -> Choice:
    settings, parts = now.settings, now.analysis.parts
    if now.ledger.standing("image") and not parts:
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
    if now.ledger.standing("image"):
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
    if not parts:
        return None
    steps, last = now.ledger.steps, [*now.ledger.blocks()][-1]
    checks = sum(1 for _ in takewhile(lambda each: each.kind == "repeat", reversed(now.steps_since_break)))
    if checks and last.pixels.size and not last.read.any():
        return Choice(reason=Reason.INCONSISTENT, fault="silent")
    dark = [(part, block) for part in parts for block in part.dark if not _is_retake(now, block)]
    if any(block.step == last.step if checks else block is last for _, block in dark):
        # A retake would prove nothing until the beam is known to be back.
        if checks < _PATIENCE and (check := now.fitted(_check(now, parts))) and check.repeats.size:
            return Choice(check)
        if checks:
            return Choice(reason=Reason.INCONSISTENT, fault="dark")
    for part, kind in product(parts, ("sweep", "image")):
        blocks = [block for of, block in dark if of is part and steps[block.step].request.kind == kind]
        if blocks and (request := _retake(now, part, blocks)):
            return Choice(request)
    conflicts = [(part, each) for part in parts for each in part.crossings if each.conflict]
    for part, crossing in conflicts:
        if steps[crossing.later.step].request.kind != "repeat":
            return _settle(now, part, [crossing.earlier, crossing.later])
        if checks and crossing.later.step == last.step:
            return Choice(reason=Reason.INCONSISTENT, fault="changed")
    for aim in aims_of(now):
        if (
            aim.given
            and aim.part in parts
            and aim.part.unsteady
            and _is_hopeless(now, aim, checked=checks > 0)
        ):
            if not checks and (check := now.fitted(_check(now, parts))) is not None and check.repeats.size:
                return Choice(check)
            return Choice(reason=Reason.INCONSISTENT, fault="change")
    return None


def _is_hopeless(now: Situation, aim: Aim, *, checked: bool) -> bool:
    """Whether the doubt about drift and change would use up the goal. The check shows its size best."""
    terms, steps = aim.certificate, len(now.steps_since_break)
    if steps > USUAL_STEPS and terms.estimate > aim.limit:  # It has stalled, and this is a likely cause.
        return terms.doubt > aim.limit / 3
    # While other terms are larger, the model is too rough to say.
    rough = max(terms.visited, terms.gaps) > terms.drift + terms.change
    return not rough and terms.doubt > aim.limit * (0.8 if checked else 1)


def _is_retake(now: Situation, block: Block) -> bool:
    return now.ledger.steps[block.step].request.replaces and block.step >= now.since


def _settle(now: Situation, part: Part, blocks: list[Block]) -> Choice:
    """Of two visits that conflict, take the panel's again first, as the cheaper; and each only once."""
    for kind in "sweep", "image":
        ours = [block for block in blocks if now.ledger.steps[block.step].request.kind == kind]
        if (
            ours
            and not any(_is_retake(now, block) for block in ours)
            and (request := _retake(now, part, ours))
        ):
            return Choice(request)
    return Choice(reason=Reason.INCONSISTENT, fault="crossing")


def _retake(now: Situation, part: Part, blocks: list[Block]) -> Request | None:
    """Images, or visits of the panel, to take the place of these."""
    energies = [block.energy for block in blocks]
    if now.ledger.steps[blocks[0].step].request.kind == "image":
        request = _requests.images(now, [part], energies, max(block.dwell for block in blocks))
    else:
        request = _requests.visits(now, [part], energies, dwells_for(now, aims_of(now)))
    return now.fitted(replace(request, replaces=True))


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
