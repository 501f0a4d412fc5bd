"""The one acquisition loop. It does no I/O: a driver carries out what it yields, and fills the ledger."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from . import _summary
from ._analysis import Analysis
from ._arrays import Floats, Ints
from ._outcome import Outcome
from ._report import Reason, Report
from .instrument import Tracker, wild_in_image, wild_in_visit
from .planner import Choice, Situation, decide, explain
from .readings import Block, Ledger, Request, Role, approach, last_energy, price, visit_durations

#: How often an entry with no good value is tried again.
RETAKES = 3


@dataclass(frozen=True, eq=False)
class Open:
    """Open this request in the ledger."""

    request: Request


@dataclass(frozen=True)
class Approach:
    """Move to this energy, and expose nothing."""

    energy: int


@dataclass(frozen=True, eq=False)
class Visit:
    """Expose these pixels, each displaced by `shift`, and record the readings in the ledger."""

    energy: int
    pixels: Ints
    roles: Ints
    shift: tuple[float, float]
    retake: bool
    #: Whether the pixels make up whole lines, which may be flown.
    lines: bool
    #: In seconds, if the scan chooses it.
    dwell: float | None
    #: Those of the pixels that are read a second time, at once: each point, or each flown line.
    twice: Ints


@dataclass(frozen=True)
class Close:
    """Close the ledger's open request."""


@dataclass(frozen=True, eq=False)
class Publish:
    """Make known how things stand after the closed steps."""

    report: Report
    #: The figures of targets, further signals and regions.
    details: list[dict]


@dataclass(frozen=True, eq=False)
class Stop:
    """A scan's last word."""

    reason: str
    warnings: tuple[str, ...]
    outcome: Outcome


Action = Open | Approach | Visit | Close | Publish


def acquire(ledger: Ledger, clock: Callable[[], float] | None = None) -> Generator[Action, None, Stop]:
    """Carry a ledger on until the scan ends. It may be new, or stand anywhere in a step.

    `clock` gives the seconds that have counted toward `max_time`. Without it they are modelled.
    """
    timer, tracker = _Timer(ledger, clock), Tracker()
    while True:
        analysis = Analysis(ledger, tracker)
        choice = (
            Choice(ledger.pending.request) if ledger.pending else decide(Situation(analysis, timer.left()))
        )
        if ledger.steps:
            yield Publish(
                _summary.report(analysis, choice), _summary.details(analysis, withheld=choice.withheld)
            )
        if choice.request is None:
            return _stop(choice, analysis)
        if ledger.pending is None:
            yield Open(choice.request)
        if not (yield from _Step(ledger, analysis, timer).run()):
            return _stop(Choice(reason=Reason.MAX_TIME), analysis)
        yield Close()
        del analysis, choice  # Two analyses at once would double the peak of memory.


def out_of_dose(ledger: Ledger, cause: str | None = None) -> Stop:
    """How a scan ends when a reading that its open step needs would take a pixel past `max_dose`."""
    warning = cause or (
        f"Retakes have used up max_dose={ledger.settings.max_dose:g} at a pixel that still needs a reading. "
        "To finish the step, raise it and pass this run as resume_from."
    )
    stop = _stop(Choice(reason=Reason.BUDGET), Analysis(ledger))
    return replace(stop, warnings=(warning, *stop.warnings))


def _stop(choice: Choice, analysis: Analysis) -> Stop:
    outcome = _summary.outcome(analysis, withheld=choice.withheld)
    return Stop(choice.reason.value, explain(choice, analysis, outcome.damage), outcome)


class _Timer:
    """What is left of `max_time`, in the seconds of the scan's costs."""

    def __init__(self, ledger: Ledger, clock: Callable[[], float] | None) -> None:
        self._ledger, self._clock, self._limit = ledger, clock, ledger.settings.max_time
        self._start = sum(visit_durations(ledger))

    def left(self) -> float:
        if self._limit is None:
            return inf
        modelled = sum(visit_durations(self._ledger)) - self._start
        if self._clock is None or not modelled:
            return self._limit - modelled if self._ledger.settings.costs else inf
        passed = self._clock()
        # Costs that were given are trusted to a factor of two, and assumed ones not at all.
        pace = min(modelled / max(passed, 1e-9), 2.0 if self._ledger.settings.costs else inf)
        return (self._limit - passed) * pace

    def allows(self, request: Request, energy: int) -> bool:
        """Devices that are slower than their costs say must not carry a step past the limit."""
        if self._limit is None or self._clock is None or not self._ledger.steps:
            return True
        dwells = request.dwells[request.energies == energy] if request.dwells.size else request.dwells
        visit = replace(request, energies=np.array([energy]), dwells=dwells)
        return price(self._ledger, visit)[1] <= self.left()


class _Step:
    """Fills the ledger's open request: the approach to each energy, steering, retakes and second looks."""

    def __init__(self, ledger: Ledger, analysis: Analysis, timer: _Timer) -> None:
        assert ledger.pending is not None
        self._ledger, self._settings, self._step, self._timer = ledger, ledger.settings, ledger.pending, timer
        self._tracker, self._alignment = analysis.tracker, analysis.alignment
        self._is_image = self._step.request.kind == "image"
        self._given_up = np.zeros(self._settings.n_pixels, bool)
        self._at = last_energy(ledger) if len(ledger.steps) >= max(ledger.breaks, default=0) + 1 else None
        #: The dose that is left for locks and second looks: in all, and at each pixel.
        doses = ledger.doses(finished=True)
        self._spare, self._headroom = (
            self._settings.budget - doses[self._settings.pixels].sum(),
            self._settings.pixel_budget - doses,
        )
        #: Each signal's brightest image over the grid, roughly.
        self._scouts = np.full((len(self._settings.signals), self._settings.n_pixels), np.nan)
        for part in () if self._is_image else analysis.parts:
            self._scouts[part.signal, part.fit.model.pixels] = (
                part.fit.model.amount * part.fit.model.mean_spectrum.max()
            )
        self._brightest = np.abs(np.nan_to_num(self._scouts)).max(axis=1)

    def run(self) -> Generator[Action, None, bool]:
        """Return False if the time ran out first."""
        for block in self._step.blocks.values():
            if not block.read.all():
                if not self._timer.allows(self._step.request, block.energy):
                    return False
                yield from self._fill(block)
            yield from self._second_looks(block)
        return True

    def _fill(self, block: Block) -> Iterator[Action]:
        yield from self._arrive(block.energy)
        shift = block.shift if block.read.any() else (yield from self._steer(block))
        for attempt in range(1 + RETAKES):
            missing = block.pixels[~block.read]
            if attempt:
                missing = missing[~self._given_up[missing]]
            if missing.size:
                roles = self._step.roles(self._settings, missing)
                lines = self._is_image or self._by_lines
                twice = (
                    np.intersect1d(block.again.pixels, missing)
                    if block.again and not attempt
                    else missing[:0]
                )
                yield Visit(
                    block.energy, missing, roles, shift, attempt > 0, lines, self._seconds(block), twice
                )
        self._given_up[block.pixels[~block.read]] = True

    def _seconds(self, block: Block) -> float | None:
        return self._settings.dwell.seconds(block.dwell) if self._settings.dwell else None

    def _arrive(self, energy: int) -> Iterator[Action]:
        if (first := approach(self._settings, self._at, energy)) is not None:
            yield Approach(first)
        self._at = energy

    def _steer(self, block: Block) -> Generator[Action, None, tuple[float, float]]:
        """Where to send the stage, from the grid. An energy move may jolt the sample, so a lock finds it."""
        if self._settings.drift != "follow" or self._alignment.motion is None:
            return 0.0, 0.0
        drift = self._alignment.motion.ahead[block.energy]
        if block.lock is None:
            units = self._tracker.lock_units(block, self._headroom > self._headroom.max() / 2)
            yield from self._extra(block, units, Role.LOCK, self._against(drift))
        return self._against(self._tracker.locked(block.lock, drift) if block.lock else drift)

    def _against(self, drift: Floats) -> tuple[float, float]:
        reach = min(1.0, self._settings.max_shift / (np.hypot(*drift) or 1.0))
        dy, dx = (0.0 - drift * reach).round(3).tolist()
        return dy, dx

    def _second_looks(self, block: Block) -> Iterator[Action]:
        """A hot reading is gone when it is taken again. A real hot grain reads the same."""
        if block.looks or not block.pixels.size:
            return
        wild = np.concatenate([self._wild(block, signal) for signal in range(len(block.values))])
        yield from self._extra(block, np.unique(wild // self._settings.unit_width), Role.LOOK, block.shift)

    def _wild(self, block: Block, signal: int) -> Ints:
        if not self._is_image:
            scout: Floats = self._scouts[signal, block.pixels]
            return block.pixels[wild_in_visit(block.values[signal], scout, self._brightest[signal])]
        image = np.full(self._settings.n_pixels, np.nan)
        image[block.pixels] = block.values[signal]
        return wild_in_image(image.reshape(self._settings.shape))

    def _extra(self, block: Block, units: Ints, role: Role, shift: tuple[float, float]) -> Iterator[Action]:
        pixels = self._ledger.places(
            Request("repeat", units[:0], repeats=units, regions=self._step.request.regions)
        )
        each = self._settings.dose(block.energy, block.dwell)
        # A second look is a retake, which only a `max_dose` that was given forbids.
        free = role == Role.LOOK and self._settings.max_dose is None
        if 0 < each * pixels.size <= self._spare and (free or each <= self._headroom[pixels].min()):
            self._spare -= each * pixels.size
            self._headroom[pixels] -= each
            yield from self._arrive(block.energy)
            roles, seconds = np.full(pixels.size, role), self._seconds(block)
            yield Visit(block.energy, pixels, roles, shift, False, self._by_lines, seconds, pixels[:0])

    @property
    def _by_lines(self) -> bool:
        return self._settings.unit == "line"
