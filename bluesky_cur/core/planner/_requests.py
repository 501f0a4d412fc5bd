"""Images, checks, and the units that are picked for a sweep."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from .._arrays import Floats, Ints
from .._tuning import TUNING
from ..measurements import Request, image
from ..model import Survey
from ._situation import Situation
from ._sweeps import NONE, labels_of

MOST_PICKED = {"pixel": 24, "line": 2}


def image_of(now: Situation, surveys: Sequence[Survey], energy: int, dwell: float | None = None) -> Request:
    """An image of those regions that can use it. By default it has the mean dwell of the earlier ones."""
    settings = now.settings
    if settings.dwell is None:
        return image(
            energy,
            regions=labels_of([each for each in surveys if energy not in each.maps.energies] or surveys),
        )
    pixels = np.concatenate([each.maps.pixels for each in surveys])
    lines = np.count_nonzero(np.bincount(pixels // settings.shape[1]))
    # The scout must show the noise by itself. Later images need only show it at their own dwell.
    known = now.ledger.sweeps and all(each.noises[0].known for each in surveys)
    again = max(TUNING.pairs / (4 if known else 2) / pixels.size, 1 / lines) * (1 if now.ledger.sweeps else 2)
    dwells = settings.dwell.allowed(np.array([now.image_dwell if dwell is None else dwell]))
    request = replace(image(energy, regions=labels_of(surveys)), adds=True, dwells=dwells)
    # The settings guarantee room for the first image, but not for reading it twice.
    tight = not now.ledger.steps and 2 * dwells[0] > min(now.room / pixels.size, now.headroom.min())
    return now.fitted(replace(request, again=0.0 if tight else min(again, 1.0)))


def check(now: Situation, surveys: Sequence[Survey], energies: Ints) -> Request:
    """Read whole spectra of each region again at `energies`: the brightest, and as many fresh units."""
    settings, repeats = now.settings, [NONE]
    for survey in surveys:
        first = survey.readings.columns[0]
        places = survey.readings.place[first] if first.size else np.flatnonzero(survey.maps.valid)
        pixels = survey.readings.pixel[first] if first.size else survey.maps.pixels[places]
        units, unit = np.unique(pixels // settings.unit_width, return_inverse=True)
        count = ceil(min(TUNING.check_pixels, max(survey.maps.pixels.size / 16, 4)) / settings.unit_width)
        sizes = np.bincount(unit, survey.sizes[:, places].mean(axis=0))
        repeats.append(units[np.argsort(-sizes, kind="stable")[:count]])
        # Only fresh places beside those show damage that was soon complete. And after a break, a few places
        # of another sample can match at some shift, where places all over the field cannot.
        count *= TUNING.across if now.just_carried_on else 1
        ends = np.cumsum(survey.sizes.mean(axis=0) * survey.maps.valid * (~survey.sampled + 1e-9))
        places = np.searchsorted(ends, ends[-1] * (np.arange(count) + 0.5) / count)
        repeats.append(survey.maps.pixels[places] // settings.unit_width)
    dwells: Floats = np.empty(0)
    if settings.dwell:
        dwell = min(now.image_dwell, TUNING.opening * settings.pixel_budget / energies.size)
        dwells = np.full(energies.size, settings.dwell.allowed(dwell))
    units = np.unique(np.concatenate(repeats)).astype(np.intp)
    return now.fitted(Request("repeat", energies, repeats=units, regions=labels_of(surveys), dwells=dwells))


def pointed_at(now: Situation, surveys: Sequence[Survey], *, done: bool = True) -> Ints:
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
        np.linspace(0, units.size - 1, min(units.size, MOST_PICKED[settings.unit])).round().astype(int)
    ]
    measured = [request.whole for survey in surveys for request in survey.readings.sweeps if done]
    return np.setdiff1d(units, np.concatenate([NONE, *measured]))


def spared(now: Situation) -> float:
    """The most dose that a whole spectrum may take. Images need the rest of its pixel's allowance."""
    settings, share = now.settings, 1 / 2 if now.ledger.sweeps else 1 / 3
    usual = max(TUNING.spare, 2 * now.dose / settings.full_scan) * settings.energies.size
    return min(
        usual,
        now.tolerable,
        float(np.median(now.headroom[settings.pixels if settings.max_dose else 0])) * share,
    )
