"""Ways to carry on, with what each would cost and gain.

A probe's residual needs only its own spectrum, so the error after further images is known before they
are taken. What a further sweep gains is a rougher guess.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import ceil, inf, log

import numpy as np

from ._arrays import Ints
from ._assessment import Assessment, unmeasured_total
from ._energies import next_energies
from ._fit import cross_fit
from ._model import Model
from ._units import free_units, usual_counts

#: One image shows where the sample is. Telling a strange pixel from a thick one takes more.
FEWEST_IMAGES = 4
#: More beam pays while doubling the cost so far would, at the same rate, take this off the bound's logarithm.
_WORTHWHILE = 0.15
#: A new species hides while every image is needed for the known ones. An image is spare when the
#: squared error before it was within this factor of that after.
_SPARE = 2.0
#: A relative error that counts as none.
ROUNDING = 1e-5


@dataclass(frozen=True)
class Route:
    """A sweep (perhaps empty) and further images."""

    energies: tuple[int, ...]
    skeleton: Ints
    n_probes: int
    exposures: float
    #: At `Settings.prices`.
    cost: float
    upper: float
    #: Whether a scan may end here: an image to spare, and no pixel unlike the measured spectra.
    settled: bool

    @property
    def sweeps(self) -> bool:
        return bool(self.skeleton.size or self.n_probes)


class Forecast:
    """The routes that fit in `room` exposures; without `sweeps`, those of images alone."""

    def __init__(self, assessment: Assessment, room: int, *, sweeps: bool) -> None:
        self._assessment, self._room = assessment, room
        survey = self._survey = assessment.survey
        self._costs = survey.settings.prices
        self._n_free = free_units(survey).size
        self._n_pixels = int(survey.predicted.sum())
        self._matters = assessment.excess_that_matters(
            max(survey.settings.threshold or 0, assessment.estimate)
        )
        self.n_unlike = int(assessment.novelty.unlike(self._matters).sum())
        self._sweeps = list(islice(self._possible_sweeps(), None if sweeps else 1))

    def to_threshold(self, threshold: float) -> Route | None:
        """The cheapest route to the threshold or, if none is in sight, the one that gains fastest."""
        best, seen = None, []
        for routes in self._routes():
            if best and min(route.cost for route in routes) >= best.cost:
                break
            seen += routes
            meeting = [
                route for route in [best, *routes] if route and route.settled and route.upper <= threshold
            ]
            best = min(meeting, key=lambda route: route.cost, default=None)
        return best or max((route for route in seen if route.cost), key=self._rate, default=None)

    def while_it_pays(self, spent: float, good_enough: float) -> Route | None:
        """The route that gains fastest, or the cheapest that settles the scan once no gain is worthwhile."""
        seen: list[Route] = []
        for routes in self._routes():
            if seen and any(route.settled for route in seen) and routes[0].cost > spent:
                break
            seen += routes
        paying = [route for route in seen if route.cost and self._rate(route) * spent > _WORTHWHILE]
        if paying and self._assessment.estimate > good_enough:
            return max(paying, key=self._rate)
        return min((route for route in seen if route.settled), key=lambda route: route.cost, default=None)

    def _rate(self, route: Route) -> float:
        now = self._assessment.upper
        return log(now / route.upper) / route.cost if route.upper > 0 and now < inf else 0.0

    def _possible_sweeps(self) -> Iterator[tuple[Ints, int, float]]:
        """Yield skeleton units, a number of fresh probes, and the excess left; the empty sweep first."""
        assessment, survey = self._assessment, self._survey
        yield np.empty(0, np.intp), 0, assessment.excess
        n_skeleton, n_probes = usual_counts(survey)
        measured = round(survey.spectra.places.size * self._n_free / self._n_pixels)
        skeleton, excess = assessment.novelty.cover(self._matters, most=max(n_skeleton, measured))
        if skeleton.size:
            yield skeleton, 0, excess
        for growth in (1, 2):
            count = growth * max(n_probes, survey.spectra.n_probes)
            if skeleton.size + count < self._n_free:
                yield skeleton, count, excess

    def _routes(self) -> Iterator[list[Route]]:
        """Yield the routes with no further image, then with ever more."""
        survey = self._survey
        upcoming = next_energies(survey)
        energies: list[int] = []
        model, squared = self._assessment.fit.model, self._assessment.squared
        _, before = self._refit(survey.energies[:-1])
        while True:
            spare = before <= _SPARE * squared or self._assessment.relative(before) < ROUNDING
            routes = [self._route(energies, model, squared, spare, *sweep) for sweep in self._sweeps]
            if not (routes := [route for route in routes if route.exposures <= self._room]):
                return
            yield routes
            more = list(islice(upcoming, max(1, ceil(len(energies) / 2 - 1))))
            if not more:
                return
            energies += more
            before = squared
            model, squared = self._refit(np.append(survey.energies, energies))
            if before > squared > 0:
                before = squared * (before / squared) ** (1 / len(more))

    def _refit(self, energies: Ints) -> tuple[Model, float]:
        """The model with these images, and its estimated squared error."""
        fit = cross_fit(self._survey, energies)
        return fit.model, unmeasured_total(self._survey, fit.residuals)

    def _route(
        self,
        energies: list[int],
        model: Model,
        squared: float,
        spare: bool,
        skeleton: Ints,
        n_probes: int,
        excess: float,
    ) -> Route:
        survey, costs = self._survey, self._costs
        n_images = survey.energies.size + len(energies)
        exposures = float(len(energies) * self._n_pixels)
        cost = costs.raster(exposures, len(energies) * survey.settings.shape[0], len(energies))
        if n_units := skeleton.size + n_probes:
            added = n_units * self._n_pixels / self._n_free
            moves = survey.settings.energies.size - n_images
            exposures += added * moves
            if survey.settings.unit == "line":
                cost += costs.raster(added * moves, n_units * moves, moves)
            else:
                cost += costs.points(added * moves, moves)
            # Fitting k coefficients to n spectra adds about k / n to the squared error.
            known = survey.spectra.places.size
            squared *= (
                (1 + n_images / (known + added)) / (1 + n_images / known) * (1 - added / self._n_pixels)
            )
        enough = spare and n_images >= min(FEWEST_IMAGES, max(2, survey.settings.energies.size // 4))
        return Route(
            tuple(energies),
            skeleton,
            n_probes,
            exposures,
            cost + 1e-12 * exposures,  # dose breaks ties, since costs may be zero
            self._assessment.bound(model, squared, excess, n_probes),
            settled=enough and bool(skeleton.size or not self.n_unlike),
        )
