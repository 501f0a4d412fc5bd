"""The goals that are not yet met, and what more images or another sweep would do for them."""

from dataclasses import dataclass
from math import inf, isnan, nan, sqrt

import numpy as np

from .._analysis import Analysis, Part
from .._arrays import Bools, Floats
from ..certificate import ROUNDING, CubeError, MapError
from ._energies import Covariance, residual_covariance

#: Within this factor of the noise floor, more beam mostly buys noise.
_NEAR_FLOOR = 1.2
_AHEAD, _TEAM = 16, 3
#: The weight of the cube's own error in the choice of energies for a map. A better cube steadies any map.
_CUBE_SHARE = 0.05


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
    def allowance(self) -> float:
        """The part of `upper` that whole spectra at the right places would take away."""
        return self.map.allowance if self.map else self.cube.allowances.sum() + self.cube.hot_spots[1] / 3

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
        if self.map is not None:  # Every image helps a map a little, so its floor would be slow to reach.
            return self.cube.survey.maps.energies.size > _TEAM + 2
        rounding = 4 * ROUNDING**2 * self.cube.norms["total"]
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
            gain = (
                margin
                + (cube.from_few_readings + cube.hot_spots[1] / 2) * cube.factor / 2
                + cube.allowances.sum()
            )
            found.append(
                Goal(part, cube, None, squares["estimate"], squares["upper"], limit, squares["noise"], gain)
            )
        for each in part.maps:
            if (tolerance := each.measure.spec.get("tolerance")) is not None and each.present.any():
                estimate, _, upper = part.map_squares(each)
                gain = each.squared * (each.factor - each.factor ** sqrt(0.5))
                gain += each.allowance + upper * cube.from_few_readings / (cube.squared or 1.0) / 2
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
    """Rank the energies greedily. The first few are then exchanged, so that they suit each other."""
    order, cubes = analysis.settings.ascending, list(dict.fromkeys(goal.cube for goal in unmet))
    pairs = [
        residual_covariance(goal.cube, analysis.ledger.prior, goal.map.emphasis if goal.map else None)
        for goal in unmet
    ]
    shown, wary = ([pair[index] for pair in pairs] for index in (0, 1))
    slopes = [goal.map.slopes[:, order] if goal.map else None for goal in unmet]
    uppers = np.array([goal.upper for goal in unmet])
    limits = np.array([goal.limit if goal.fixed and goal.limit else 0.0 for goal in unmet])
    weights = uppers / np.where(limits > 0, limits, uppers + np.finfo(float).tiny)
    weights /= [each.total(slope) for each, slope in zip(wary, slopes, strict=True)]
    free = _candidates(cubes)[order]

    def merits(covariances: list[Covariance], taken: list[int]) -> Floats:
        merit = np.zeros(order.size)
        for each, slope, weight in zip(covariances, slopes, weights, strict=True):
            merit += weight * each.gains(slope)
            if slope is not None:
                merit += weight * _CUBE_SHARE * each.total(slope) * each.gains() / each.total()
        merit[~free], merit[taken] = -1, -1
        return merit

    def ranked(first: list[int], count: int) -> tuple[list[int], Floats]:
        choosing, forecasting = ([each.after([]) for each in group] for group in (wary, shown))
        taken: list[int] = []
        left = [[each.total(slope) for each, slope in zip(forecasting, slopes, strict=True)]]
        while len(taken) < min(count, free.sum()):
            taken.append(
                first[len(taken)] if len(taken) < len(first) else int(merits(choosing, taken).argmax())
            )
            for covariance in *choosing, *forecasting:
                covariance.image(taken[-1])
            left.append([each.total(slope) for each, slope in zip(forecasting, slopes, strict=True)])
        return taken, np.array(left) / left[0] * uppers

    team, left = ranked([], _TEAM)
    team = team[: max(int((left > limits).any(axis=1).sum()), 1)]
    for turn in range(2 * len(team) if len(team) > 1 else 0):
        others = [each for index, each in enumerate(team) if index != turn % len(team)]
        team[turn % len(team)] = int(merits([each.after(others) for each in wary], others).argmax())
    merit = merits(wary, [])
    positions, left = ranked(sorted(team, key=lambda position: -merit[position]), _AHEAD)
    # No image takes away the noise at other energies, or what is allowed for.
    floors = np.nan_to_num([0.0 if goal.map else min(goal.floor, goal.upper) for goal in unmet])
    floors = np.maximum(
        floors, [goal.map.allowance if goal.map else goal.cube.allowances.sum() for goal in unmet]
    )
    return Outlook(
        order[positions].tolist(), np.maximum(left, np.outer(1 - np.arange(len(left)) / order.size, floors))
    )


def _candidates(cubes: list[CubeError]) -> Bools:
    """The energies that may be imaged. One that was drawn by chance stands for others, and must go on to."""
    surveys = [cube.survey for cube in cubes]
    free = np.all([survey.readings.energy_probabilities == 1 for survey in surveys], axis=0)
    free &= np.any([~np.isin(np.arange(free.size), survey.maps.energies) for survey in surveys], axis=0)
    swept = free & np.all([survey.readings.swept for survey in surveys], axis=0)
    return swept if swept.any() else free
