"""What a scan found of radiation damage."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from .._arrays import Floats
from .._goal import Goal, MapGoal
from .._settings import Settings
from ..model import Fit
from ._laws import Change, converted

#: Each tail of the critical dose's interval.
_TAIL = 0.025


@dataclass(frozen=True)
class Damage:
    """What the beam did to the sample. Doses are shares of a full raster's, as the result's `dose` is.

    Attributes
    ----------
    found : bool
        Whether pixels that had had more dose clearly read otherwise than those that had had less.
    corrected : bool
        Whether the cube is the sample as it was before the beam.
    critical_dose, lower, upper : float
        The dose that does 63% of the damage, and its 95% interval. `upper` is infinite if the damage had
        not begun to level off. If none was found, only `lower` is given, and it is `seen_to`, or 0 if
        something else changed.
    seen_from, seen_to : float
        The range of critical doses that the scan could have seen, for damage that would in the end move the
        edge by 1 eV. Faster damage was over before anything was read twice, and slower damage had hardly
        begun. Both are NaN if none would have shown.
    moved : dict
        The root-mean-square change that the damage made, or uncorrected would have made: to each target by
        its name, in its own units, and to the "cube", as a share of its norm.
    target : str
        The key of `moved` in whose units `points` and `law` are.
    points : list of (dose, change, standard error)
        How the readings of pixels that had had each dose differ from the sample before the beam.
    law : list of (dose, change)
        The fitted law.
    """

    found: bool = False
    corrected: bool = False
    critical_dose: float = nan
    lower: float = nan
    upper: float = nan
    moved: Mapping[str, float] = field(default_factory=dict)
    target: str = "cube"
    points: list[list[float]] = field(default_factory=list, repr=False)
    law: list[list[float]] = field(default_factory=list, repr=False)
    seen_from: float = field(default=nan, repr=False)
    seen_to: float = field(default=nan, repr=False)

    def to_json(self) -> dict[str, Any]:
        """Doses that are not finite are null."""
        doses = {name: getattr(self, name) for name in _DOSES}
        return asdict(self) | {name: dose if isfinite(dose) else None for name, dose in doses.items()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Damage":
        doses = {name: nan for name in _DOSES if stored.get(name) is None}
        if "upper" in doses and stored.get("found"):
            doses["upper"] = inf
        return cls(**{**stored, **doses})


_DOSES = "critical_dose", "lower", "upper", "seen_from", "seen_to"


def damage_of(settings: Settings, fit: Fit, change: Change, goals: Mapping[str, Goal]) -> Damage:
    """`goals` are by name, the cube's first."""
    full, chances, criticals = settings.energies.size, change.of_damage, change.courses.criticals
    seen_from, seen_to = change.seen / full
    if not change.posterior.shown("damage"):
        # If something changed, no critical dose is ruled out.
        lower = 0.0 if change.posterior.possible("damage") else seen_to
        return Damage(lower=lower, seen_from=seen_from, seen_to=seen_to)
    chances = chances / chances.sum()
    # Each dose that was tried stands for those up to half way to its neighbours.
    edges = np.log(criticals[0] / full) + np.log(3) * (np.arange(criticals.size + 1) - 0.5)
    middle, lower, upper = np.exp(np.interp([0.5, _TAIL, 1 - _TAIL], np.append(0, np.cumsum(chances)), edges))
    target = [*goals][min(1, len(goals) - 1)]
    points, law = _against_dose(fit, change, goals[target])
    return Damage(
        *(True, True, middle),
        lower=0.0 if chances[0] > _TAIL else lower,
        upper=inf if chances[-1] > _TAIL else upper,
        moved={
            name: size_of(fit, goal, fit.spline.interpolation @ change.moved) for name, goal in goals.items()
        },
        target=target,
        points=(points / [full, 1, 1]).tolist(),
        law=(law / [full, 1]).tolist(),
        seen_from=seen_from,
        seen_to=seen_to,
    )


def size_of(fit: Fit, goal: Goal, spectrum: Floats) -> float:
    """The root-mean-square change that this one, for each unit of amount, makes to a goal."""
    return float(np.sqrt(np.sum(goal.through(spectrum) ** 2) * (goal.weights @ fit.model.amount**2)))


def _against_dose(fit: Fit, change: Change, goal: Goal) -> tuple[Floats, Floats]:
    """Rows of (dose, change of the goal, standard error) for the crossings, and the law's (dose, change)."""
    courses = change.courses
    spectra = (
        change.spectra[: courses.criticals.size] / converted(courses.highest_dose, courses.criticals)[:, None]
    )
    doses = np.linspace(0, courses.highest_dose, 25)
    curves = converted(doses, courses.criticals) @ spectra
    final = curves[-1]
    scale = size_of(fit, goal, final) * (np.sign(goal.through(final)[0]) if isinstance(goal, MapGoal) else 1)
    law = curves @ final / (final @ final)
    points = []
    for each, residual in zip(change.crossings, change.residuals, strict=True):
        if (height := abs(final[each.later.energy])) > 5 * each.variance**0.5:
            share = np.interp(each.doses[1], doses, law) + residual / final[each.later.energy]
            points.append([each.doses[1], scale * share, abs(scale) * each.variance**0.5 / height])
    return np.array(sorted(points)).reshape(-1, 3), np.column_stack([doses, scale * law])
