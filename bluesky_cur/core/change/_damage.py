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
        not begun to level off. If none was found, only `lower` is given: the least critical dose that the
        readings allow, for damage that would in the end move the edge by 1 eV. All are NaN if nothing could
        be compared.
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


_DOSES = "critical_dose", "lower", "upper"


def damage_of(settings: Settings, fit: Fit, change: Change, goals: Mapping[str, Goal]) -> Damage:
    """`goals` are by name, the cube's first."""
    full = settings.energies.size
    if not change.crossings:
        return Damage()
    if not change.shown("damage"):
        if change.possible("damage"):  # Something changed, so no critical dose is ruled out.
            return Damage(lower=0.0)
        return Damage(lower=_least_critical_dose(change, settings.electronvolt) / full)
    criticals = change.courses.criticals
    chances = (
        np.bincount(change.course.clip(0), change.of_damage)[: criticals.size] / change.chances["damage"]
    )
    # Each dose that was tried stands for those up to half way to its neighbours.
    edges = np.log(criticals[0]) + np.log(criticals[1] / criticals[0]) * (np.arange(criticals.size + 1) - 0.5)
    middle, lower, upper = np.exp(np.interp([0.5, _TAIL, 1 - _TAIL], np.append(0, np.cumsum(chances)), edges))
    moved = {name: _size(fit, goal, fit.spline.interpolation @ change.moved) for name, goal in goals.items()}
    target = [*goals][min(1, len(goals) - 1)]
    points, law = _against_dose(fit, change, goals[target])
    return Damage(
        *(True, True, middle / full),
        lower=0.0 if chances[0] > _TAIL else lower / full,
        upper=inf if chances[-1] > _TAIL else upper / full,
        moved=moved,
        target=target,
        points=(points / [full, 1, 1]).tolist(),
        law=(law / [full, 1]).tolist(),
    )


def _size(fit: Fit, goal: Goal, spectrum: Floats) -> float:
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
    scale = _size(fit, goal, final) * (np.sign(goal.through(final)[0]) if isinstance(goal, MapGoal) else 1)
    law = curves @ final / (final @ final)
    points = []
    for each in change.crossings:
        if (height := abs(final[each.later.energy])) > 5 * each.variance**0.5:
            share = np.interp(each.doses[0], doses, law) + each.difference / final[each.later.energy]
            points.append([each.doses[1], scale * share, abs(scale) * each.variance**0.5 / height])
    return np.array(sorted(points)).reshape(-1, 3), np.column_stack([doses, scale * law])


def _least_critical_dose(change: Change, shift: float) -> float:
    """The least that the readings allow, of damage that would in the end move the edge by `shift`."""
    criticals = change.courses.highest_dose * np.geomspace(1e-2, 1e4, 60)
    features, differences = [], []
    for each in change.crossings:
        error = (each.variance + 2 * change.wander * each.level**2) ** 0.5
        before, after = (converted(dose, criticals) for dose in each.doses)
        features.append((after - before) * change.slope[each.later.energy] * shift / error)
        differences.append(each.difference / error)
    information, scores = np.sum(np.square(features), axis=0), np.array(differences) @ features
    ruled_out = information - np.abs(scores) > 2 * np.sqrt(information)
    return float(criticals[ruled_out].max()) if ruled_out.any() else nan
