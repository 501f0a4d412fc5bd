"""The adaptive strategy: scout, sweep, then whichever of image and sweep gains more."""

from dataclasses import replace
from math import ceil, inf

import numpy as np

from .._arrays import Floats, Ints
from .._report import Reason
from ..certificate import certifiable
from ..measurements import Request, image, price
from ..model import Survey
from . import _skipping
from ._energies import furthest, scouts
from ._routes import Goal, goals, outlook
from ._situation import Choice, Situation
from ._sweeps import NONE, Counts, sweep, usual_counts

#: While each map is needed for the species already seen, a new one can pass for a mixture of them.
_FEWEST_MAPS = 3
_USUAL_IMAGES = 5
_PATIENCE = 4
#: With no threshold, a step must gain so much that doubling the cost would take this share off the square.
_PAYS = 0.3
_MOST_CHOSEN = {"pixel": 24, "line": 2}


def choose(now: Situation) -> Choice:
    surveys = [survey for survey in now.analysis.surveys.values() if survey.maps.valid.any() and not survey.complete]
    if not now.ledger.sweeps or any(not survey.readings.sweeps for survey in surveys):
        return _opening(now, surveys)
    if wanting := [survey for survey in surveys if not certifiable(survey)]:
        return _first_of(now, [*_probing(now, wanting), _plain_image(now, wanting)])
    for energy in now.settings.included:
        if lacking := [survey for survey in surveys if energy not in survey.maps.energies]:
            if now.affords(request := _image(energy, lacking)):
                return Choice(request, *_guess(now, [request]))
    if (request := _pointed_at(now, surveys)) is not None and now.affords(request):
        return Choice(request, *_guess(now, [request]))
    return _toward_goals(now, goals(now.analysis))


def _opening(now: Situation, surveys: list[Survey]) -> Choice:
    """Scout, then sweep with as many units as the budget allows. With no room for that, take images."""
    settings, prior, imaged = now.settings, now.ledger.prior, surveys[0].maps.energies
    helped = prior is not None and prior.maps is not None and (not imaged.size or _same_field(surveys[0]))
    wanted = scouts(settings, prior)[: 1 if helped else max(1, int(settings.budget // (4 * settings.pixels.size)))]
    if settings.max_time is not None:
        wanted = wanted[:1]
    for energy in wanted:
        if energy not in imaged and now.affords(request := image(energy)):
            return Choice(request, *_guess(now, [request]))
    return _first_of(now, [*_first_sweeps(now, surveys, 0.65 if helped else 1.0), _plain_image(now, surveys)])


def _same_field(survey: Survey) -> bool:
    """Whether a prior's maps explain most of the scout."""
    maps = survey.maps
    gram, earlier = maps.gram(maps.valid.astype(float)), slice(maps.n_images, None)
    explained = gram[0, earlier] @ np.linalg.pinv(gram[earlier, earlier], 1e-10) @ gram[earlier, 0]
    return bool(gram[0, 0] - explained < 0.2 * (gram[0, 0] - gram[0, -1] ** 2 / gram[-1, -1]))


def _first_sweeps(now: Situation, surveys: list[Survey], scale: float, **more: object) -> list[Request]:
    """The usual sweep, or the largest that leaves half of the dose for images. Too small a one is useless."""
    settings, prices = now.settings, now.settings.prices
    widths = [survey.maps.valid.sum() / np.unique(survey.maps.pixels // settings.unit_width).size for survey in surveys]
    per_visit = scale * sum(usual_counts(survey).total * width for survey, width in zip(surveys, widths, strict=True))
    moves = per_visit * prices.point_move if settings.unit == "pixel" else per_visit / widths[0] * prices.line_turnaround
    visit, energies = per_visit * prices.dwell + moves, settings.sweep_order
    if _skipping.pays(settings, visit) and not more:
        images = 3 * price(now.ledger, image(int(energies[0])))[1]
        spare = max(now.time_left - images, now.time_left / 2) / (visit + prices.energy_move) - _skipping.drawn(settings)
        stride = max(_skipping.STRIDE, ceil(energies.size / max(spare - 2, 4)))
        energies = _skipping.coarse(settings, stride, surveys[0].maps.energies)
    rest = sum(survey.maps.valid.sum() * (settings.energies.size - survey.maps.energies.size) for survey in surveys)
    dose = per_visit * energies.size * settings.full_scan / settings.energies.size / settings.pixels.size
    factor = min(1.0, 0.5 * now.room / dose, 0.5 * rest / dose)
    if settings.max_time is not None:
        factor = min(factor, max(0.6 * now.time_left / energies.size - prices.energy_move, 0) / (visit or 1e-9) + 0.3)
    if settings.unit == "pixel" and per_visit * factor < 4 * len(surveys):
        return []

    def counts(survey: Survey, share: float) -> Counts:
        return usual_counts(survey).scaled(scale * factor * share)

    pointed = _units_pointed_at(now, surveys)
    return [
        sweep(surveys, lambda survey, share=share: counts(survey, share), _sizer(now), energies, now.rng(), chosen=pointed, **more)
        for share in (1.0, 0.5)
    ]


def replacing_sweeps(now: Situation) -> list[Request]:
    """A sweep to take the place of those that the beam spoilt."""
    surveys = [survey for survey in now.analysis.surveys.values() if survey.maps.valid.any()]
    return _first_sweeps(now, surveys, 1.0, replaces=True)


def _sizer(now: Situation):  # type: ignore[no-untyped-def]
    def sizes(survey: Survey) -> tuple[Floats, Floats]:
        """By which whole units and scattered ones are drawn."""
        parts = [part for part in now.analysis.parts if part.survey is survey]
        parts = [part for part in parts if part.threshold is not None] or parts
        each = [part.cube.sizes * (1 + np.minimum(part.cube.distances, 8) / 2) if part.cube else survey.sizes[part.signal] for part in parts]
        whole = scattered = np.mean(each, axis=0)
        if now.settings.tolerances:
            # A map counts every pixel of the element alike, however faint.
            found = [each.present for part in parts for each in part.maps if each.present.any()]
            brightness = survey.brightness(parts[0].signal)
            low, high = np.percentile(brightness[survey.maps.valid], [1, 99])
            likely = np.clip((brightness - low) / (0.1 * (high - low) or 1.0) - 1, 0, 1)
            whole = (np.mean(found, axis=0) if found else likely) * np.sqrt(whole) + 0.01
        if now.ledger.prior is not None and now.ledger.prior.burnt.size:
            whole = whole * np.where(np.isin(survey.maps.pixels, now.ledger.prior.burnt), 1e-3, 1)
        return whole, scattered

    return sizes


def _probing(now: Situation, surveys: list[Survey]) -> list[Request]:
    """Sweeps that would make a certificate possible."""
    if all(survey.readings.swept.all() for survey in surveys):
        if now.ledger.steps[-1].request.kind == "sweep" and now.since < len(now.ledger.steps):
            return []
        return _first_sweeps(now, surveys, 1.0)[:1] if now.ledger.sweeps < 2 or now.since else []
    return [request for request in [_fill(now, surveys)] if request is not None]


def _fill(now: Situation, surveys: list[Survey]) -> Request | None:
    """A pass over energies that were skipped, with the same whole units."""
    settings = now.settings
    parts = [part for part in now.analysis.parts if part.survey in surveys and part.scored]
    cubes = [part.scored for part in parts if part.scored]
    if not cubes or all(survey.readings.swept.all() for survey in surveys):
        return None
    first = surveys[0].readings.sweeps[0]
    visit = price(now.ledger, replace(first, regions=NONE))[1] / first.energies.size
    images = max(_USUAL_IMAGES - 1 - surveys[0].maps.energies.size, 0) * price(now.ledger, image(0))[1]
    most = int(min(max(now.time_left - images, now.time_left / 3) / visit, settings.energies.size))
    needed = np.zeros(settings.energies.size, bool)
    for part in parts:
        for each in part.scored_maps:
            weights = np.sum(each.slopes**2, axis=0)
            needed |= (weights > 0.05 * weights.sum()) & ("tolerance" in each.measure.spec)
    goal = min(part.threshold or 0.03 for part in parts)
    energies, probabilities = _skipping.fill(cubes, goal, most, needed, now.rng(1))
    scale = first.scattered_counts.mean() / sum(usual_counts(survey).scattered for survey in surveys)
    return sweep(
        surveys,
        lambda survey: usual_counts(survey).scaled(scale),
        _sizer(now),
        energies,
        now.rng(),
        reused=first,
        energy_probabilities=probabilities,
    )


def _units_pointed_at(now: Situation, surveys: list[Survey]) -> Ints:
    """The units of `spectra_at` that are still to be measured. Of many, an even sample is enough."""
    settings = now.settings
    if settings.spectra_at is None:
        return NONE
    wanted = settings.spectra_at.ravel()
    pixels = np.concatenate([each.maps.pixels[each.maps.valid & wanted[each.maps.pixels]] for each in surveys])
    units = np.unique(pixels // settings.unit_width)
    units = units[np.linspace(0, units.size - 1, min(units.size, _MOST_CHOSEN[settings.unit])).round().astype(int)]
    done = [request.whole for survey in surveys for request in survey.readings.sweeps]
    return np.setdiff1d(units, np.concatenate([NONE, *done]))


def _pointed_at(now: Situation, surveys: list[Survey]) -> Request | None:
    units = _units_pointed_at(now, surveys)
    return _sweep_of(now, surveys, units) if units.size else None


def _sweep_of(now: Situation, surveys: list[Survey], units: Ints, counts: Counts | None = None) -> Request:
    """A further sweep of the energies visited so far."""
    order = now.settings.sweep_order
    energies = order[np.any([survey.readings.swept for survey in surveys], axis=0)[order]]
    return sweep(surveys, lambda _: counts or Counts(0, 0, 0), _sizer(now), energies, now.rng(), chosen=units)


def _unlike_units(now: Situation, unmet: list[Goal], *, all_of_them: bool) -> Ints:
    """The units with the most to allow for."""
    settings = now.settings
    totals = np.zeros(settings.n_pixels // settings.unit_width)
    for goal in unmet:
        cube = goal.cube
        error = goal.part.threshold or goal.part.relative("upper")
        allowances = cube.allowances * cube.unlike(error)
        if goal.map and settings.unit == "line":  # A layer can spoil a map, though it is little of the cube.
            lines = cube.survey.maps.pixels // settings.unit_width
            layers = np.bincount(lines, np.minimum(cube.excess, 8) * goal.map.present) > 4 * np.bincount(lines)
            allowances = np.maximum(allowances, cube.allowances * layers[lines])
        # A map's own probes are few. Where the scattered ones found most of the error, it needs spectra.
        if all_of_them or (goal.map and cube.hot_spots[1] > cube.squared / 2):
            allowances = cube.allowances + cube.hot_spots[0] * ~cube.survey.sampled
        totals += np.bincount(cube.survey.maps.pixels // settings.unit_width, allowances / cube.norm, totals.size)
    ranked = np.argsort(-totals, kind="stable")[: _MOST_CHOSEN[settings.unit]]
    return np.sort(ranked[totals[ranked] > 0.03 * totals.max()])


def _toward_goals(now: Situation, found: list[Goal]) -> Choice:
    settings = now.settings
    if not found:
        return Choice(reason=Reason.NO_SIGNAL)
    reason = Reason.THRESHOLD if all(goal.fixed for goal in found) else Reason.CONVERGED
    reason = Reason.NOISE_FLOOR if any(goal.hopeless for goal in found) else reason
    fewest = min(_FEWEST_MAPS, settings.energies.size // 4)
    unmet = [goal for goal in found if not goal.met or len(goal.cube.survey.maps.values) < fewest]
    if not unmet:
        # One strange grain may be what the experiment is for. Where time counts, it only gets a warning.
        sweeps = sum(request.kind == "sweep" for request in now.steps_since_break)
        units = _unlike_units(now, found, all_of_them=False) if sweeps < 3 and settings.costs is None else NONE
        if units.size and reason != Reason.NOISE_FLOOR:
            request = _sweep_of(now, list(dict.fromkeys(goal.cube.survey for goal in found)), units)
            return _first_of(now, [request])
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
    if min(len(survey.maps.values) for survey in surveys) > fewest and not all(goal.hopeless for goal in unmet):
        options += _sweep_options(now, unmet, surveys)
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
    enough = min(len(survey.maps.values) for survey in surveys) >= fewest
    if not fixed.any() and enough and (settings.max_time is None or reason == Reason.NOISE_FLOOR):
        if merit * now.spent < _PAYS * len(unmet) * (2 if reason == Reason.NOISE_FLOOR else 1):
            return Choice(reason=reason, images=0, dose=0, time=0)
    if now.analysis.alignment.registered and fixed.any() and _stalled(now, start):
        return Choice(reason=Reason.INCONSISTENT, fault="lock")
    choice = Choice(request, Reason.BUDGET, None, *(forecast if reaches or not fixed.any() else ()))
    return replace(choice, shortfall=float(start))


def _stalled(now: Situation, shortfall: float) -> bool:
    """Whether, at the pace of the last few steps, twice the cost so far would not reach the goals."""
    if len(now.progress) < _PATIENCE:
        return False
    spent, earlier = now.progress[-_PATIENCE]
    best = min(shortfall, *(each for _, each in now.progress[1 - _PATIENCE :]))
    return (earlier - best) / (now.spent - spent) * 2 * now.spent < best


def _sweep_options(now: Situation, unmet: list[Goal], surveys: list[Survey]) -> list[tuple[Request, Floats]]:
    """A sweep of the unlike units, one with fresh probes too, and a pass over skipped energies."""
    uppers = np.array([goal.upper for goal in unmet])
    units, options = _unlike_units(now, unmet, all_of_them=True), []
    if units.size:
        allowed = [0.8 * goal.allowance for goal in unmet]
        options.append((_sweep_of(now, surveys, units), np.array(allowed)))
    first = usual_counts(surveys[0])
    # Each sweep doubles the readings.
    counts = first.scaled(max(1, sum(len(request.scattered) > 0 and not request.energy_probabilities.size for request in surveys[0].readings.sweeps)))
    options.append((_sweep_of(now, surveys, units, counts), np.array([goal.from_sweep for goal in unmet])))
    if (request := _fill(now, surveys)) is not None:
        options.append((request, np.array([goal.cube.from_skipping * (goal.map is None) for goal in unmet])))
    return [(request, np.maximum(1 - gains / uppers, 0)) for request, gains in options]


def _image(energy: int, surveys: list[Survey]) -> Request:
    labels = [survey.maps.label for survey in surveys if energy not in survey.maps.energies]
    return image(energy, regions=None if len(labels) == len(surveys[0].settings.regions) else np.array(labels, np.intp))


def _plain_image(now: Situation, surveys: list[Survey]) -> Request:
    imaged = min((survey.maps.energies for survey in surveys), key=len)
    wanted = [energy for energy in now.settings.included if energy not in imaged]
    return _image(wanted[0] if wanted else furthest(now.settings, imaged), surveys)


def _first_of(now: Situation, requests: list[Request]) -> Choice:
    for request in requests:
        if now.affords(request):
            return Choice(request, *_guess(now, [request]))
    return Choice(reason=now.exhausted(requests[-1]))


def _guess(now: Situation, coming: list[Request]) -> tuple[Reason, None, float, float, float]:
    """A forecast before there is an estimate: these requests, a sweep, and the usual number of images."""
    survey = next(iter(now.analysis.surveys.values()))
    dose, time = np.sum([price(now.ledger, request) for request in coming], axis=0)
    taken = sum(request.kind == "image" for request in coming)
    images = max(_USUAL_IMAGES - survey.maps.energies.size - taken, 0)
    further = np.array(price(now.ledger, image(0))) * images
    if not now.ledger.sweeps and coming[0].kind == "sweep":
        further += np.array([dose, time]) * (coming[0].energies.size < now.settings.energies.size) / 2
    return Reason.BUDGET, None, images + taken, min(dose + further[0], now.room), min(time + further[1], now.time_left)
