"""The sweeps that might come next."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..certificate import excess
from ..measurements import Request
from ..model import Survey
from . import _skipping
from ._goals import Goal
from ._requests import MOST_PICKED, pointed_at, spared
from ._situation import Situation
from ._sweeps import NONE, Design, usual_units

#: A sweep's units, over the usual number.
_SIZES = 2.0 ** np.arange(-1, 5.5, 0.5)
#: With a free dwell: the noise of its probes, over the error that they are to certify.
_NOISES = (0.3, 0.7, 1.5, 3.0)


def surveys_of(goals: Sequence[Goal]) -> list[Survey]:
    return list(dict.fromkeys(goal.part.survey for goal in goals))


def designs(now: Situation, unmet: Sequence[Goal]) -> Iterator[Design]:
    """Each serves all these goals: whole probes for the maps, and scattered ones for the cubes."""
    surveys, picked = surveys_of(unmet), unlike_units(now, unmet)
    if picked.size:
        yield picking(now, unmet, picked)
    # Finding a sample that moves takes the usual number of readings.
    sizes = _SIZES[now.analysis.alignment.registered <= _SIZES]
    most = max(_fresh(survey) / usual_units(survey) for survey in surveys)
    sizes = sizes[: max(np.searchsorted(sizes, most) + 1, 1)]
    noises, picks = _NOISES if now.settings.dwell else (1.0,), [NONE, picked][: 1 + bool(picked.size)]
    for chances, noise, size, units in product(_energies(unmet), noises, sizes, picks):
        yield _design(now, unmet, chances, size, noise, units)


def second_pass(now: Situation, unmet: Sequence[Goal]) -> Design | None:
    """After a coarse pass, no estimate of a cube can be trusted until the worst gaps are closed."""
    cubes = [
        goal for goal in unmet if not goal.is_map and not goal.certificate.loss.survey.readings.swept.all()
    ]
    if not any(len(goal.part.survey.readings.sweeps) == 1 for goal in cubes):
        return None
    first = cubes[0].part.survey.readings.sweeps[0]
    usual = np.array([usual_units(survey) for survey in surveys_of(cubes)])
    size = first.scattered_counts.mean() * TUNING.second / usual.sum()
    whole, found = np.ceil(first.probes.size * usual / usual.sum()).astype(np.intp), None
    for chances in _fills(cubes):
        dwells = _dwells(now, cubes, chances, TUNING.second_noise, whole=True)
        design = replace(_design(now, cubes, chances, size, 1.0, NONE), whole=whole, dwells=dwells)
        if found is not None and design.price()[1] > now.time_left * TUNING.second_time:
            break
        found, scales = design, [goal.aim or goal.certificate.floor * 3 or goal.scale for goal in cubes]
        if all(
            goal.gaps.errors(chances == 1) @ (1 - chances) * goal.certificate.loss.size <= TUNING.gaps * scale
            for goal, scale in zip(cubes, scales, strict=True)
        ):
            break
    return found


def _fresh(survey: Survey) -> float:
    """The most units that a visit may have: half of those that have had no whole spectrum."""
    return max((survey.units - survey.sampled.sum() / survey.width) / 2, 1)


def _design(
    now: Situation, goals: Sequence[Goal], chances: Floats, size: float, noise: float, picked: Ints
) -> Design:
    surveys, maps = surveys_of(goals), any(goal.is_map for goal in goals)
    usual = np.array([usual_units(survey) for survey in surveys])
    units = np.minimum(usual * size, [_fresh(survey) for survey in surveys])
    fills = any(chances[~survey.readings.swept].any() for survey in surveys)
    scattered = units if not all(goal.is_map for goal in goals) else np.maximum(usual / 8, 0.25) * fills
    picked = np.union1d(picked, pointed_at(now, surveys, done=not fills))
    dwells = _dwells(now, goals, chances, noise, whole=bool(maps or picked.size))
    return Design(surveys, chances, dwells, (np.ceil(units - 0.25) * maps).astype(np.intp), scattered, picked)


def picking(now: Situation, goals: Sequence[Goal], units: Ints) -> Design:
    """Whole spectra at these units alone, at the energies visited so far."""
    surveys = surveys_of(goals)
    chances = 1.0 * np.any([survey.readings.swept for survey in surveys], axis=0)
    cubes = [
        Goal(goal.part, goal.part.cube, None if goal.is_map else goal.limit)
        for goal in goals
        if goal.part.cube
    ]
    none = np.zeros(len(surveys), np.intp)
    return Design(surveys, chances, _dwells(now, cubes, chances, 1.0, whole=True), none, 1.0 * none, units)


def unlike_units(now: Situation, goals: Sequence[Goal], least: float = 0.0) -> Ints:
    """The units with the most to allow for, of those with a pixel whose excess is above `least`."""
    settings = now.settings
    totals = np.zeros(settings.n_pixels // settings.unit_width)
    for goal in (goal for goal in goals if goal.certificate.probed):
        allowances = goal.certificate.allowances * (excess(goal.certificate.fit) > least) / goal.upper
        totals += np.bincount(goal.part.survey.maps.pixels // settings.unit_width, allowances, totals.size)
    ranked = np.argsort(-totals, kind="stable")[: MOST_PICKED[settings.unit]]
    worth = least > 0 or totals.sum() > TUNING.worth
    return np.sort(ranked[totals[ranked] > TUNING.worth * totals.max()]) if worth else NONE


def drawn(now: Situation, design: Design, goals: Sequence[Goal]) -> Request:
    return now.fitted(design.request(lambda survey: _sizes(now, goals, survey), now.rng()))


def _sizes(now: Situation, goals: Sequence[Goal], survey: Survey) -> tuple[Floats, Floats]:
    """Probes are drawn by the error that is expected of them."""

    def mean(chosen: Sequence[Goal]) -> Floats:
        each = [goal.certificate.loss.counts * goal.certificate.fit.expected for goal in chosen]
        return np.mean([one / one.sum() for one in each], axis=0)

    ours = [goal for goal in goals if goal.part.survey is survey]
    cubes = [goal for goal in ours if not goal.is_map] or [
        Goal(goal.part, goal.part.cube, None) for goal in ours if goal.part.cube
    ]
    whole, scattered = mean([goal for goal in ours if goal.is_map] or cubes), mean(cubes)
    if now.settings.max_dose is not None:  # Scattered probes come back to the likeliest pixels.
        scattered = np.sqrt(scattered) * np.maximum(now.headroom[survey.maps.pixels], 1e-9) ** 2
    return whole, scattered


def _energies(unmet: Sequence[Goal]) -> Iterator[Floats]:
    """Each energy's probability of being visited, for each choice of them."""
    swept = np.all([survey.readings.swept for survey in surveys_of(unmet)], axis=0)
    needed = np.any([_needed(goal) if goal.is_map else swept for goal in unmet], axis=0)
    if not (needed & ~swept).any():
        yield 1.0 * needed
    if not all(goal.is_map for goal in unmet):
        yield from _fills(unmet) if not swept.all() else ()
    elif (needed & ~swept).any():
        yield next(_fills(unmet))


def _fills(goals: Sequence[Goal]) -> Iterator[Floats]:
    """Passes over ever more of the skipped energies: the worst for certain, and a few others by chance."""
    swept = np.all([survey.readings.swept for survey in surveys_of(goals)], axis=0)
    # With nothing to certify, half of the visits that guard against a narrow peak do more good elsewhere.
    certain = np.any(
        [
            _needed(goal) if goal.is_map else _skipping.near_edge(goal.certificate.fit, 1 if goal.aim else 2)
            for goal in goals
        ],
        axis=0,
    )
    weights = [goal.certificate.loss.by_energy * goal.certificate.loss.size / goal.scale for goal in goals]
    # What does not vary smoothly, as the beam and the position do not, goes with the signal.
    rough = sum(
        goal.certificate.fit.squares(goal.certificate.loss.counts) / goal.certificate.fit.norms["total"]
        for goal in goals
    )
    rough, added, tried = rough + np.mean(rough) / 10, 0, 0
    while True:
        errors = np.sum(
            [goal.gaps.errors(certain) * each for goal, each in zip(goals, weights, strict=True)], axis=0
        )
        left = ~swept & ~certain
        if added == tried or left.sum() <= TUNING.drawn:
            sizes = errors / (errors.sum() or 1.0) + rough * left / (rough @ left or 1.0)
            yield _skipping.chances(sizes, certain, TUNING.drawn + int(added * TUNING.more_drawn))
            tried = max(added + 2, round(1.3 * added))
        if left.sum() <= TUNING.drawn:
            return
        certain, added = certain | (np.arange(left.size) == np.where(left, errors, -1).argmax()), added + 1


def _needed(goal: Goal) -> Bools:
    """The energies that hold nearly all of a map's error, were it alike at all of them."""
    fit = goal.certificate.fit
    shares = np.sqrt(goal.certificate.loss.by_energy * fit.levels) * fit.survey.inferred
    ranked = np.sort(shares)
    return shares > ranked[np.cumsum(ranked) <= (1 - TUNING.needed) * ranked.sum()].max(initial=0)


def _dwells(now: Situation, goals: Sequence[Goal], chances: Floats, noise: float, *, whole: bool) -> Floats:
    """The least dose at which probes are `noise` times as noisy as each goal's error may be."""
    if now.settings.dwell is None:
        return np.ones(chances.size)
    dwells = np.zeros(chances.size)
    for goal in goals:
        loss = goal.certificate.loss
        roots = np.sqrt(loss.by_energy * loss.noise.sum(axis=0))
        dwells = np.maximum(
            dwells, roots * roots.sum() * loss.size / 2 / noise / (goal.aim or goal.certificate.level)
        )
    share = min(1.0, spared(now) / (2 * chances @ dwells or 1.0)) if whole else 1.0
    return now.settings.dwell.allowed(dwells * share)
