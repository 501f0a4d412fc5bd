"""From the design of a sweep to the pixels or lines that it measures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import ceil, sqrt
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from .._settings import Settings
from .._tuning import TUNING
from ..measurements import GOLDEN, Request, draw, inclusion_probabilities
from ..model import Survey

_MOST_LINES = 5
#: The share of a draw that ignores the user's weights: a pixel that cannot be drawn biases the estimate.
_UNWEIGHTED = 0.1
NONE = np.empty(0, np.intp)

#: For a region, the sizes of its pixels by which whole units are drawn, and scattered ones.
Sizer = Callable[[Survey], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Design:
    """A sweep before anything is drawn."""

    surveys: Sequence[Survey]
    #: For each energy: the probability of a visit, and its dwell as a share of the full one.
    chances: Floats
    dwells: Floats
    #: For each region, the units of each visit: whole probes, and on average those drawn afresh.
    whole: Ints
    scattered: Floats
    #: Further whole units, which were picked and not drawn.
    picked: Ints = field(default_factory=lambda: NONE)

    @property
    def settings(self) -> Settings:
        return self.surveys[0].settings

    @property
    def passes(self) -> int:
        return 2 if self.settings.dwell else 1

    @property
    def has_spectra(self) -> bool:
        return bool(self.whole.any() or self.picked.size)

    def scaled(self, share: float) -> "Design":
        return replace(
            self, whole=np.ceil(self.whole * share).astype(np.intp), scattered=self.scattered * share
        )

    def price(self) -> tuple[float, float]:
        """The dose and the time that it is expected to take."""
        settings, prices = self.settings, self.settings.prices
        widths, units = np.array([survey.width for survey in self.surveys]), self.whole + self.scattered
        more = self.picked.size
        pixels, units = (
            self.passes * (units @ widths + more * widths.mean()),
            self.passes * (units.sum() + more),
        )
        each = (
            np.array(settings.costs.dwells) / prices.dwell
            if settings.costs and settings.costs.dwells
            else 1.0
        )
        dose, visits = pixels * self.chances @ (self.dwells * each), self.chances.sum()
        move = prices.line_turnaround if settings.unit == "line" else prices.point_move
        return dose, dose * prices.dwell + visits * (units * move + prices.energy_move)

    def request(self, sizer: Sizer, rng: np.random.Generator, **more: Any) -> Request:
        settings, order = self.settings, self.settings.sweep_order
        # The first pass is an even comb, and is the same in each scan so that a series can compare spectra.
        again = any(survey.readings.sweeps for survey in self.surveys)
        energies = order[
            np.isin(order, draw(self.chances, rng if again else np.random.default_rng(0), settings.ascending))
        ]
        sizes = [_by_unit(survey, *sizer(survey)) for survey in self.surveys]
        probabilities = _chances([each[0] for each in sizes], self.whole, self.picked)
        skeleton, probes = self.picked, _spread(probabilities, rng, np.argmax(sizes, axis=0)[0])
        spread = _chances([each[1] for each in sizes], self.scattered, np.concatenate([skeleton, probes]))
        visits = np.argsort(np.argsort(settings.energies[energies]))
        more.setdefault("again", float(self.passes - 1))
        return Request(
            "sweep",
            energies,
            skeleton,
            probes,
            probabilities[probes],
            regions=labels_of(self.surveys),
            energy_probabilities=self.chances[energies if (self.chances % 1).any() else NONE],
            dwells=self.dwells[energies if settings.dwell else NONE],
            **_scattered(spread, visits, settings.shape[1] // settings.unit_width, rng),
            **more,
        )


def usual_units(survey: Survey) -> float:
    """How many units in a visit suit a region of this size.

    An image costs in proportion to the number of units, and what more readings gain falls as one over
    their number. The balance grows as the root of the number of units.
    """
    if survey.settings.unit == "line":
        return max(
            min(TUNING.lines * sqrt(survey.units), _MOST_LINES), TUNING.fewest_pixels / survey.width, 2
        )
    return usual_pixels(survey)


def usual_pixels(survey: Survey) -> float:
    return max(TUNING.pixels * sqrt(survey.maps.valid.sum()), TUNING.fewest_pixels)


def labels_of(surveys: Sequence[Survey]) -> Ints:
    labels = np.array([survey.maps.label for survey in surveys], np.intp)
    return NONE if labels.size == len(surveys[0].settings.regions) else labels


def _by_unit(survey: Survey, whole: Floats, scattered: Floats) -> Floats:
    """Pixels that have had a whole spectrum are spared, while there are others.

    But if the cube does not keep their readings, they have an error too, and in a sparse sample most of it.
    """
    settings, valid = survey.settings, survey.maps.valid
    if settings.probe_weights is not None:
        weights = settings.probe_weights.ravel()[survey.maps.pixels]
        whole = scattered = _UNWEIGHTED + (1 - _UNWEIGHTED) * weights / (weights.mean() or 1.0)
    units, count = survey.maps.pixels // settings.unit_width, settings.n_pixels // settings.unit_width
    fresh = valid & ~survey.sampled
    rest = fresh + TUNING.used * (valid & survey.sampled) * (not survey.keeps_readings)
    rest = rest if 2 * fresh.sum() > valid.sum() else survey.unread > 0
    return np.array([np.bincount(units, whole * fresh, count), np.bincount(units, scattered * rest, count)])


def _chances(sizes: Sequence[Floats], counts: Floats | Ints, taken: Ints) -> Floats:
    """Each unit's probability, for so many in each region. A count need not be whole."""
    total = np.zeros(len(sizes[0]))
    for each, count in zip(sizes, counts, strict=True):
        each[taken] = 0
        if count > 0 and each.any():
            total += inclusion_probabilities(each, ceil(count)) * count / ceil(count)
    return np.minimum(total, 1)


def _spread(probabilities: Floats, rng: np.random.Generator, regions: Any = 0) -> Ints:
    """Draw evenly from the least likely units to the likeliest, region by region."""
    # Equals must not follow a raster, which may be periodic.
    units = rng.permutation(np.flatnonzero(probabilities))
    order = np.argsort((probabilities + 2 * regions)[units], kind="stable")
    return draw(probabilities, rng, units[order]) if units.size else NONE


def _scattered(probabilities: Floats, visits: Ints, width: int, rng: np.random.Generator) -> dict:
    """A systematic sample down the rows for each visit, given by its rank in energy.

    The comb starts at random, so the probabilities are exact, and moves on by the golden ratio, so that a
    few neighbouring energies cover the field between them.
    """
    units = np.flatnonzero(probabilities)
    units = units[np.argsort(units // width + rng.random(units.size))]
    ends = np.cumsum(probabilities[units])
    starts = (rng.random() + GOLDEN * visits) % 1
    hits = np.searchsorted(ends, starts[:, None] + np.arange(ceil(probabilities.sum())), side="right")
    drawn = [np.unique(units[row[row < units.size]]) for row in hits]
    scattered = np.concatenate(drawn)
    return {
        "scattered": scattered,
        "scattered_counts": np.array([each.size for each in drawn], np.intp),
        "scattered_probabilities": probabilities[scattered],
    }
