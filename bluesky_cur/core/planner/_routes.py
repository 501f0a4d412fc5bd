"""The goals that are not yet met, and what more images or another sweep would do for them."""

from dataclasses import dataclass
from math import inf, isnan, nan, sqrt

import numpy as np

from .._analysis import Analysis, Part
from .._arrays import Floats
from ..certificate import ROUNDING, CubeError, MapError
from ._energies import residual_covariance

#: Within this factor of the noise floor, more beam mostly buys noise.
_NEAR_FLOOR = 1.2
_AHEAD = 24
#: The weight of the cube's own error in the choice of energies for a map. A better cube steadies any map.
_CUBE_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Goal:
    """A bound and what it must come down to, as squares."""

    part: Part
    cube: CubeError
    map: MapError | None
    estimate: float
    upper: float
    #: None if the scan is to go on for as long as that pays.
    limit: float | None
    floor: float
    #: What another sweep would take off `upper`.
    from_sweep: float

    @property
    def hopeless(self) -> bool:
        return self.limit is not None and self.limit < min(self.floor, self.upper)

    @property
    def fixed(self) -> bool:
        return self.limit is not None and not self.hopeless

    @property
    def met(self) -> bool:
        if self.fixed:
            return self.upper <= (self.limit or 0.0)
        rounding = 4 * ROUNDING**2 * self.cube.norms["total"] * (self.map is None)
        return self.estimate <= np.fmax(_NEAR_FLOOR**2 * self.floor, rounding)


def goals(analysis: Analysis) -> list[Goal]:
    settings, found = analysis.settings, []
    any_limit = bool(settings.tolerances) or any(part.threshold is not None for part in analysis.parts)
    for part in analysis.parts:
        if (cube := part.cube) is None or not cube.has_evidence:
            continue
        squares = part.squares
        if part.threshold is not None or not any_limit:
            limit = None if part.threshold is None else part.threshold**2 * cube.norm
            margin = cube.squared * (cube.factor - cube.factor ** sqrt(0.5))
            gain = margin + cube.from_few_readings * cube.factor / 2 + cube.allowances.sum()
            found.append(Goal(part, cube, None, squares["estimate"], squares["upper"], limit, squares["noise"], gain))
        for each in part.maps:
            if (tolerance := each.measure.spec.get("tolerance")) is not None and each.present.any():
                estimate, _, upper = part.map_squares(each)
                gain = each.squared * (each.factor - each.factor ** sqrt(0.5))
                gain += upper * cube.from_few_readings / (cube.squared or 1.0) / 2
                floor = each.from_noise(squares["noise"])
                if isnan(upper):  # too few whole probes lie where the element is
                    estimate, upper, gain, floor = 4 * tolerance**2, 4 * tolerance**2, inf, nan
                found.append(Goal(part, cube, each, estimate, upper, tolerance**2, floor, gain))
    return found


@dataclass(frozen=True, eq=False)
class Outlook:
    """The best energies to image next, and each goal's bound after none, one, two... of them."""

    energies: list[int]
    uppers: Floats


def outlook(analysis: Analysis, unmet: list[Goal]) -> Outlook:
    settings = analysis.settings
    order, cubes = settings.ascending, {id(goal.cube): goal.cube for goal in unmet}
    covariances = {name: residual_covariance(cube, analysis.ledger.prior) for name, cube in cubes.items()}
    views = [(covariances[id(goal.cube)], goal.map and goal.map.slopes[:, order]) for goal in unmet]
    totals = np.array([covariance.total(slopes) for covariance, slopes in views])
    # An energy that was drawn by chance stands for others, and could not once it was imaged.
    free = np.all([cube.survey.readings.energy_probabilities == 1 for cube in cubes.values()], axis=0)
    free &= np.any([~np.isin(np.arange(order.size), cube.survey.maps.energies) for cube in cubes.values()], axis=0)
    swept = np.all([cube.survey.readings.swept for cube in cubes.values()], axis=0)
    free = (free & swept if (free & swept).any() else free)[order]
    weights = np.array([goal.upper / (goal.limit if goal.fixed and goal.limit else goal.upper or 1.0) for goal in unmet])
    energies, left = [], [np.ones(len(unmet))]
    while free.any() and len(energies) < _AHEAD:
        gains = np.array([covariance.gains(slopes) for covariance, slopes in views]) / totals[:, None]
        merit = weights @ gains
        for (covariance, slopes), weight, share in zip(views, weights, left[-1], strict=True):
            if slopes is not None:
                merit += _CUBE_SHARE * weight * share * covariance.gains() / covariance.total()
        position = int(np.where(free, merit, -1).argmax())
        free[position] = False
        energies.append(int(order[position]))
        left.append(np.maximum(left[-1] - gains[:, position], 0))
        for covariance in covariances.values():
            covariance.image(position)
    uppers = np.array(left) * [goal.upper for goal in unmet]
    # No image takes away the noise at other energies.
    floors = np.nan_to_num([min(goal.floor, goal.upper) if goal.map is None else 0.0 for goal in unmet])
    return Outlook(energies, np.maximum(uppers, np.outer(1 - np.arange(len(left)) / order.size, floors)))
