"""Running the plan on simulated beamlines."""

import asyncio
from contextlib import suppress

import numpy as np
from bluesky import RunEngine
from bluesky.utils import DuringTask, RunEngineInterrupted
from event_model import unpack_event_page

from bluesky_cur import CURCallback, Fly, adaptive_cur_scan, simulate
from bluesky_cur._plan._exposure import Exposer
from sim_devices import AsyncSimBeamline, SimBeamline, phantom

SAMPLE = phantom((12, 7, 8), species=2, seed=3)
TINY = phantom((10, 6, 4), species=2, seed=3)
SETTINGS = {"threshold": 0.05, "seed": 1, "max_fraction": 1.0}
CLASSIC_FLIGHTS = ["events", "pages", "array", "file"]
_LOOP = asyncio.new_event_loop()


def simulated(sample=SAMPLE, **options):
    return simulate(sample.cube, sample.energies, **SETTINGS | options)


class Scan:
    """A beamline, a RunEngine, and the documents and messages that passed."""

    def __init__(self, mode="step", directory=None, *, sample=SAMPLE, **conditions):
        self.RE = RunEngine(
            loop=_LOOP, call_returns_result=True, context_managers=[], during_task=DuringTask()
        )
        self.documents, self.messages, self.fly = [], [], None
        self.RE.subscribe(lambda name, doc: self.documents.append((name, doc)))
        self.RE.msg_hook = self._hear
        self.callback = CURCallback()
        self.on_message = lambda msg: None
        if mode.startswith("async"):
            bl = AsyncSimBeamline(sample.cube, sample.energies, directory=directory, **conditions)
        else:
            bl = SimBeamline(sample.cube, sample.energies, **conditions)
        self.bl, self.args = bl, list(bl.scan_args)
        if mode in CLASSIC_FLIGHTS:
            self.fly = bl.flyer(mode, directory=directory)
        if mode in ("async file", "async fly"):
            self.args[0] = [bl.file_det]
        if mode == "async fly":
            self.fly = Fly(bl.stage.x, bl.file_det, dwell=0.001)

    def plan(self, **options):
        return adaptive_cur_scan(
            *self.args, **{**SETTINGS, "fly": self.fly, "callback": self.callback, **options}
        )

    def run(self, **options):
        with np.printoptions(threshold=1, edgeitems=1):  # Validating an event prints its arrays.
            return self.RE(self.plan(**options)).plan_result

    def run_until_pause(self, when, **options):
        """Start the scan, and pause at the first message for which `when` is true."""

        def pause_once(msg):
            if when(msg):
                self.on_message = lambda msg: None
                self.pause()

        self.on_message = pause_once
        with suppress(RunEngineInterrupted):
            self.run(**options)
        assert self.RE.state == "paused"

    def pause(self, turns=0):
        """Pause at once, `turns` turns of the event loop from now: before, inside or after a message."""

        async def later():
            for _ in range(turns):
                await asyncio.sleep(0)
            if self.RE.state == "running":
                await self.RE._request_pause_coro()

        self._pausing = self.RE.loop.create_task(later())

    def stream(self, name):
        """The data of each event in a stream."""
        uids = {doc["uid"] for kind, doc in self.documents if kind == "descriptor" and doc["name"] == name}
        rows = []
        for kind, doc in self.documents:
            if kind in ("event", "event_page") and doc["descriptor"] in uids:
                rows += [event["data"] for event in ([doc] if kind == "event" else unpack_event_page(doc))]
        return rows

    def document(self, name):
        return next(doc for kind, doc in reversed(self.documents) if kind == name)

    def objects(self, command):
        return [msg.obj for msg in self.messages if msg.command == command]

    def _hear(self, msg):
        self.messages.append(msg)
        self.on_message(msg)


def assert_same(result, expected, *, exact=False):
    """The same entries were measured, and gave the same cube and the same figures."""
    assert result.stop_reason == expected.stop_reason
    np.testing.assert_array_equal(result.measured, expected.measured)
    np.testing.assert_allclose(result.cube, expected.cube, rtol=0, atol=0 if exact else 1e-8)
    figures = [[[row["estimate"], row["upper"]] for row in each.history] for each in (result, expected)]
    np.testing.assert_allclose(*figures, rtol=0 if exact else 1e-6, atol=0 if exact else 1e-10)


def assert_same_but_for_a_wider_check(result, expected):
    """A check that follows a break also reads places all over the field. No other step may differ."""
    assert result.stop_reason == expected.stop_reason
    steps = [each._record.ledger.steps for each in (result, expected)]
    kinds = [step.request.kind for step in steps[0]]
    assert kinds == [step.request.kind for step in steps[1]]
    for kind, ours, theirs in zip(kinds, *steps, strict=True):
        for energy, block in theirs.blocks.items():
            np.testing.assert_allclose(ours.blocks[energy].at(block.pixels, slice(None)), block.values)
        if kind != "repeat":
            exposures = [{k: block.exposures for k, block in step.blocks.items()} for step in (ours, theirs)]
            assert exposures[0] == exposures[1]
    unchecked = kinds.index("repeat")
    figures = [[[row["estimate"], row["upper"]] for row in each.history] for each in (result, expected)]
    np.testing.assert_allclose(figures[0][:unchecked], figures[1][:unchecked], rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(result.fraction, result.dose.mean())


def assert_unstaged(scan):
    assert scan.objects("stage")
    assert set(scan.objects("stage")) <= set(scan.objects("unstage"))


def take_shots(scan, monkeypatch, script, **options):
    """Run the plan `script(exposer)` in the place of the scan's first shot, and return what it returns."""

    class Finished(Exception):
        pass

    def instead(self, *args, **kwargs):
        patch.undo()
        patch.setattr(CURCallback, "__call__", lambda *args: None)  # These shots answer no request.
        raise Finished((yield from script(self)))

    with monkeypatch.context() as patch:
        patch.setattr(Exposer, "take", instead)
        try:
            scan.run(**options)
        except Finished as end:
            return end.args[0]
    raise AssertionError("The scan took no shot.")
