"""The run: it carries out what the acquisition loop yields."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from bluesky.utils import FailedPause, Msg, MsgGenerator, RunEngineControlException

from .._callback import CURCallback, followed_run
from .._documents import MODEL, Signals, in_parts, stored_outcome
from .._earlier import dropped
from .._result import CURResult
from ..core._loop import Action, Approach, Close, Open, Publish, Stop, Visit, acquire, out_of_dose
from ..core._outcome import Outcome
from ..core._report import Reason
from ..core.readings import Ledger
from ._interruptions import InterruptionHandler, drop_bundle
from ._lineage import hand_down
from ._publisher import Publisher
from ._setup import ScanArguments
from .exposure._buffer import ReadingBuffer
from .exposure._dose import DoseKeeper, NoDoseLeft
from .exposure._exposure import Exposer
from .exposure._visit import VisitExposer
from .faults._polarity import inverted_warning, upside_down

logger = logging.getLogger("bluesky_cur")


class ScanDriver:
    """One run. It changes the ledger only by emitting documents, which the callback reads."""

    def __init__(
        self, setup: ScanArguments, signals: Signals, callback: CURCallback, handlers: Mapping[str, Any]
    ) -> None:
        self.buffer = ReadingBuffer(callback, handlers)
        self._setup, self._signals, self._callback = setup, signals, callback
        self._interruptions = InterruptionHandler(setup.shutter)
        self._publisher = Publisher(self._interruptions)
        self._breaks = 0
        #: The events of the model that are still to come, once the first has been made.
        self._model: Iterator[dict[str, Any]] | None = None
        self._part: dict[str, Any] | None = None

    def run(self, md: Mapping[str, Any], start: Ledger, parent: CURResult | None) -> MsgGenerator[CURResult]:
        """`start` holds what the run takes from earlier ones."""
        self.buffer.uid = uid = yield Msg("open_run", **md)
        if (run := followed_run(self._callback, uid)) is None:
            problem = "The callback did not take the start document: it raised, or 'cur' was overwritten."
            yield Msg("close_run", exit_status="fail", reason=problem)
            raise RuntimeError(problem)
        self._run, self._ledger = run, run.ledger
        # The start document has only the name of a target that is the user's own function.
        run.ledger.settings = self._setup.settings
        self._dose = DoseKeeper(run.ledger, self._setup, self._publisher)
        self._exposer = Exposer(
            self._setup, self._signals, self._interruptions, self.buffer, self._publisher, self._dose
        )
        self._visits = VisitExposer(run.ledger, self._exposer, self._publisher, self._setup)
        # The callback misses the stop document if the RunEngine is halted or another subscriber raises.
        ending = {"exit_status": "abort", "reason": ""}
        try:
            try:
                yield from self._interruptions.start()
                stop = yield from self._scan(start, parent)
            except Exception as error:
                if isinstance(error, RunEngineControlException | FailedPause):
                    ending["exit_status"] = getattr(error, "exit_status", "abort")
                else:
                    ending = {"exit_status": "fail", "reason": str(error)}
                yield from self._salvage()
                yield Msg("close_run", **ending)
                raise
            ending = {"exit_status": "success", "reason": stop.reason}
            yield Msg("close_run", **ending)
        except GeneratorExit:
            self._setup.on_halt()
            raise
        finally:
            self._interruptions.end()
            run.finish(ending)
        result = run.result()
        for warning in result.warnings[len(result._circumstances.warnings) :]:
            logger.warning("%s", warning)
        return result

    def _scan(self, start: Ledger, parent: CURResult | None) -> MsgGenerator[Stop]:
        ledger = self._ledger
        for warning in (lost := dropped(parent, self._setup.settings)):
            logger.warning("%s", warning)
        yield from self._exposer.mover.close_shutter()
        yield from self._setup.count_time.remember()
        yield from hand_down(start, parent, self._publisher)
        self._check_heard()
        stop = yield from self._acquire_within_dose()
        warnings = [*self._visits.inspector.warnings(), *stop.warnings, *self._exposer.readout.warnings()]
        for warning in (warnings := warnings + inverted_warning(ledger)):
            logger.warning("%s", warning)
        yield from self._restore()
        yield from self._exposer.mover.put_back_count_time()
        yield from self._publish_model(stop.outcome)
        detail = {"reason": stop.reason, "warnings": [*lost, *warnings], "steps": len(ledger.steps)}
        yield from self._publisher.log(len(ledger.steps), "end", detail)
        yield from self._exposer.mover.close_shutter()  # A suspender's post-plan may have opened it.
        return stop

    def _acquire_within_dose(self) -> MsgGenerator[Stop]:
        try:
            stop = yield from self._acquire()
        except NoDoseLeft:
            yield from self._exposer.mover.close_shutter()
            yield from self._dose.log_stray()
            return out_of_dose(self._ledger, self._dose.warning())
        yield from self._dose.log_stray()
        if (stop.reason == Reason.BUDGET.value or self._dose.is_past_limit) and (why := self._dose.warning()):
            return replace(stop, warnings=(why, *stop.warnings))
        return stop

    def _acquire(self) -> MsgGenerator[Stop]:
        ledger = self._ledger
        loop = acquire(ledger, self._interruptions.seconds)
        while True:
            try:
                action = next(loop)
            except StopIteration as end:
                return end.value
            steps = len(ledger.steps)
            yield from self._carry_out(action)
            self._check_heard()
            if len(ledger.steps) < steps:  # A closed step was found to have had no beam.
                loop = acquire(ledger, self._interruptions.seconds)

    def _carry_out(self, action: Action) -> MsgGenerator[None]:
        ledger, publisher, step = self._ledger, self._publisher, len(self._ledger.steps)
        if not (isinstance(action, Visit) and action.retake):
            yield from self._visits.settle()
        if self._interruptions.count != self._breaks:
            self._breaks = self._interruptions.count
            yield from publisher.log(step, "break", {"opened": _before_checks(ledger)})
        match action:
            case Open(request):
                yield from publisher.log(step, "request", request.to_json())
            case Approach(energy):
                yield from self._exposer.mover.tune(energy)
            case Visit():
                yield from self._visits.expose(action)
                yield from self._exposer.mover.close_shutter()  # The loop may take a while over the readings.
                yield from self._dose.log_stray()
            case Close():
                if signals := upside_down(ledger, self._signals):
                    yield from publisher.log(step, "inverted", {"signals": signals})
                yield from publisher.log(step, "closed", {})
            case Publish(report, details):
                yield from publisher.report(report, details, ledger.peak_doses()[report.step])
                yield Msg("checkpoint")

    def _check_heard(self) -> None:
        if self._run.applied != self._publisher.order:
            raise RuntimeError(
                "The callback has missed a document, probably because it raised an error that the RunEngine "
                "ignored. The scan cannot be steered without it."
            )

    def _restore(self) -> MsgGenerator[None]:
        if self._setup.fly is not None:
            yield from self._setup.fly.restore_velocity()

    def _publish_model(self, outcome: Outcome | None = None) -> MsgGenerator[None]:
        """Emit the outcome, or else a fresh fit. If that was begun and cut short, emit the rest."""
        if self._model is None:
            self._model = in_parts(stored_outcome(outcome or self._run.record().outcome))
        while part := self._part or next(self._model, None):
            self._part = part
            yield from self._publisher.emit(MODEL, {"cur_step": len(self._ledger.steps) - 1, **part})
            self._part = None

    def _salvage(self) -> MsgGenerator[None]:
        """Do what can still be done for a run that is ending early."""
        self._setup.shutter.forget()
        tasks = {
            "close the shutter": self._setup.shutter.set(False),
            "drop the open event": drop_bundle(),
            "count the last exposure": self._dose.log_unread(),
            "count the beam between readings": self._dose.log_stray(),
            "restore the motor's velocity": self._restore(),
            "put count_time back": self._exposer.mover.put_back_count_time(),
            "emit the model": self._publish_model(),
        }
        for task, plan in tasks.items():
            try:
                yield from plan
            except Exception as error:
                logger.error("Could not %s: %s", task, str(error) or type(error).__name__)


def _before_checks(ledger: Ledger) -> int:
    """The steps opened before a pause. A check vouches for earlier readings, so a pause does not undo it."""
    steps = ledger.all_steps()
    modelled = (
        index for index, step in enumerate(steps) if step.request.kind != "repeat" and not step.request.test
    )
    return max(modelled, default=-1) + 1
