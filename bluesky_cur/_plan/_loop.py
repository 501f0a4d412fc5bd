"""The run: ask the policy, measure, report, stop."""

import logging
from collections.abc import Mapping
from typing import Any

from bluesky.utils import FailedPause, Msg, MsgGenerator, RunEngineControlException

from .._callback import CURCallback
from .._documents import Quantity, report_from_row
from .._result import CURResult
from ..core._ledger import Step
from ..core._policy import Policy
from ..core._request import Stop
from ._exposure import Camera
from ._guard import Guard, drop_bundle
from ._publisher import Publisher
from ._resume import inherited
from ._retakes import Measurer
from ._setup import Setup
from ._tap import Tap

logger = logging.getLogger("bluesky_cur")


class Loop:
    """One run. It changes the ledger only by emitting documents, which the callback reads."""

    def __init__(
        self, setup: Setup, quantity: Quantity, callback: CURCallback, handlers: Mapping[str, Any]
    ) -> None:
        self.tap = Tap(callback, handlers)
        self._setup, self._callback = setup, callback
        self._guard = Guard(setup.shutter)
        self._publisher = Publisher(self._guard)
        self._camera = Camera(setup, quantity, self._guard, self.tap, self._publisher)

    def run(self, md: Mapping[str, Any], parent: CURResult | None) -> MsgGenerator[CURResult]:
        uid = self.tap.uid = yield Msg("open_run", **md)
        if uid not in self._callback._open:
            problem = "The callback did not take the start document: it raised, or 'cur' was overwritten."
            yield Msg("close_run", exit_status="fail", reason=problem)
            raise RuntimeError(problem)
        self._run = self._callback._open[uid]
        self._policy = Policy(self._run.ledger)
        # The callback misses the stop document if the RunEngine is halted or another subscriber raises.
        ending = {"exit_status": "abort", "reason": ""}
        try:
            try:
                yield from self._guard.start()
                stop = yield from self._scan(parent)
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
            self._setup.shutter.close_on_halt()
            raise
        finally:
            self._guard.end()
            self._callback._finish(uid, ending)
        return self._run.result()

    def _scan(self, parent: CURResult | None) -> MsgGenerator[Stop]:
        ledger, publisher = self._run.ledger, self._publisher
        measurer = Measurer(ledger, self._camera, snake=self._setup.snake)
        yield from self._camera.rig.close_shutter()
        if parent is not None:
            yield from self._inherit(parent)
        while True:
            if ledger.pending is None:
                if isinstance(answer := self._policy.ask(), Stop):
                    break
                self._camera.emitted = 0
                yield from publisher.log(len(ledger.steps), "request", answer.to_json())
            step = self._open_step()
            for energy in step.request.energies.tolist():
                yield from measurer.measure(energy)
                self._open_step()
            yield from self._camera.rig.close_shutter()
            yield from self._close(step)
            yield from publisher.report(self._policy.report())
            yield Msg("checkpoint")
        for warning in answer.warnings:
            logger.warning("%s", warning)
        yield from self._restore()
        yield from self._publish_model()
        detail = {"reason": answer.reason, "warnings": list(answer.warnings), "steps": len(ledger.steps)}
        yield from publisher.log(len(ledger.steps), "end", detail)
        yield from self._camera.rig.close_shutter()  # A suspender's post-plan may have opened it.
        return answer

    def _inherit(self, parent: CURResult) -> MsgGenerator[None]:
        """Emit the parent's steps as this run's first ones, so that it opens on its own."""
        earlier = {row["step"]: row for row in parent.history}
        for index, (step, closed) in enumerate(parent._ledger.readings()):
            self._camera.emitted = 0
            yield from self._publisher.log(index, "request", step.request.to_json())
            for piece in inherited(step):
                yield from self._publisher.log(index, "inherited", piece)
                self._camera.emitted += 1
            if closed:
                yield from self._close(step)
                if index == len(parent._ledger.steps) - 1:  # Under this run's metric and confidence.
                    yield from self._publisher.report(self._policy.report())
                elif index in earlier:
                    yield from self._publisher.report(report_from_row(earlier[index]))
            yield Msg("checkpoint")

    def _open_step(self) -> Step:
        step = self._run.ledger.pending
        if step is None or self._run.readings != self._camera.emitted:
            raise _unheard()
        return step

    def _close(self, step: Step) -> MsgGenerator[None]:
        self._open_step()
        detail = {"readings": self._run.readings, "exposures": step.exposures.tolist()}
        yield from self._publisher.log(len(self._run.ledger.steps), "closed", detail)
        if self._run.ledger.pending is not None:
            raise _unheard()

    def _restore(self) -> MsgGenerator[None]:
        if self._setup.pilot is not None:
            yield from self._setup.pilot.restore_velocity()

    def _publish_model(self) -> MsgGenerator[None]:
        yield from self._publisher.model(self._policy.model(), len(self._run.ledger.steps))

    def _salvage(self) -> MsgGenerator[None]:
        """Do what can still be done for a run that is ending early."""
        self._setup.shutter.forget()
        tasks = {
            "close the shutter": self._setup.shutter.set(False),
            "drop the open event": drop_bundle(),
            "restore the motor's velocity": self._restore(),
            "emit the model": self._publish_model(),
        }
        for task, plan in tasks.items():
            try:
                yield from plan
            except Exception:
                logger.exception("Could not %s.", task)


def _unheard() -> RuntimeError:
    return RuntimeError(
        "The callback has missed a document, probably because it raised an error that the RunEngine ignored. "
        "The scan cannot be steered without it."
    )
