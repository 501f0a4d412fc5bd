"""What a scan found of radiation damage."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from math import inf, isfinite, nan
from typing import Any


@dataclass(frozen=True)
class Damage:
    """What the beam did to the sample. Doses are shares of a full raster's, as the result's `dose` is.

    Attributes
    ----------
    found : bool
        Whether pixels that had had more dose clearly read otherwise than those that had had less.
    corrected : bool
        Whether the cube is the sample as it was before the beam. That takes a free `dwell`.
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
        if "upper" in doses and "lower" not in doses:
            doses["upper"] = inf
        return cls(**{**stored, **doses})


_DOSES = "critical_dose", "lower", "upper"
