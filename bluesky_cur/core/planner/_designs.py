"""The sweeps that the adaptive strategy may ask for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from ..measurements import Request, image, price
from ..model import Survey
from . import _skipping
from ._routes import Goal
from ._situation import Situation
from ._sweeps import NONE, Counts, sweep, usual_counts

USUAL_IMAGES = 5
_MOST_CHOSEN = {"pixel": 24, "line": 2}


def first_sweeps(now: Situation, surveys: list[Survey], scale: float, **more: Any) -> list[Request]:
    """The usual sweep, or the largest that leaves half of the dose for images. Too small a one is useless."""
    settings, prices = now.settings, now.settings.prices
    widths = [
        survey.maps.valid.sum() / np.unique(survey.maps.pixels // settings.unit_width).size
        for survey in surveys
    ]
    per_visit = scale * sum(
        usual_counts(survey).total * width for survey, width in zip(surveys, widths, strict=True)
    )
    moves = (
        per_visit * prices.point_move
        if settings.unit == "pixel"
        else per_visit / widths[0] * prices.line_turnaround
    )
    visit, energies = per_visit * prices.dwell + moves, settings.sweep_order
    if _skipping.pays(settings, visit) and not more:
        if settings.unit == "pixel":  # Beside a dear move, readings are worth about a quarter of its time.
            more_or_less = float(np.clip(prices.energy_move / 4 / (visit or 1e-9), 0.7, 1.5))
            scale, visit, per_visit = scale * more_or_less, visit * more_or_less, per_visit * more_or_less
        images = _time_for_images(now, surveys)
        spare = max(now.time_left - images, now.time_left / 2) / (
            visit + prices.energy_move
        ) - _skipping.drawn(settings)
        usual = _skipping.stride(price(now.ledger, image(0))[1] / (visit + prices.energy_move))
        stride = max(usual, ceil(energies.size / max(spare - 2, 4)))
        energies = _skipping.coarse(settings, stride, surveys[0].maps.energies)
    rest = sum(
        survey.maps.valid.sum() * (settings.energies.size - survey.maps.energies.size) for survey in surveys
    )
    dose = per_visit * energies.size * settings.full_scan / settings.energies.size / settings.pixels.size
    factor = min(1.0, 0.5 * now.room / dose, 0.5 * rest / dose)
    if settings.max_time is not None:
        factor = min(
            factor, max(0.6 * now.time_left / energies.size - prices.energy_move, 0) / (visit or 1e-9) + 0.3
        )
    if settings.unit == "pixel" and per_visit * factor < 4 * len(surveys):
        return []

    def counts(survey: Survey, share: float) -> Counts:
        return usual_counts(survey).scaled(scale * factor * share)

    pointed = _units_pointed_at(now, surveys)
    return [
        sweep(
            surveys,
            partial(counts, share=share),
            _sizer(now),
            energies,
            now.rng(),
            chosen=pointed,
            **more,
        )
        for share in (1.0, 0.5)
    ]


def _time_for_images(now: Situation, surveys: list[Survey]) -> float:
    """What the usual number of images will still take, each with its approach."""
    each = price(now.ledger, image(int(now.settings.sweep_order[0])))[1] + now.settings.prices.energy_move
    return max(USUAL_IMAGES - surveys[0].maps.energies.size, 0) * each


def replacing_sweeps(now: Situation) -> list[Request]:
    """A sweep to take the place of those that the beam spoilt."""
    surveys = [survey for survey in now.analysis.surveys.values() if survey.maps.valid.any()]
    return first_sweeps(now, surveys, 1.0, replaces=True)


def _sizer(now: Situation) -> Callable[[Survey], tuple[Floats, Floats]]:
    def sizes(survey: Survey) -> tuple[Floats, Floats]:
        """By which whole units and scattered ones are drawn."""
        parts = [part for part in now.analysis.parts if part.survey is survey]
        parts = [part for part in parts if part.threshold is not None] or parts
        each = [
            part.cube.sizes * (1 + np.minimum(part.cube.distances, 8) / 2)
            if part.cube
            else survey.sizes[part.signal]
            for part in parts
        ]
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


def filling_pass(now: Situation, surveys: list[Survey]) -> Request | None:
    """A pass over energies that were skipped, with the same whole units."""
    settings = now.settings
    parts = [part for part in now.analysis.parts if part.survey in surveys and part.scored]
    cubes = [part.scored for part in parts if part.scored]
    if not cubes or all(survey.readings.swept.all() for survey in surveys):
        return None
    first = surveys[0].readings.sweeps[0]
    visit = price(now.ledger, replace(first, regions=NONE))[1] / first.energies.size
    images = _time_for_images(now, surveys)
    most = int(min(max(now.time_left - images, now.time_left / 3) / visit, settings.energies.size))
    needed = np.zeros(settings.energies.size, bool)
    for part in parts:
        for each in part.scored_maps:
            weights = np.sum(each.slopes**2, axis=0)
            needed |= (weights > 0.05 * weights.sum()) & ("tolerance" in each.measure.spec)
    goal = min(part.threshold or 0.03 for part in parts)
    energies, probabilities = _skipping.fill(cubes, goal, most, needed, now.rng(1))
    scale = first.scattered_counts.mean() / sum(usual_counts(survey).scattered for survey in surveys)
    if settings.unit == "pixel" and settings.max_time is None:
        scale *= 2  # Each of these visits stands for several energies.
    return sweep(
        surveys,
        lambda survey: replace(usual_counts(survey), scattered=usual_counts(survey).scattered * scale),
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
    pixels = np.concatenate(
        [each.maps.pixels[each.maps.valid & wanted[each.maps.pixels]] for each in surveys]
    )
    units = np.unique(pixels // settings.unit_width)
    units = units[
        np.linspace(0, units.size - 1, min(units.size, _MOST_CHOSEN[settings.unit])).round().astype(int)
    ]
    done = [request.whole for survey in surveys for request in survey.readings.sweeps]
    return np.setdiff1d(units, np.concatenate([NONE, *done]))


def pointed_at(now: Situation, surveys: list[Survey]) -> Request | None:
    units = _units_pointed_at(now, surveys)
    return further_sweep(now, surveys, units) if units.size else None


def further_sweep(
    now: Situation, surveys: list[Survey], units: Ints, counts: Counts | None = None
) -> Request:
    """A further sweep of the energies visited so far."""
    order = now.settings.sweep_order
    energies = order[np.any([survey.readings.swept for survey in surveys], axis=0)[order]]
    return sweep(surveys, lambda _: counts or Counts(0, 0, 0), _sizer(now), energies, now.rng(), chosen=units)


def unlike_units(now: Situation, unmet: list[Goal], *, all_of_them: bool) -> Ints:
    """The units with the most to allow for."""
    settings = now.settings
    totals = np.zeros(settings.n_pixels // settings.unit_width)
    for goal in unmet:
        cube = goal.cube
        error = goal.part.threshold or goal.part.relative("upper")
        allowances = cube.allowances * cube.unlike(error)
        if goal.map and settings.unit == "line":  # A layer can spoil a map, though it is little of the cube.
            lines = cube.survey.maps.pixels // settings.unit_width
            layers = np.bincount(lines, np.minimum(cube.excess, 8) * goal.map.present) > 4 * np.bincount(
                lines
            )
            allowances = np.maximum(allowances, cube.allowances * layers[lines])
        # A map's own probes are few. Where the scattered ones found most of the error, it needs spectra.
        if all_of_them or (goal.map and cube.hot_spots[1] > cube.squared / 2):
            allowances = cube.allowances + cube.hot_spots[0] * ~cube.survey.sampled
        totals += np.bincount(
            cube.survey.maps.pixels // settings.unit_width, allowances / cube.norm, totals.size
        )
    ranked = np.argsort(-totals, kind="stable")[: _MOST_CHOSEN[settings.unit]]
    return np.sort(ranked[totals[ranked] > 0.03 * totals.max()])


def sweep_options(now: Situation, unmet: list[Goal], surveys: list[Survey]) -> list[tuple[Request, Floats]]:
    """A sweep of the unlike units, one with fresh probes too, and a pass over skipped energies."""
    uppers = np.array([goal.upper for goal in unmet])
    units, options = unlike_units(now, unmet, all_of_them=True), []
    if units.size:
        allowed = [0.8 * goal.allowance for goal in unmet]
        options.append((further_sweep(now, surveys, units), np.array(allowed)))
    first = usual_counts(surveys[0])
    # Each sweep doubles the readings.
    counts = first.scaled(
        max(
            1,
            sum(
                len(request.scattered) > 0 and not request.energy_probabilities.size
                for request in surveys[0].readings.sweeps
            ),
        )
    )
    options.append(
        (further_sweep(now, surveys, units, counts), np.array([goal.from_sweep for goal in unmet]))
    )
    if (request := filling_pass(now, surveys)) is not None:
        options.append((request, np.array([goal.cube.from_skipping * (goal.map is None) for goal in unmet])))
    return [(request, np.maximum(1 - gains / uppers, 0)) for request, gains in options]
