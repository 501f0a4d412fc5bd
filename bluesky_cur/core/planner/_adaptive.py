"""Measure whatever lessens the bound most cheaply, until every goal is met. Errors are squared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._analysis import CUBE, Part, limits_of
from .._arrays import Floats, Ints
from .._report import Reason
from .._tuning import FEWEST_IMAGES, LEAST_GAIN, OPENING_DWELL, WIDEST_GAP
from ..certificate import Certificate, pixel_errors
from ..model import straight_lines
from ..readings import Request, price
from ..targets import lacks_windows, windows_of
from . import _requests
from ._options import probe_dwells, residual_of
from ._route import best_route, within_reach
from ._situation import Choice, Situation

#: With no limit, a scan is done at the noise floor. With no noise either, it is done at this share of signal.
_EXACT = 1e-3
#: Narrow peaks lie from this many widths of the core hole below the steepest rise, to this many above it.
_NEAR_EDGE = -12, 20


@dataclass(frozen=True, eq=False)
class Aim:
    """One goal of one part."""

    part: Part
    name: str
    #: None if the scan only works to lessen the error.
    given: float | None
    checked: bool

    @cached_property
    def certificate(self) -> Certificate:
        return self.part.certificate(self.name)

    @property
    def bound(self) -> float:
        """Until the check has been made, a change that nothing has shown is left to it."""
        pending = not (self.checked or self.part.change.shown("change") or self.part.change.shown("wander"))
        return self.certificate.upper - 2 * self.certificate.change * pending

    @property
    def limit(self) -> float:
        if self.given is not None:
            return self.given**2
        return max(self.certificate.noise_floor, self.certificate.rounding * (_EXACT / 1e-6) ** 2)

    @property
    def met(self) -> bool:
        return self.bound <= self.limit


def aims_of(now: Situation, *, checked: bool = False) -> list[Aim]:
    limits = [limits_of(now.settings, signal) for signal in range(len(now.settings.signals))]
    return [Aim(part, *each, checked) for part in now.analysis.parts for each in limits[part.signal].items()]


def opening(now: Situation) -> Request | None:
    """The images that were asked for, and one in each window of a map. Those make a map at once."""
    settings, imaged = now.settings, {block.energy for block in now.ledger.standing("image")}
    wanted = list(settings.included)
    if not imaged and not settings.images:
        order = settings.ascending
        for spec in settings.targets or ():
            if lacks_windows(spec):  # A list of energies is densest at the edge.
                wanted += order[[0, order.size // 2, -1]].tolist()
            else:
                wanted += [
                    _middle(now, each) for each in windows_of(spec).values() if not _holds(now, each, wanted)
                ]
        wanted = wanted if settings.targets else [*wanted, int(order[-1])]
    if not (wanted := sorted(set(wanted) - imaged)):
        return None
    dwell = 1.0 if settings.images else min(OPENING_DWELL, settings.pixel_budget / 10 / len(wanted))
    return _requests.first_images(now, wanted, dwell)


def choose(now: Situation, *, checked: bool) -> Choice:
    aims = aims_of(now, checked=checked)
    if unprobed := [aim for aim in aims if not aim.part.probed]:
        if all(aim.part.fit.imaged.size == now.settings.energies.size for aim in unprobed):
            return Choice(reason=Reason.COMPLETE)
        return _asking(now, _first_sweep(now, unprobed))
    if not all(aim.part.has_signal for aim in aims):
        return Choice(reason=Reason.NO_SIGNAL)
    aims = [aim for aim in aims if aim.certificate.goal.size or not _has_windows(now, aim)]
    if (request := _groundwork(now, aims)) is not None:
        return _asking(now, request)

    unmet = sorted((aim for aim in aims if not aim.met), key=lambda aim: -aim.bound / (aim.limit or 1.0))
    reason, reachable = Reason.THRESHOLD if now.settings.conditions else Reason.CONVERGED, {}
    for aim in unmet:
        least, obstacle = within_reach(now, aim.part, aim.certificate)
        if (
            aim.given is not None
            and not now.settings.images
            and least > aim.limit
            and _has_enough_images(now, aim)
        ):
            reason, reachable[aim.part.signal, aim.part.label, aim.name] = obstacle, least
            continue
        choice = _toward(
            now, aim, [each for each in aims if each.part.label in {one.part.label for one in unmet}]
        )
        if choice.request is not None:
            return choice
        reason = choice.reason if reason in (Reason.THRESHOLD, Reason.CONVERGED) else reason
    if now.settings.images and reason != Reason.THRESHOLD:
        reason = Reason.COMPLETE
    return Choice(reason=reason, reachable=reachable, images=0, dose=0, seconds=0)


def dwells_for(now: Situation, aims: Sequence[Aim], more: Ints | list[int] = ()) -> Floats:  # type: ignore[assignment]
    """The panel's dwell at each energy, were it visited as well as `more`: the longest that any goal needs."""
    settings, dwells = now.settings, np.full(now.settings.energies.size, now.settings.shortest)
    for aim in aims if settings.longest > settings.shortest else ():
        visited = settings.ascending[
            np.isin(settings.ascending, np.union1d(aim.part.fit.panel.energies, more))
        ]
        lines = straight_lines(settings.energies, visited).interpolation
        own = probe_dwells(aim.certificate, lines, visited, aim.limit, settings.pixel_budget)
        dwells[visited] = np.maximum(dwells[visited], own)
    return np.minimum(dwells, settings.longest)


def _asking(now: Situation, request: Request, later: tuple[float, float, float] | None = None) -> Choice:
    """Ask for a step, as far as the limits allow. `later` forecasts images, dose and seconds, with it."""
    fitted = now.fitted(request)
    while (
        fitted is None
        and request.energies.size > 1
        and (request.kind == "image" or not request.probabilities.size)
    ):
        request = replace(request, energies=request.energies[::2], dwells=request.dwells[::2])
        fitted = now.fitted(request)
    if fitted is None:
        return Choice(reason=now.exhausted(request))
    dose, seconds = price(now.ledger, fitted)
    # Before there is a route, as much again as the scan will have taken by the end of this step.
    images, dose, seconds = later or (FEWEST_IMAGES, 2 * dose + now.ledger.dose, 2 * seconds + now.elapsed)
    return Choice(fitted, images=images, dose=dose + now.reserve[0], seconds=seconds + now.reserve[1])


def _first_sweep(now: Situation, aims: Sequence[Aim]) -> Request:
    """Three energies in each window, or an even comb; both ends; and those of the images."""
    settings, order, parts = (
        now.settings,
        now.settings.ascending,
        list(dict.fromkeys(aim.part for aim in aims)),
    )
    comb = {int(order[0]), int(order[-1])}
    for aim in aims:
        spec = next((each for each in settings.targets or () if each["name"] == aim.name), None)
        if spec is None or lacks_windows(spec):
            count = max(int(np.sqrt(order.size)), min(order.size, 5))
            comb |= set(order[np.linspace(0, order.size - 1, count).round().astype(np.intp)].tolist())
        elif not settings.images:
            comb |= {
                _middle(now, each, share) for each in windows_of(spec).values() for share in (0.15, 0.5, 0.85)
            }
    imaged = set(parts[0].fit.images.energies.tolist())
    energies = sorted(comb - imaged if any(map(now.crowded, parts)) and comb - imaged else comb | imaged)
    counts = {part: _requests.panel_size(now, part) for part in parts}
    sizes = {part: _sizes([aim for aim in aims if aim.part is part]) for part in parts}
    return _requests.new_probes(now, sizes, counts, energies, dwells_for(now, aims, energies))


def _sizes(aims: Sequence[Aim]) -> Floats:
    """Draw by expected error and by leverage, so that pixels which are unlike the rest are drawn."""
    fit = aims[0].part.fit
    weights = sum(aim.certificate.goal.weights / (aim.certificate.goal.weights.sum() or 1.0) for aim in aims)
    weights = weights + 0.02 / fit.weights.size + fit.weights * (not np.any(weights))
    if aims[0].part.probed:
        sizes = [weights * fit.sizes, *(2 * pixel_errors(aim.certificate) / len(aims) for aim in aims)]
    else:
        noise = fit.noise.variance(fit.model.images[: fit.imaged.size].mean(axis=0), fit.images.energies[0])
        brightness = noise if noise.any() else np.abs(fit.model.images[: fit.imaged.size]).mean(axis=0)
        sizes = [weights * (brightness + 0.2 * brightness.mean() + 1e-300)]
    return np.sum(
        [each / (each.sum() or 1.0) for each in (*sizes, weights * fit.model.leverage(weights))], axis=0
    )


def _groundwork(now: Situation, aims: Sequence[Aim]) -> Request | None:
    """What a bound rests on, whatever it says: the spectra asked for, no wide gap near the edge, an image in
    each window, and enough images."""
    settings, parts = now.settings, list(dict.fromkeys(aim.part for aim in aims))
    if not parts:
        return None
    if (units := _requests.chosen_units(now)).size:
        energies = np.concatenate([part.fit.panel.energies for part in parts])
        if any(map(now.crowded, parts)):
            energies = np.setdiff1d(energies, parts[0].fit.images.energies)
        request = _requests.visits(now, now.analysis.parts, energies, dwells_for(now, aims))
        return replace(request, skeleton=units, probes=units[:0])
    wanted = {aim: _near_the_edge(now, aim) for aim in aims}
    if energies := [energy for each in wanted.values() for energy in each]:
        lacking = [aim for aim in aims if wanted[aim]]
        return _requests.visits(
            now, [aim.part for aim in lacking], energies, dwells_for(now, lacking, energies)
        )
    for aim in () if settings.images else aims:
        fit = aim.part.fit
        empty = [each for each in _windows(aim) if not _holds(now, each, fit.images.energies)]
        if empty or (aim.met and not _has_enough_images(now, aim)):
            dwell = float(np.median(fit.images.dwells / fit.images.exposures))
            energies = [_best_image(now, aim, each, dwell) for each in empty or [None]]
            return _requests.images(now, parts, energies, dwell)
    return None


def _toward(now: Situation, aim: Aim, unfinished: Sequence[Aim]) -> Choice:
    """The first step of the best route to one goal. The other unfinished regions share its moves."""
    part, settings, parts = aim.part, now.settings, list(dict.fromkeys(each.part for each in unfinished))
    visited = part.fit.panel.energies
    typical = float(dwells_for(now, [aim])[visited].mean())
    route = best_route(now, part, aim.certificate, aim.bound, aim.limit, typical)
    if route is None:
        return Choice(reason=now.exhausted(_requests.images(now, parts, visited[:1], settings.shortest)))
    if aim.given is None and settings.max_time is None and route.gain_of_doubling < LEAST_GAIN * aim.bound:
        return Choice(reason=Reason.CONVERGED)
    if route.visits.size:
        request = _requests.visits(now, parts, route.visits, dwells_for(now, unfinished, route.visits))
    elif route.more_probes:
        if now.crowded(part):
            visited = np.setdiff1d(visited, part.fit.images.energies)
        ours = [each for each in unfinished if each.part is part]
        sizes, counts = {part: _sizes(ours)}, {part: part.fit.panel.weights.size}
        request = _requests.new_probes(now, sizes, counts, visited, dwells_for(now, ours))
    else:  # The later images of a run are chosen again, in the light of the first.
        request = _requests.images(now, parts, route.images[: (route.images.size + 1) // 2], route.dwell)
    return _asking(now, request, (route.images.size, route.dose, route.seconds))


def _near_the_edge(now: Situation, aim: Aim) -> list[int]:
    """Energies that leave no gap, where the goal looks, in which a peak as narrow as a core hole could hide."""
    settings, fit, order = now.settings, aim.part.fit, now.settings.ascending
    axis, mean = settings.energies[order], fit.model.mean_spectrum[order]
    edge = axis[np.argmax(np.abs(np.diff(mean)) / np.diff(axis))]
    # The width of a K or L3 level grows about as the root of its energy: 0.26 eV at carbon, 1.3 eV at iron.
    hole = 0.0155 * np.sqrt(abs(edge) * settings.electronvolt)
    sensitivity = aim.certificate.goal.sensitivity(axis.size)[order]
    matters = (
        (sensitivity > 0.05 * sensitivity.max())
        & (axis > edge + _NEAR_EDGE[0] * hole)
        & (axis < edge + _NEAR_EDGE[1] * hole)
    )
    visited, found = np.flatnonzero(np.isin(order, fit.panel.energies)), []
    for low, high in zip(visited, visited[1:], strict=False):
        inside = low + 1 + np.flatnonzero(matters[low + 1 : high])
        if inside.size:
            start, stop = axis[inside[0] - 1], axis[inside[-1] + 1]
            wanted = np.linspace(start, stop, int(np.ceil((stop - start) / (WIDEST_GAP * hole))) + 1)[1:-1]
            found += [int(order[inside[np.abs(axis[inside] - each).argmin()]]) for each in wanted]
    return found


def _windows(aim: Aim) -> list[list[float]]:
    return [] if aim.name == CUBE else list(windows_of(aim.part.measures[aim.name].spec).values())


def _has_enough_images(now: Situation, aim: Aim) -> bool:
    """A prior's maps stand for one."""
    fit, prior = aim.part.fit, now.ledger.prior
    has_maps = prior is not None and prior.maps is not None
    return fit.imaged.size + has_maps >= min(FEWEST_IMAGES, fit.panel.energies.size)


def _has_windows(now: Situation, aim: Aim) -> bool:
    return all(_holds(now, each, aim.part.fit.images.energies) for each in _windows(aim))


def _holds(now: Situation, window: list[float], energies: Ints | list[int]) -> bool:
    values = now.settings.energies[np.array(energies, np.intp)]
    return bool(np.any((values >= window[0]) & (values <= window[1])))


def _middle(now: Situation, window: list[float], share: float = 0.5) -> int:
    order, energies = now.settings.ascending, now.settings.energies[now.settings.ascending]
    inside = order[(energies >= window[0]) & (energies <= window[1])]
    return int(inside[int(share * inside.size)])


def _best_image(now: Situation, aim: Aim, window: list[float] | None, dwell: float) -> int:
    """The visited energy, in a window or anywhere, at which a first image would help most."""
    fit = aim.part.fit
    allowed = np.array([window is None or _holds(now, window, [each]) for each in fit.panel.energies])
    allowed[fit.imaged] = False
    if window is not None and not allowed.any():
        return _middle(now, window)
    rows, won = residual_of(aim.certificate).image_runs(np.array([dwell]), 1, allowed)
    return int(
        fit.panel.energies[rows[0, 0] if won[0, 0] > 0 else np.flatnonzero(allowed)[allowed.sum() // 2]]
    )
