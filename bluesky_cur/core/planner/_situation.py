"""What a planner is told, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, nan

import numpy as np

from .._analysis import Analysis
from .._report import Reason
from ..measurements import Request, price, visit_durations


@dataclass(frozen=True)
class Choice:
    #: None ends the scan, for `reason`.
    request: Request | None = None
    reason: Reason = Reason.BUDGET
    #: What is behind an inconsistent ending.
    fault: str | None = None
    #: The forecast of what is still needed: images, dose, and time at the scan's prices.
    images: float = nan
    dose: float = nan
    time: float = nan
    #: How far the goals are from being met.
    shortfall: float = nan


class Situation:
    """An analysis, with the dose and the time that are left. `time_left` is what `max_time` leaves."""

    def __init__(
        self, analysis: Analysis, time_left: float = inf, progress: Sequence[tuple[float, float]] = ()
    ) -> None:
        #: The cost and the shortfall at this run's earlier decisions.
        self.progress = progress
        self.analysis, self.ledger, self.settings = analysis, analysis.ledger, analysis.settings
        settings = self.settings
        self.spent = sum(visit_durations(self.ledger))
        #: Only `max_time` counts as running out of time. With costs, the full raster is a limit too.
        self._clock_left = self.time_left = time_left
        if settings.costs is not None:
            lines = settings.energies.size * np.unique(settings.pixels // settings.shape[1]).size
            raster = settings.costs.raster(settings.full_scan, lines, settings.energies.size)
            self.time_left = min(time_left, raster - self.spent)
        self.room = settings.budget - self.ledger.dose
        #: The steps opened before the latest break.
        self.since = max(self.ledger.breaks, default=0)

    def rng(self, purpose: int = 0) -> np.random.Generator:
        """A check that passes must leave the draws as they were, so checks are not counted."""
        count = sum(step.request.kind != "repeat" for step in self.ledger.steps)
        return np.random.default_rng([self.settings.seed, count, purpose])

    def keep_back(self, request: Request) -> None:
        """Leave room for a request that must come last."""
        dose, time = price(self.ledger, request)
        self.room -= dose
        self.time_left -= time + self.settings.prices.energy_move

    def affords(self, request: Request) -> bool:
        dose, time = price(self.ledger, request)
        # The settings guarantee the first image.
        return not self.ledger.steps or (0 < dose <= self.room and time <= self.time_left)

    def exhausted(self, request: Request) -> Reason:
        """Which limit a request would break."""
        timed = self._clock_left < inf and price(self.ledger, request)[0] <= self.room
        return Reason.MAX_TIME if timed else Reason.BUDGET

    @cached_property
    def steps_since_break(self) -> list[Request]:
        return [step.request for step in self.ledger.steps[self.since :]]
