"""What a planner is told, and what it answers."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, nan
from typing import Any

import numpy as np

from .._analysis import Analysis
from .._arrays import Floats
from .._report import Reason
from .._tuning import TUNING
from ..instrument import current_images
from ..measurements import Request, price, stray_of, visit_durations
from ._goals import tolerable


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


class Situation:
    """An analysis, with the dose and the time that are left. `time_left` is what `max_time` leaves."""

    def __init__(self, analysis: Analysis, time_left: float = inf) -> None:
        self.analysis, self.ledger, self.settings = analysis, analysis.ledger, analysis.settings
        settings = self.settings
        self.spent, self.dose = sum(visit_durations(self.ledger)), self.ledger.dose
        #: Only `max_time` counts as running out of time. With costs, the full raster is a limit too.
        self._clock_left = self.time_left = time_left
        if settings.costs is not None and settings.dwell is None:
            lines = settings.energies.size * np.unique(settings.pixels // settings.shape[1]).size
            raster = settings.costs.raster(settings.full_scan, lines, settings.energies.size)
            self.time_left = min(time_left, raster - self.spent)
        self.room = settings.budget - self.dose
        #: The dose that each pixel may still get.
        self.headroom: Floats = np.array([inf])
        if settings.max_dose is not None:
            stray = stray_of(self.ledger, (step.request for step in self.ledger.steps))
            self.headroom = settings.pixel_budget - self.ledger.doses() - stray
        #: The steps opened before the latest break.
        self.since = max(self.ledger.breaks, default=0)

    def rng(self, purpose: int = 0) -> np.random.Generator:
        """A check that passes must leave the draws as they were, so checks are not counted."""
        count = sum(step.request.kind != "repeat" for step in self.ledger.steps)
        return np.random.default_rng([self.settings.seed, count, purpose])

    def without(self, request: Request) -> "Situation":
        """What is left beside a request that must come last."""
        twin, (dose, time) = copy.copy(self), price(self.ledger, request)
        twin.room -= dose
        twin.time_left -= time + self.settings.prices.energy_move
        twin.headroom = self.headroom - np.max(self._doses(request) + stray_of(self.ledger, [request]))
        return twin

    def cost(self, dose: Any, time: Any) -> Any:
        """What the scan will have cost with this much more, over what it has cost so far."""
        if self.settings.dwell is None:
            return 1 + time / self.spent
        if self.settings.costs is not None:
            return (1 + dose / self.dose) ** TUNING.dose_weight * (1 + time / self.spent) ** (
                1 - TUNING.dose_weight
            )
        return 1 + dose / self.dose

    @cached_property
    def image_dwell(self) -> float:
        """The mean dwell of the images so far, as a share of the full one."""
        return float(np.mean([block.dwell for block in current_images(self.ledger)] or [1.0]))

    @cached_property
    def tolerable(self) -> float:
        """The dose that the sample has been seen to bear."""
        return tolerable(self.analysis)

    def fitted(self, request: Request) -> Request:
        """Shorten a request's dwells as far as the limits on dose ask, and the range allows."""
        if self.settings.dwell is None:
            return request
        doses = self._doses(request)
        shares = (
            (self.headroom - stray_of(self.ledger, [request]))[doses > 0] / doses[doses > 0],
            [self.room / (price(self.ledger, request)[0] or inf)],
        )
        share = min(np.concatenate(shares).min() * (1 - 1e-9), 1.0) if self.room > 0 else 0.0
        return replace(request, dwells=self.settings.dwell.allowed(request.dwells * share))

    def affords(self, request: Request) -> bool:
        dose, time = price(self.ledger, request)
        # The settings guarantee the first image.
        return not self.ledger.steps or (
            0 < dose <= self.room and time <= self.time_left and self._spares(request)
        )

    def exhausted(self, request: Request) -> Reason:
        """Which limit a request would break."""
        timed = (
            self._clock_left < inf and price(self.ledger, request)[0] <= self.room and self._spares(request)
        )
        return Reason.MAX_TIME if timed else Reason.BUDGET

    def _spares(self, request: Request) -> bool:
        doses = self._doses(request) + stray_of(self.ledger, [request])
        return bool(np.all((doses <= self.headroom) | (doses == 0)))

    def _doses(self, request: Request) -> Floats:
        """Each pixel's dose from a request, if that is limited."""
        doses = np.zeros(self.headroom.size)
        for _, pixels, twice, dwell in self.ledger.visits(request) if self.settings.max_dose else ():
            doses[pixels] += dwell
            doses[twice] += dwell
        return doses

    @property
    def just_carried_on(self) -> bool:
        return bool(self.since) and not self.steps_since_break

    @cached_property
    def steps_since_break(self) -> list[Request]:
        return [step.request for step in self.ledger.steps[self.since :]]
