"""The choice among routes. A route is some images of one dwell, and one sweep or none."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan

import numpy as np

from .._arrays import Bools, Floats
from .._tuning import TUNING
from ..measurements import Request, price
from ..model import Survey
from ._candidates import designs, drawn, surveys_of
from ._forecast import Forecast
from ._goals import Goal
from ._images import belief, best_images
from ._requests import image_of
from ._situation import Situation
from ._sweeps import Design

#: The images that a route may have, and the dwells that are tried for them.
_AHEAD, _DWELLS = 14, 14


@dataclass(frozen=True)
class Route:
    first: Request
    #: Whether it is forecast to meet every goal. If not, it is the best that doubling the cost would buy.
    reaches: bool
    #: The share of the distance to the goals that it covers.
    gain: float
    images: float = nan
    dose: float = nan
    time: float = nan


def best_route(now: Situation, unmet: Sequence[Goal], lacking: int, *, sweeping: bool = True) -> Route | None:
    """The cheapest route to the goals within the limits. It must have at least `lacking` images."""
    surveys, forecasts = surveys_of(unmet), [Forecast(goal) for goal in unmet]
    scales = np.array([goal.scale for goal in unmet])
    aims = np.array([goal.aim or 0.0 for goal in unmet])
    dwells = _image_dwells(now, surveys)
    beliefs = [belief(each.loss, each.from_images, dwells, now.ledger.prior) for each in forecasts]
    species = _AHEAD if any(goal.hopeless for goal in unmet) else lacking
    free, again = _imageable(surveys), bool(now.settings.dwell)
    energies, left = best_images(beliefs, 1 / scales, free, _AHEAD, species, again=again)
    sweeps: list[Design | None] = [None]
    if sweeping and not all(goal.hopeless for goal in unmet):
        sweeps += designs(now, unmet)

    left = left * [each.from_images for each in forecasts] / left[:, :1]
    uppers = [[each.upper(left[..., at], design) for at, each in enumerate(forecasts)] for design in sweeps]
    ratios = np.minimum(np.transpose(uppers, (0, 2, 3, 1)) / scales, 1e3) * (1 + TUNING.hope)
    # From here on, the axes are (sweep, dwell, images).
    distances = np.maximum(ratios - aims / scales, 0).sum(axis=3)
    dose, time, fits = _prices(now, surveys, sweeps, dwells, left.shape[1])
    # Each step is a further look at the probes, and may fall short. So a few large ones are better than many.
    steps = np.arange(left.shape[1]) + TUNING.sweep_steps * (np.arange(len(sweeps)) > 0)[:, None, None]
    costs = now.cost(dose, time) * (1 + TUNING.step * steps)
    fits[0, :, 0] = False
    # On a moving sample, what image after image leaves is visits too sparse to be placed well.
    kinds = [request.kind for request in now.steps_since_break if request.kind != "repeat"]
    stalled = now.analysis.alignment.registered and kinds[-TUNING.patience :] == ["image"] * TUNING.patience
    if stalled := bool(stalled and not lacking and fits[1:].any()):
        fits[0] = False
    if fits[:, :, lacking:].any():
        fits[:, :, :lacking] = False
    if not fits.any():
        return None
    reaches = bool(aims.all() and (fits & (distances == 0)).any())
    if reaches:
        merit = np.where(fits & (distances == 0), -costs, -np.inf)
    else:
        merit = np.where(
            fits & (costs <= max(2 * (1 + lacking), costs[fits].min())), -distances * costs**0.02, -np.inf
        )
    sweep, dwell, count = at = np.unravel_index(merit.argmax(), merit.shape)

    start = distances[0, 0, 0]
    design, rates = sweeps[sweep], (start - distances) / np.maximum(costs - 1, 1e-12)
    # Whole spectra say which energies to image, so a second sweep of them is best taken early.
    teaches = design and design.has_spectra and now.ledger.sweeps == 1 and lacking <= TUNING.teach
    faster = not lacking and count and rates[sweep, dwell, 0] * TUNING.sweep_first >= rates[0, dwell, 1]
    if design and design.picked.size:
        # What unlike pixels hold cannot be forecast. They come first if they are cheap, or most of a bound.
        cheap = 2 * time[1, 0, 0] < time[sweep, 0, 0]
        design = sweeps[1] if cheap else design
        teaches = teaches or cheap or (not lacking and any(goal.mostly_unlike for goal in unmet))
    if design and (not count or teaches or faster or stalled):
        if count:  # The images to come will change the forecast, so stake no more than was spent so far.
            design = design.scaled(min(TUNING.stake * now.dose / dose[sweep, 0, 0], 1))
        first = drawn(now, design, unmet)
    else:
        longest = TUNING.growth * _had(surveys)
        first = image_of(now, surveys, int(energies[dwell, 0]), min(dwells[dwell], longest))
    if sweeping and first.kind == "sweep" and not now.affords(first):  # as when no fresh pixel is left
        return best_route(now, unmet, lacking, sweeping=False)
    return Route(first, reaches, float(1 - distances[at] / (start or 1.0)), float(count), dose[at], time[at])


def _had(surveys: Sequence[Survey]) -> float:
    """The dwell of all images so far."""
    return min(sum(block.dwell for blocks in survey.maps.stacks for block in blocks) for survey in surveys)


def _image_dwells(now: Situation, surveys: Sequence[Survey]) -> Floats:
    """From a small part of what the images have had so far, to the most that the limits allow."""
    if (allowed := now.settings.dwell) is None:
        return np.ones(1)
    had = _had(surveys)
    pixels = sum(survey.maps.pixels.size for survey in surveys)
    most = max(min(now.room / pixels, now.headroom.min(), 100 * had) / 2, 1e-12)
    return np.unique(allowed.allowed(np.geomspace(min(TUNING.least_image * had, most), most, _DWELLS)))


def _imageable(surveys: Sequence[Survey]) -> Bools:
    """A visited energy is known to be worth it. At a fixed dwell, none is imaged twice."""
    free = np.ones(surveys[0].settings.energies.size, bool)
    if surveys[0].settings.dwell is None:
        free = np.any([~np.isin(np.arange(free.size), survey.maps.energies) for survey in surveys], axis=0)
        for survey in surveys:  # The skipped energies need some that were drawn by chance, and not imaged.
            by_chance = (survey.readings.energy_probabilities < 1) & survey.inferred
            free &= ~by_chance | (by_chance.sum() > TUNING.fewest_probes)
    visited = free & np.all([survey.readings.swept for survey in surveys], axis=0)
    return visited if visited.any() else free


def _prices(
    now: Situation, surveys: Sequence[Survey], sweeps: Sequence[Design | None], dwells: Floats, length: int
) -> tuple[Floats, Floats, Bools]:
    """Each route's dose and time, and whether it is within the limits."""
    settings, counts = now.settings, np.arange(length)
    sample = image_of(now, surveys, int(settings.sweep_order[0]), dwells[0])
    dose, time = price(now.ledger, sample)
    longer = dose * (dwells / sample.dwell(0) - 1)
    # Every other image lies behind the last, and takes a further move.
    images = np.array(
        [dose + longer, time + longer * settings.prices.dwell + settings.prices.energy_move / 2]
    )
    swept = np.transpose([each.price() if each else (0.0, 0.0) for each in sweeps])
    dose, time = swept[:, :, None, None] + images[:, None, :, None] * counts
    # A sweep's whole spectra go to fresh pixels, and images to all.
    spectra = [each.passes * each.has_spectra * each.chances @ each.dwells if each else 0 for each in sweeps]
    free = now.headroom[settings.pixels if settings.max_dose else [0]]
    headroom = np.minimum(free.min(), np.median(free) - np.array(spectra))[:, None, None]
    return dose, time, (dose <= now.room) & (time <= now.time_left) & (dwells[:, None] * counts <= headroom)
