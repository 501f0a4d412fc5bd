"""What a strategy is told, and what it answers."""

from dataclasses import dataclass
from math import nan

import numpy as np

from ._assessment import Assessment
from ._request import Request
from ._survey import Survey


@dataclass(frozen=True)
class Situation:
    survey: Survey
    #: None until there are probes.
    assessment: Assessment | None
    noise_floor: float
    #: Exposures that may still be planned.
    room: int
    #: The cost so far, at `Settings.prices`.
    spent: float
    rng: np.random.Generator


@dataclass(frozen=True)
class Choice:
    #: In order of preference. The first that the budget allows is made.
    requests: tuple[Request, ...] = ()
    #: Why the scan ends, if none is made.
    reason: str = "budget"
    #: The forecast of what is still needed.
    images: float = nan
    exposures: float = nan
    cost: float = nan
    #: Pixels that resemble no measured spectrum.
    n_unlike: int = 0


def image(energy: int) -> Request:
    return Request("image", np.array([energy], np.intp))
