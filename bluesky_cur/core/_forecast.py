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
from ._costs import Costs
from ._energies import next_energies
from ._fit import cross_fit
from ._units import first_counts, free_units

#: One image shows where the sample is. Telling a strange pixel from a thick one takes more.
FEWEST_IMAGES = 4
#: More beam pays while doubling the cost so far would, at the same rate, take this off the bound's logarithm.
_WORTHWHILE = 0.15


@dataclass(frozen=True)
class Route:
    """A sweep (perhaps empty) and further images."""

    energies: tuple[int, ...]
    skeleton: Ints
    n_probes: int
    exposures: float
    #: Seconds if the scan has costs, else exposures.
    cost: float
    estimate: float
    upper: float
    #: Whether a scan may end here: enough images, and no pixel unlike the measured spectra.
    settled: bool

    @property
    def sweeps(self) -> bool:
        return bool(self.skeleton.size or self.n_probes)


class Forecast:
    """The routes that fit in `room` exposures."""

    def __init__(self, assessment: Assessment, room: int) -> None:
        self._assessment, self._room = assessment, room
        survey = self._survey = assessment.survey
        self._costs = survey.settings.costs or Costs(dwell=1.0)
        self._n_free = free_units(survey).size
        self._n_pixels = int(survey.predicted.sum())
        self._matters = assessment.excess_that_matters(
            max(survey.settings.threshold or 0, assessment.estimate)
        )
        self.n_unlike = int(assessment.novelty.unlike(self._matters).sum())
        self._sweeps = list(self._possible_sweeps())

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
        return log(now / route.upper) / route.cost if 0 < route.upper and now < inf else 0.0

    def _possible_sweeps(self) -> Iterator[tuple[Ints, int, float]]:
        """Yield skeleton units, a number of fresh probes, and the bound's factor afterwards."""
        assessment, survey = self._assessment, self._survey
        yield np.empty(0, np.intp), 0, assessment.factor()
        n_skeleton, n_probes = first_counts(survey)
        measured = round(survey.spectra.places.size * self._n_free / self._n_pixels)
        skeleton, excess = assessment.novelty.cover(self._matters, most=max(n_skeleton, measured))
        if skeleton.size:
            yield skeleton, 0, assessment.factor(excess=excess)
        for growth in (1, 2, 4):
            count = growth * max(n_probes, survey.spectra.n_probes)
            if skeleton.size + count < self._n_free:
                yield skeleton, count, assessment.factor(assessment.spread.redrawn(count), excess)

    def _routes(self) -> Iterator[list[Route]]:
        """Yield the routes with no further image, then with ever more."""
        survey = self._survey
        upcoming, energies = next_energies(survey), []
        squared = self._assessment.squared
        while routes := [
            route
            for sweep in self._sweeps
            if (route := self._route(energies, squared, *sweep)).exposures <= self._room
        ]:
            yield routes
            more = list(islice(upcoming, max(1, ceil(len(energies) / 2 - 1))))
            if not more:
                return
            energies += more
            squared = unmeasured_total(
                survey, cross_fit(survey, np.append(survey.energies, energies)).residuals
            )

    def _route(
        self, energies: list[int], squared: float, skeleton: Ints, n_probes: int, factor: float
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
        enough = n_images >= min(FEWEST_IMAGES, survey.settings.energies.size)
        relative = self._assessment.relative
        return Route(
            tuple(energies),
            skeleton,
            n_probes,
            exposures,
            cost + 1e-12 * exposures,
            relative(squared),
            relative(squared * factor),
            settled=enough and bool(skeleton.size or not self.n_unlike),
        )
