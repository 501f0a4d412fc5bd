"""The steps that come before there is an error to forecast from: the scouts, and the first sweep."""

from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np

from .._arrays import Floats
from .._tuning import TUNING
from ..certificate import presence
from ..measurements import Request
from ..model import Survey, interpolation
from ..targets import measure_of, support_of
from . import _skipping
from ._images import scouts
from ._requests import image_of, pointed_at, spared
from ._situation import Situation
from ._sweeps import Design, usual_pixels, usual_units


def opening(now: Situation, surveys: list[Survey]) -> Iterator[Request]:
    """Yield what to take next, best first."""
    settings, prior, maps = now.settings, now.ledger.prior, surveys[0].maps
    helped = (
        prior is not None and prior.maps is not None and (not maps.energies.size or _same_field(surveys[0]))
    )
    wanted = scouts(settings, prior)[: max(1, int(settings.budget // (4 * settings.pixels.size)))]
    if helped or settings.max_time is not None:
        wanted = wanted[:1]
    # A run at a fixed dwell that is carried on may have read nothing twice.
    unknown = settings.dwell and not all(noise.known for survey in surveys for noise in survey.noises)
    room = min(now.room, now.time_left / (settings.prices.dwell or 1e-12)) / settings.pixels.size
    dwell = min(TUNING.scout, TUNING.opening * min(room, now.headroom.min()))
    for energy in wanted:
        if energy not in maps.energies or (unknown and len(now.steps_since_break) < 4):
            yield image_of(now, surveys, energy, dwell)
    yield from first_sweeps(now, surveys, TUNING.with_prior if helped else 1.0)


def first_sweeps(
    now: Situation, surveys: list[Survey], scale: float = 1.0, *, replaces: bool = False
) -> Iterator[Request]:
    """The usual sweep, or the largest that leaves half of the dose and the time; then half that."""
    settings, size, move = now.settings, now.settings.energies.size, now.settings.prices.energy_move
    design = _design(now, surveys, scale, np.ones(size), replaces)
    visit = design.price()[1] / size - move
    if (
        _skipping.pays(settings, visit / design.passes / (TUNING.shallow if settings.dwell else 1))
        and not replaces
    ):
        if settings.unit == "pixel":
            scale *= float(np.clip(TUNING.beside_moves * move / (visit or 1e-9), 0.7 / design.passes**2, 1.5))
        design = _design(
            now, surveys, scale, _first_pass(now, surveys, move * (1 + TUNING.beside_moves)), replaces
        )
    dose, time = design.price()
    rest = sum(each.maps.valid.sum() * (size - each.maps.energies.size) for each in surveys)
    moves = design.chances.sum() * move
    shares = [
        1.0,
        now.room / 2 / dose,
        rest / 2 / dose,
        max(now.time_left / 2 - moves, 0) / (time - moves or 1e-9) + 0.3,
    ]
    for share in min(shares) * np.array([1, 0.5]):
        smaller = _design(now, surveys, scale * share, design.chances, replaces)
        if settings.unit == "line" or (smaller.whole + smaller.scattered).min() >= TUNING.fewest_probes:
            pixels = smaller.chances.sum() * sum(
                (smaller.whole + smaller.scattered) * [each.width for each in surveys]
            )
            again = 1.0 if settings.dwell else min(TUNING.pairs * len(surveys) / pixels, 0.05)
            yield now.fitted(
                smaller.request(lambda each: _sizes(now, each), now.rng(), again=again, replaces=replaces)
            )


def _design(now: Situation, surveys: list[Survey], scale: float, chances: Floats, replaces: bool) -> Design:
    settings, dwell = now.settings, 1.0
    units = np.array([usual_units(survey) for survey in surveys]) * scale
    if settings.dwell:
        pixels, widths = np.array([[usual_pixels(survey), survey.width] for survey in surveys]).T
        needed, share = _needed_dwell(now, surveys), chances.mean()
        # A visit's dose, in exposures at the full dwell. The visited energies get that of the skipped.
        dose = TUNING.pilot * needed * pixels / share
        units = np.maximum(
            np.minimum(TUNING.shallow * pixels * scale, dose / 2 / settings.shortest) / widths, units * 0.5
        )
        units = np.minimum(np.maximum(units, 4 * min(scale, 1)), [survey.units / 2 for survey in surveys])
        dwell = (
            min(
                np.max(dose / np.maximum(units * widths, 1)),
                needed / TUNING.second_noise,
                spared(now) / chances.sum(),
            )
            / 2
        )
        dwell = settings.dwell.allowed(dwell)
    scattered = TUNING.scattered if chances.min() == 1 else TUNING.skip_scattered
    if not replaces and all(survey.sampled.any() for survey in surveys):  # What is lacking is probes.
        scattered = 1.0
    whole = np.maximum(np.floor(units * (1 - scattered) + 0.25), 1).astype(np.intp)
    dwells, picked = np.full(chances.size, dwell), pointed_at(now, surveys)
    return Design(surveys, chances, dwells, whole, np.maximum(units - whole, 0.25), picked)


def _needed_dwell(now: Situation, surveys: Sequence[Survey]) -> float:
    """The dwell at which a reading of the scout would be as good as the goal, as a share of the full one."""
    settings, found = now.settings, []
    asked = [settings.threshold_of(signal) for signal in range(len(settings.signals))]
    for survey in surveys:
        for signal, noise in enumerate(survey.noises):
            image = survey.maps.values[survey.maps.rows(signal).start, survey.maps.valid]
            relative = noise.variance(image, survey.maps.energies[0]).sum() / (image @ image or 1.0)
            goal = asked[signal] or (TUNING.nominal if settings.tolerances else sqrt(relative))
            found += [relative / goal**2] if relative and (asked[signal] or not any(asked)) else []
    return max(found, default=TUNING.scout)


def _first_pass(now: Situation, surveys: list[Survey], seconds_each: float) -> Floats:
    settings, size = now.settings, now.settings.energies.size
    certain = _skipping.landmarks(settings, surveys[0].maps.energies)
    count = min(TUNING.coarse * sqrt(size), max(now.time_left / 3 / seconds_each, 6))
    if settings.tolerances and settings.threshold is None:  # Maps alone may need few energies.
        needed = np.any([support_of(spec, settings.energies) for spec in settings.tolerances], axis=0)
        # After a coarse pass, about half of them would still have to be visited.
        if needed.sum() <= 2 * count:
            return _skipping.chances(np.ones(size), certain | needed, TUNING.fewest_probes)
    return _skipping.chances(np.ones(size), certain, max(round(count) - 2, TUNING.fewest_probes))


def _sizes(now: Situation, survey: Survey) -> tuple[Floats, Floats]:
    """Whole spectra go where the element is, if the scouts can tell."""
    settings, parts = now.settings, [part for part in now.analysis.parts if part.survey is survey]
    sizes = whole = np.mean(
        [survey.sizes[part.signal] for part in [p for p in parts if p.threshold] or parts], axis=0
    )
    for spec in settings.tolerances[:1]:
        if not support_of(spec, settings.energies).all():
            signal = settings.signals.index(spec.get("signal", settings.signals[0]))
            measure = measure_of(spec, settings.energies, settings.energies)
            curves = (
                measure.functionals
                @ interpolation(survey.maps, signal, settings.energies, None).coefficients.T
            )
            if np.abs(curves[-1]).max() > 0.5:
                whole = np.sqrt(sizes) * (presence(measure.amount(curves @ survey.maps.values), spec) + 0.01)
    if settings.unit == "line" and whole is sizes:  # A line with little of the sample would tell nothing.
        lines = survey.maps.pixels // settings.unit_width
        whole = sizes * (np.bincount(lines, sizes)[lines] / settings.unit_width) ** 2
    if now.ledger.prior is not None:
        whole = whole * np.where(np.isin(survey.maps.pixels, now.ledger.prior.burnt), 1e-3, 1)
    return whole, sizes


def _same_field(survey: Survey) -> bool:
    """Whether a prior's maps explain most of the scout."""
    maps = survey.maps
    gram, earlier = maps.gram(maps.valid.astype(float)), slice(maps.n_images, None)
    explained = gram[0, earlier] @ np.linalg.pinv(gram[earlier, earlier], 1e-10) @ gram[earlier, 0]
    return bool(gram[0, 0] - explained < 0.2 * (gram[0, 0] - gram[0, -1] ** 2 / gram[-1, -1]))
