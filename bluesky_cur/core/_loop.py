"""The one acquisition loop. It does no I/O: a driver carries out what it yields, and fills the ledger."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from . import _summary
from ._analysis import Analysis
from ._arrays import Floats, Ints
from ._outcome import Outcome
from ._report import Reason, Report, Stop
from .instrument import Steering, Tracker, wild_in_image, wild_in_visit
from .measurements import Block, Ledger, Request, Role, approach, last_energy, price, visit_durations
from .planner import Choice, Situation, decide, explain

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
    dwell: float | None = None


@dataclass(frozen=True)
class Close:
    """Close the ledger's open request."""


@dataclass(frozen=True, eq=False)
class Publish:
    """Make known how things stand after the closed steps."""

    report: Report
    outcome: Outcome
    #: The figures of targets, further signals and regions.
    details: list[dict]


Action = Open | Approach | Visit | Close | Publish


def acquire(ledger: Ledger, clock: Callable[[], float] | None = None) -> Generator[Action, None, Stop]:
    """Carry a ledger on until the scan ends. It may be new, or stand anywhere in a step.

    `clock` gives the seconds that have counted toward `max_time`. Without it they are modelled.
    """
    timer, tracker = _Timer(ledger, clock), Tracker()
    analysis, before = Analysis(ledger, tracker), None
    while True:
        choice = (
            Choice(ledger.pending.request) if ledger.pending else decide(Situation(analysis, timer.left()))
        )
        if ledger.steps:
            published = _summary.outcome(analysis, withheld=choice.fault is not None)
            report = _summary.report(analysis, published, choice)
            if before is not None and ledger.steps[-1].request.test:
                report = replace(report, **_summary.tested(before, analysis))  # type: ignore[arg-type]
            yield Publish(report, published, _summary.details(analysis, published))
        if choice.request is None:
            return Stop(choice.reason.value, explain(choice, analysis))
        if ledger.pending is None:
            yield Open(choice.request)
        if not (yield from _Step(ledger, analysis, timer).run()):
            return Stop(Reason.MAX_TIME.value, explain(Choice(reason=Reason.MAX_TIME), analysis))
        yield Close()
        before = analysis if choice.request.test else None
        del analysis  # Two analyses at once would double the peak of memory.
        analysis = Analysis(ledger, tracker)


def out_of_dose(ledger: Ledger) -> Stop:
    """How a scan ends when a reading that its open step needs would take a pixel past `max_dose`."""
    warning = (
        f"Retakes have used up max_dose={ledger.settings.max_dose:g} at a pixel that still needs a reading. "
        "To finish the step, raise it and pass this run as resume_from."
    )
    usual = explain(Choice(reason=Reason.BUDGET), Analysis(ledger.copy(closed=True))) if ledger.steps else ()
    return Stop(Reason.BUDGET.value, (warning, *usual))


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
            return self._limit - modelled
        passed = self._clock()
        return (self._limit - passed) * min(modelled / max(passed, 1e-9), 2.0)

    def allows(self, request: Request, energy: int) -> bool:
        """Devices that are slower than their costs say must not carry a step past the limit."""
        if self._limit is None or self._clock is None or not self._ledger.steps:
            return True
        dwells = request.dwells[request.energies == energy] if request.dwells.size else request.dwells
        visit = replace(
            request, energies=np.array([energy]), scattered_counts=request.scattered_counts[:1], dwells=dwells
        )
        return price(self._ledger, visit)[1] <= self.left()


class _Step:
    """Fills the ledger's open request: the approach to each energy, steering, retakes and second looks."""

    def __init__(self, ledger: Ledger, analysis: Analysis, timer: _Timer) -> None:
        assert ledger.pending is not None
        self._ledger, self._settings, self._step, self._timer = ledger, ledger.settings, ledger.pending, timer
        self._steering = Steering(ledger, analysis.tracker, analysis.alignment)
        self._is_image = self._step.request.kind == "image"
        self._given_up = np.zeros(self._settings.n_pixels, bool)
        self._at = last_energy(ledger) if len(ledger.steps) >= max(ledger.breaks, default=0) + 1 else None
        #: The dose that is left for locks and second looks: in all, and at each pixel.
        doses = ledger.doses(finished=True)
        self._spare, self._headroom = self._settings.budget - doses.sum(), self._settings.pixel_budget - doses
        #: Each signal's scout over the grid.
        self._scouts = np.full((len(self._settings.signals), self._settings.n_pixels), np.nan)
        for survey in analysis.surveys.values():
            if survey.maps.energies.size and not self._is_image:
                rows = survey.maps.values[: survey.maps.n_images : survey.maps.energies.size]
                self._scouts[:, survey.maps.pixels] = rows
        self._brightest = np.abs(np.nan_to_num(self._scouts)).max(axis=1)

    def run(self) -> Generator[Action, None, bool]:
        """Return False if the time ran out first."""
        for block in self._step.blocks.values():
            if block.lock is not None and block.read.any():
                self._steering.hear(block.lock, lock=True)
            if not block.read.all():
                if not self._timer.allows(self._step.request, block.energy):
                    return False
                yield from self._fill(block)
            yield from self._again(block)
            yield from self._second_looks(block)
            if not self._is_image:
                self._steering.hear(block)
        return True

    def _fill(self, block: Block) -> Iterator[Action]:
        yield from self._arrive(block.energy)
        shift = block.shift
        if not block.read.any():
            yield from self._lock(block)
            shift = self._steering.shift(block.energy)
        for attempt in range(1 + RETAKES):
            missing = block.pixels[~block.read]
            if attempt:
                missing = missing[~self._given_up[missing]]
            if missing.size:
                roles = self._step.roles(self._settings, missing)
                lines = self._is_image or self._by_lines
                yield Visit(block.energy, missing, roles, shift, attempt > 0, lines, self._seconds(block))
        self._given_up[block.pixels[~block.read]] = True

    def _again(self, block: Block) -> Iterator[Action]:
        """A second reading that is bad is not worth a retake."""
        if block.again is not None and (pixels := block.again.pixels[~block.again.read]).size:
            yield from self._arrive(block.energy)
            roles, lines = np.full(pixels.size, Role.AGAIN), self._is_image or self._by_lines
            yield Visit(block.energy, pixels, roles, block.shift, False, lines, self._seconds(block))

    def _seconds(self, block: Block) -> float | None:
        return self._settings.dwell.seconds(block.dwell) if self._settings.dwell else None

    def _arrive(self, energy: int) -> Iterator[Action]:
        if (first := approach(self._settings, self._at, energy)) is not None:
            yield Approach(first)
        self._at = energy

    def _lock(self, block: Block) -> Iterator[Action]:
        if block.lock is None:
            pixels = self._usable(self._steering.lock_units(block, image=self._is_image))
            yield from self._extra(block, pixels, Role.LOCK, self._steering.shift(block.energy))
        if block.lock is not None:
            self._steering.hear(block.lock, lock=True)

    def _second_looks(self, block: Block) -> Iterator[Action]:
        """A hot reading is gone when it is taken again. A real hot grain reads the same."""
        if block.looks or not block.pixels.size:
            return
        wild = np.concatenate([self._wild(block, signal) for signal in range(len(block.values))])
        if wild.size:
            yield from self._arrive(block.energy)
            pixels = self._usable(np.unique(wild // self._settings.unit_width))
            yield from self._extra(block, pixels, Role.LOOK, block.shift)

    def _wild(self, block: Block, signal: int) -> Ints:
        if not self._is_image:
            scout: Floats = self._scouts[signal, block.pixels]
            return block.pixels[wild_in_visit(block.values[signal], scout, self._brightest[signal])]
        image = np.full(self._settings.n_pixels, np.nan)
        image[block.pixels] = block.values[signal]
        return wild_in_image(image.reshape(self._settings.shape))

    def _extra(self, block: Block, pixels: Ints, role: Role, shift: tuple[float, float]) -> Iterator[Action]:
        each = self._settings.dose(block.energy, block.dwell)
        if 0 < each * pixels.size <= self._spare and each <= self._headroom[pixels].min():
            self._spare -= each * pixels.size
            self._headroom[pixels] -= each
            roles = np.full(pixels.size, role)
            yield Visit(block.energy, pixels, roles, shift, False, self._by_lines, self._seconds(block))

    def _usable(self, units: Ints) -> Ints:
        pixels = self._settings.pixels_of(units)
        if self._step.request.regions.size and self._settings.labels is not None:
            pixels = pixels[np.isin(self._settings.labels.ravel()[pixels], self._step.request.regions)]
        return pixels[~self._ledger.excluded[pixels]]

    @property
    def _by_lines(self) -> bool:
        return self._settings.unit == "line"
