"""Which pixels or lines a sweep or a check measures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from .._tuning import TUNING
from ..measurements import Request, draw, inclusion_probabilities
from ..model import Survey

_FEWEST_PIXELS, _MOST_LINES = 26, 8
_CHECK_PIXELS = 20
#: The share of a draw that ignores the user's weights: a pixel that cannot be drawn biases the estimate.
_UNWEIGHTED = 0.1
_GOLDEN = (sqrt(5) - 1) / 2
NONE = np.empty(0, np.intp)


@dataclass(frozen=True)
class Counts:
    """Units in each visit, for one region. Scattered ones are a mean."""

    skeleton: int
    probes: int
    scattered: float

    @property
    def total(self) -> float:
        return self.skeleton + self.probes + self.scattered

    def scaled(self, factor: float) -> "Counts":
        whole = max(round((self.skeleton + self.probes) * factor), min(self.skeleton + self.probes, 1))
        probes = min(round(self.probes * factor), whole) if self.skeleton else whole
        return Counts(whole - probes, probes, self.scattered * factor)


def usual_counts(survey: Survey) -> Counts:
    """How many units suit a region of this size.

    An image costs in proportion to the number of units, and what more readings gain falls as one over
    their number. The balance grows as the root of the number of units.
    """
    settings, pixels = survey.settings, survey.maps.pixels[survey.maps.valid]
    if settings.unit == "line":
        lines = np.unique(pixels // settings.unit_width).size
        total = max(
            min(TUNING.lines * sqrt(lines), _MOST_LINES), _FEWEST_PIXELS * lines / max(pixels.size, 1), 2
        )
        whole = max(int(total * (1 - TUNING.scattered)), 1)
        # A map's error is seen in whole spectra alone, and differs from line to line.
        return (
            Counts(0, max(whole + 1, 3), 0.6 * (total - whole))
            if settings.tolerances
            else Counts(0, whole, total - whole)
        )
    total = max(TUNING.pixels * sqrt(pixels.size), _FEWEST_PIXELS)
    if settings.tolerances:  # Each whole probe is only one observation of a map's error.
        return Counts(0, round(1.48 * total), 0.25 * total)
    whole = round(total * (1 - TUNING.scattered))
    probes = whole // 3
    return Counts(whole - probes, probes, total - whole)


def sweep(
    surveys: Sequence[Survey],
    counts: Callable[[Survey], Counts],
    sizes: Callable[[Survey], tuple[Floats, Floats]],
    energies: Ints,
    rng: np.random.Generator,
    *,
    chosen: Ints = NONE,
    reused: Request | None = None,
    **more: Any,
) -> Request:
    """A sweep of `energies` over these regions, with whole and scattered units drawn by their `sizes`.

    `chosen` units join the skeleton. With `reused`, that sweep's whole units are measured instead.
    """
    settings = surveys[0].settings
    n_units = settings.n_pixels // settings.unit_width
    by_unit = []
    for survey in surveys:
        whole, scattered = sizes(survey)
        if settings.probe_weights is not None:
            weights = settings.probe_weights.ravel()[survey.maps.pixels]
            whole = scattered = _UNWEIGHTED + (1 - _UNWEIGHTED) * weights / (weights.mean() or 1.0)
        units = survey.maps.pixels // settings.unit_width
        free = (
            survey.maps.valid & ~survey.sampled,
            survey.predicted | (reused is not None) & survey.maps.valid,
        )
        by_unit.append(
            [
                np.bincount(units, each * use, n_units)
                for each, use in zip((whole, scattered), free, strict=True)
            ]
        )
        if settings.unit == "line" and not settings.tolerances and settings.probe_weights is None:
            # There are few whole lines, and one with little of the sample in it would tell nothing.
            by_unit[-1][0] = (by_unit[-1][0] / (by_unit[-1][0].max() or 1.0)) ** 3

    def chances(kind: int, count: Callable[[Counts], float], taken: Ints) -> Floats:
        total = np.zeros(n_units)
        for survey, totals in zip(surveys, by_unit, strict=True):
            totals[kind][taken] = 0
            if (wanted := count(counts(survey))) > 0 and totals[kind].any():
                total += (
                    inclusion_probabilities(totals[kind].astype(float), ceil(wanted)) * wanted / ceil(wanted)
                )
        return np.minimum(total, 1)

    if reused is None:
        skeleton = np.union1d(chosen, _spread(chances(0, lambda each: each.skeleton, chosen), rng))
        probabilities = chances(0, lambda each: each.probes, skeleton)
        probes = _spread(probabilities, rng)
        probabilities = probabilities[probes]
    else:
        skeleton, probes, probabilities = reused.skeleton, reused.probes, reused.probabilities
    spread = chances(1, lambda each: each.scattered, np.concatenate([skeleton, probes]))
    return Request(
        "sweep",
        energies,
        skeleton,
        probes,
        probabilities,
        regions=_labels(surveys),
        **_scattered(
            spread,
            np.argsort(np.argsort(settings.energies[energies])),
            settings.shape[1] // settings.unit_width,
            rng,
        ),
        **more,
    )


def check(surveys: Sequence[Survey], energies: Ints) -> Request:
    """Read whole spectra of each region again at `energies`: the brightest, and the steepest."""
    settings, repeats = surveys[0].settings, [NONE]
    for survey in surveys:
        last = survey.readings.columns[0]
        places = survey.readings.place[last] if last.size else np.flatnonzero(survey.maps.valid)
        pixels = survey.readings.pixel[last] if last.size else survey.maps.pixels[places]
        units, unit = np.unique(pixels // settings.unit_width, return_inverse=True)
        count = ceil(min(_CHECK_PIXELS, max(survey.maps.pixels.size / 16, 4)) / settings.unit_width)
        repeats.append(
            units[np.argsort(-np.bincount(unit, survey.sizes[:, places].mean(axis=0)), kind="stable")[:count]]
        )
    return Request("repeat", energies, repeats=np.unique(np.concatenate(repeats)), regions=_labels(surveys))


def _labels(surveys: Sequence[Survey]) -> Ints:
    labels = np.array([survey.maps.label for survey in surveys], np.intp)
    return NONE if labels.size == len(surveys[0].settings.regions) else labels


def _spread(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """Draw evenly from the least likely units to the likeliest."""
    units = rng.permutation(
        np.flatnonzero(probabilities)
    )  # equals must not follow a raster, which may be periodic
    return (
        draw(probabilities, rng, units[np.argsort(probabilities[units], kind="stable")])
        if units.size
        else NONE
    )


def _scattered(probabilities: Floats, visits: Ints, width: int, rng: np.random.Generator) -> dict:
    """A systematic sample down the rows for each visit, given by its rank in energy.

    The comb starts at random, so the probabilities are exact, and moves on by the golden ratio, so that a
    few neighbouring energies cover the field between them.
    """
    units = np.flatnonzero(probabilities)
    units = units[np.argsort(units // width + rng.random(units.size))]
    ends = np.cumsum(probabilities[units])
    starts = (rng.random() + _GOLDEN * visits) % 1
    hits = np.searchsorted(ends, starts[:, None] + np.arange(ceil(probabilities.sum())), side="right")
    drawn = [np.unique(units[row[row < units.size]]) for row in hits]
    scattered = np.concatenate(drawn)
    return {
        "scattered": scattered,
        "scattered_counts": np.array([each.size for each in drawn], np.intp),
        "scattered_probabilities": probabilities[scattered],
    }
