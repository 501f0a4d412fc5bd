"""What a planner knows, what it may still spend, and what it answers."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, nan

import numpy as np

from .._analysis import Analysis, Part
from .._arrays import Floats, Ints
from .._report import Reason
from .._settings import Settings
from ..readings import ROUNDING, Ledger, Request, last_energy, price, visit_durations

#: With fewer exposures than this left to a probe, none of its entries is read twice.
CROWDED = 24


@dataclass(frozen=True, eq=False)
class Choice:
    """The next step, or with None, the end of the scan."""

    request: Request | None = None
    reason: Reason = Reason.CONVERGED
    #: Why the bound is withheld: a key of the warnings' table.
    fault: str | None = None
    #: For the goals that are out of reach, by signal, region and name: the squared bound that is within it.
    reachable: dict[tuple[int, int, str], float] | None = None
    #: The forecast of what is still to come, with this step. The dose is in full dwells.
    images: float = nan
    dose: float = nan
    seconds: float = nan

    @property
    def withheld(self) -> bool:
        return self.fault is not None


@dataclass(frozen=True, eq=False)
class Situation:
    analysis: Analysis
    #: What is left of `max_time`, in the seconds of the scan's costs.
    timer: float = inf
    #: Steps that must still be paid for when all else is done.
    reserved: tuple[Request, ...] = ()

    @property
    def ledger(self) -> Ledger:
        return self.analysis.ledger

    @property
    def settings(self) -> Settings:
        return self.analysis.settings

    def rng(self, purpose: int = 0) -> np.random.Generator:
        """The same for the same steps, so that a scan that is carried on decides as it would have."""
        return np.random.default_rng([self.settings.seed, len(self.ledger.steps), 10 + purpose])

    @cached_property
    def elapsed(self) -> float:
        return sum(visit_durations(self.ledger))

    @cached_property
    def position(self) -> int:
        """Where the monochromator is in the order of a sweep."""
        last = last_energy(self.ledger)
        return -1 if last is None else int(self.settings.sweep_position[last])

    @cached_property
    def reserve(self) -> Floats:
        """The dose and the seconds of the reserved steps."""
        prices = np.sum([(0.0, 0.0), *(price(self.ledger, each) for each in self.reserved)], axis=0)
        return prices + np.array([0, len(self.reserved) * self.settings.prices.energy_move])

    @property
    def dose_left(self) -> float:
        return self.settings.budget * (1 + ROUNDING) - self.ledger.dose - self.reserve[0]

    @property
    def seconds_left(self) -> float:
        """A scan that was told its costs never takes longer than the full scan would."""
        settings, left = self.settings, self.timer
        if settings.costs is not None and not settings.images:
            lines = np.unique(settings.pixels // settings.shape[1]).size * settings.energies.size
            left = min(
                left, settings.prices.raster(settings.full_scan, lines, settings.energies.size) - self.elapsed
            )
        return left - self.reserve[1]

    @cached_property
    def headroom(self) -> Floats:
        """The dose that each pixel can still take, in full dwells."""
        return self.settings.pixel_budget * (1 + ROUNDING) - self.ledger.received()

    @cached_property
    def room_of_units(self) -> Floats:
        """The same for each unit, by its pixels inside the mask."""
        room = np.where(self.settings.region, self.headroom, inf)
        return room.reshape(-1, self.settings.unit_width).min(axis=1)

    def crowded(self, part: Part) -> bool:
        """Whether the panel's pixels are too near their limit to read any entry twice."""
        pixels = part.fit.model.pixels
        pixels = pixels[part.fit.panel.columns] if part.fit.panel.columns.size else pixels
        return bool(self.headroom[pixels].min() < CROWDED * self.settings.shortest)

    def in_order(self, energies: Ints | list[int]) -> Ints:
        """As a sweep visits them."""
        return self.settings.sweep_order[np.isin(self.settings.sweep_order, energies)]

    def affords(self, request: Request) -> bool:
        dose, seconds = price(self.ledger, request)
        return dose <= self.dose_left and seconds <= self.seconds_left and self._share_that_fits(request) >= 1

    def fitted(self, request: Request) -> Request | None:
        """The request with its dwells cut to what the limits allow, or None if the shortest are too long."""
        dwells = np.clip(request.dwells, self.settings.shortest, self.settings.longest)
        for share in 1.0, *(0.8 ** np.arange(1, 12)), 0.0:
            cut = np.maximum(dwells * share, self.settings.shortest)
            if self.affords(request := replace(request, dwells=cut)):
                return request
            if (cut <= self.settings.shortest).all():
                break
        return None

    def exhausted(self, request: Request) -> Reason:
        """Which limit a step that cannot be afforded would break."""
        shortest = replace(request, dwells=np.full(request.energies.size, self.settings.shortest))
        timed = price(self.ledger, shortest)[1] > self.timer - self.reserve[1]
        return Reason.MAX_TIME if timed else Reason.BUDGET

    @property
    def since(self) -> int:
        """The first step after the latest pause, or the start of this run."""
        return max(self.ledger.breaks, default=0)

    @property
    def steps_since_break(self) -> list[Request]:
        return [step.request for step in self.ledger.steps[self.since :]]

    def _share_that_fits(self, request: Request) -> float:
        added, usual = np.zeros(self.settings.n_pixels), self.ledger.usual_stray
        stray = usual.get(request.kind, max(usual.values(), default=0.0)) if self.settings.max_dose else 0.0
        for energy, pixels, twice, dwell in self.ledger.visits(request):
            added[pixels] += stray
            for each in pixels, twice:
                added[each] += self.settings.dose(energy, dwell)
        return float(np.min(self.headroom[added > 0] / added[added > 0], initial=inf))
