"""Measure whatever lessens the bound most cheaply, until every goal is met."""

from collections.abc import Sequence
from dataclasses import replace

from .._report import Reason
from .._tuning import FEWEST_IMAGES, LEAST_GAIN
from ..readings import Request, price
from . import _requests
from ._aims import Aim, aims_of, draw_sizes, dwells_for, has_enough_images, parts_of
from ._groundwork import first_sweep, groundwork, holds
from ._route import Route, best_route, within_reach
from ._situation import Choice, Situation


def choose(now: Situation, *, checked: bool) -> Choice:
    aims = aims_of(now, checked=checked)
    if unprobed := [aim for aim in aims if not aim.part.probed]:
        if all(aim.part.fit.imaged.size == now.settings.energies.size for aim in unprobed):
            return Choice(reason=Reason.COMPLETE)
        return _asking(now, first_sweep(now, unprobed))
    # A dead signal keeps the scan from being certified, but not from measuring the others.
    dead, goals = not all(aim.part.has_signal for aim in aims), {(aim.part.signal, aim.name) for aim in aims}
    aims = [aim for aim in aims if aim.part.has_signal and not _is_empty(now, aim)]
    if (request := groundwork(now, aims)) is not None:
        choice = _asking(now, request)
        # The user's own images are complete, however few spectra there was room for.
        return Choice(reason=Reason.COMPLETE) if now.settings.images and choice.request is None else choice
    # So does a map that makes no sense, or that no region has the element for.
    aims = [aim for aim in aims if not aim.part.refusal(aim.name)]
    dead |= goals != {(aim.part.signal, aim.name) for aim in aims}

    unmet = sorted((aim for aim in aims if not aim.met), key=lambda aim: -aim.bound / (aim.limit or 1.0))
    unfinished = [aim for aim in aims if aim.part.label in {each.part.label for each in unmet}]
    certified = now.settings.conditions and all(aim.whole.upper <= (aim.given or 0) ** 2 for aim in aims)
    # With every limit met, only a map's references can stand in the way.
    otherwise = Reason.NOISE_FLOOR if now.settings.conditions else Reason.CONVERGED
    reasons, reachable = [Reason.THRESHOLD if certified else otherwise], {}
    for aim in unmet:
        least, obstacle = within_reach(now, aim.part, aim.certificate)
        if (
            aim.given is not None
            and least > aim.limit
            and has_enough_images(now, aim)
            and not now.settings.images
        ):
            reachable[aim.part.signal, aim.part.label, aim.name] = least
            reasons.append(obstacle)
        elif (choice := _toward(now, aim, unfinished)).request is not None:
            return choice
        else:
            reasons.append(choice.reason)
    reason = reasons[-1]
    if now.settings.images:
        reason = Reason.THRESHOLD if certified else Reason.COMPLETE
    return Choice(
        reason=Reason.NO_SIGNAL if dead else reason, reachable=reachable, images=0, dose=0, seconds=0
    )


def _is_empty(now: Situation, aim: Aim) -> bool:
    """Whether a map has no pixel with the element, though each of its windows has an image."""
    imaged = aim.part.fit.images.energies
    return not aim.certificate.goal.size and all(holds(now, each, imaged) for each in aim.windows)


def _toward(now: Situation, aim: Aim, unfinished: Sequence[Aim]) -> Choice:
    """The first step of the best route to one goal. The other unfinished regions share its moves."""
    part, settings, parts = aim.part, now.settings, parts_of(unfinished)
    route = best_route(now, aim)
    if route is None:
        shortest = _requests.images(now, parts, part.fit.panel.energies[:1], settings.shortest)
        return Choice(reason=now.exhausted(shortest))
    open_ended = settings.images or (aim.given is None and settings.max_time is None)
    if open_ended and route.gain_of_doubling < LEAST_GAIN * aim.bound:
        return Choice(reason=Reason.CONVERGED)
    if route.first == "visits":
        request = _requests.visits(now, parts, route.visits, dwells_for(now, unfinished, route.visits))
    elif route.first == "probes":
        own = [each for each in unfinished if each.part is part]
        sizes, counts = {part: draw_sizes(own)}, {part: route.probes}
        request = _requests.new_probes(
            now, sizes, counts, _requests.all_visited(now, [part]), dwells_for(now, own)
        )
    else:
        # The later images of a run are chosen again, in the light of the first. One that needs no move is
        # taken before the monochromator leaves.
        here = settings.sweep_position[route.images[0]] == now.position
        request = _requests.images(
            now, parts, route.images[: 1 if here else (route.images.size + 1) // 2], route.dwell
        )
    return _asking(now, request, route)


def _asking(now: Situation, request: Request, route: Route | None = None) -> Choice:
    """Ask for a step, or for as many of its energies as the limits allow. A new draw needs them all."""
    fitted = now.fitted(request)
    while fitted is None and request.energies.size > 1 and not request.probabilities.size:
        request = replace(request, energies=request.energies[::2], dwells=request.dwells[::2])
        fitted = now.fitted(request)
    if fitted is None:
        return Choice(reason=now.exhausted(request))
    if route is None:  # As much again as the scan will have taken by the end of this step.
        dose, seconds = price(now.ledger, fitted)
        # An even comb only finds the edge. The visits around it take about as long again.
        times = 4 if fitted.probabilities.size and not now.settings.targets else 2
        images, dose, seconds = FEWEST_IMAGES, times * dose + now.ledger.dose, times * seconds + now.elapsed
    else:
        images, dose, seconds = route.images.size, route.dose, route.seconds
    return Choice(fitted, images=images, dose=dose + now.reserve[0], seconds=seconds + now.reserve[1])
