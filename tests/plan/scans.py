"""Running the plan on simulated beamlines."""

import asyncio
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from bluesky.utils import DuringTask, RunEngineInterrupted
from event_model import unpack_event_page

from bluesky_cur import CURCallback, Fly, adaptive_cur_scan, simulate
from bluesky_cur._plan.exposure._exposure import Exposer
from sim_devices import AsyncSimBeamline, SimBeamline, phantom

SAMPLE = phantom((12, 7, 8), species=2, seed=3)
TINY = phantom((10, 6, 4), species=2, seed=3)
#: Its panel is a small part of it, which leaves room for many retakes.
TALL = phantom((20, 20, 4), species=2, seed=3)
SETTINGS = {"threshold": 0.05, "seed": 1, "max_fraction": 1.0}
#: Retakes count in the dose, so a tiny scan that has some needs room for them.
ROOMY = {"unit": "line", "max_dose": 5}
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
        if options.get("dwell") or options.get("max_dose"):  # The simulators are lit only while they count.
            options = {"fast_shutter": True, **options}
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


def assert_unharmed(result, expected, sample):
    """A mishap spoilt no reading, left no gap, and had nothing measured twice but in a retake.

    Retakes use up dose, and a pause has a term in the bound. So the steps after the mishap may differ.
    """
    assert result.stop_reason == expected.stop_reason
    np.testing.assert_array_equal(result.excluded, expected.excluded)
    ledger, truth = result._record.ledger, sample.cube.reshape(len(sample.cube), -1)
    for block in ledger.blocks():
        assert (block.read | ledger.excluded[block.pixels]).all()
        assert block.exposures <= sum(each.pixels.size for each in block.passes) + len(block.looks)
        for each in block.passes:
            np.testing.assert_allclose(
                each.values[0, each.read], truth[each.energy, each.pixels[each.read]], 1e-6
            )
    assert ledger.steps[0].request.to_json() == expected._record.ledger.steps[0].request.to_json()
    assert [row["step"] for row in result.history] == list(range(len(ledger.steps)))
    if not (result.retakes or ledger.breaks):
        assert_same(result, expected)


def readings(result):
    """What was read, (energy, y, x), with NaN elsewhere. The cube itself is a fit."""
    images = [result._record.readings(energy, result._signal) for energy in range(result.shape[0])]
    return np.reshape(images, result.shape)


def assert_read(result, cube, rtol=1e-10):
    """Each reading is the cube's entry."""
    np.testing.assert_allclose(readings(result)[result.measured], cube[result.measured], rtol=rtol)


def kept(result):
    """How many exposures gave a value that the result has."""
    return sum(block.kept for block in result._record.ledger.blocks())


@cache
def _manual():
    page = (Path(__file__).parents[2] / "docs" / "documents.md").read_text()
    (recipe,) = (each for each in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "def stored" in each)
    exec(recipe, names := {})
    return names


def rebuilt(scan, signal=0):
    """A signal's cube from the documents, by the manual's own code."""
    model = _manual()["stored"](scan.stream("cur_model"))
    return _manual()["cube_of"](model["signals"][signal], scan.document("start")["shape"])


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
