"""The plan on plain ophyd devices, in the company that a beamline's profile gives it."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import IllegalMessageSequence, RunEngineInterrupted
from ophyd import Component, Device, PseudoPositioner, PseudoSingle, Signal, SoftPositioner
from ophyd.pseudopos import pseudo_position_argument, real_position_argument
from ophyd.sim import SynAxis, SynGauss, SynSignal

from bluesky_cur import load_result
from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.catalog.conftest import server  # noqa: F401
from tests.plan.scans import (
    ROOMY,
    TALL,
    TINY,
    Scan,
    assert_same,
    assert_unharmed,
    kept,
    simulated,
)

COUNTS = SimpleNamespace(cube=np.rint(20_000 * TINY.cube / TINY.cube.max()), energies=TINY.energies)


class Plain(Scan):
    """Motors that land a little off, bare signals for energy and shutter, and a detector that counts."""

    def __init__(self, kind=int):
        super().__init__(sample=TINY)
        self.energy, self.shutter = Signal(name="energy", value=7000), Signal(name="shutter", value=0)
        self.y, self.x = (SynAxis(name=name, readback_func=lambda to: to + 0.003) for name in "yx")
        self.det = SynSignal(lambda: kind(self.counts()), name="det")
        self.args = [[self.det], self.energy, list(TINY.energies), self.y, 0, 5, 6, self.x, 0, 3, 4]

    def counts(self):
        energy = np.abs(TINY.energies - self.energy.get()).argmin()
        return self.shutter.get() * COUNTS.cube[energy, round(self.y.position), round(self.x.position)]

    def plan(self, **options):
        return super().plan(**{**ROOMY, "shutter": self.shutter, **options})


def expected(**options):
    return simulated(COUNTS, **ROOMY, **options)


@pytest.mark.parametrize("kind", [np.uint16, lambda counts: np.array([counts], int)])
def test_bare_signals_and_integer_counts(kind):
    scan = Plain(kind)
    result = scan.run()
    assert_same(result, expected())
    assert_same(replay(scan.documents), result, exact=True)
    assert scan.shutter.get() == 0


def test_the_default_signal_is_neither_a_motor_nor_the_monitor():
    scan = Plain()
    scan.args[0] = [scan.x, Signal(name="i0", value=1, kind="hinted"), scan.det]
    assert_same(scan.run(signal={"monitor": "i0"}), expected())


class Monochromator(PseudoPositioner):
    energy = Component(PseudoSingle, limits=(4000, 20_000), egu="eV", kind="hinted")
    bragg = Component(SoftPositioner, init_pos=0.3)

    @pseudo_position_argument
    def forward(self, position):
        return self.RealPosition(np.arcsin(1977 / position.energy))

    @real_position_argument
    def inverse(self, position):
        return self.PseudoPosition(1977 / np.sin(position.bragg))


def test_a_whole_pseudo_positioner_as_the_energy():
    scan, mono = Plain(), Monochromator(name="mono")
    scan.energy, scan.args[1] = mono.energy.readback, mono
    result = scan.run()
    assert_same(result, expected())
    assert result.units["energy"] == "eV"
    scan.args[2] = TINY.energies / 1000
    with pytest.raises(ValueError, match="its limits are 4000 to 20000"):
        scan.run()


def test_the_gaussian_detector_of_ophyd():
    scan = Plain()
    scan.args[0] = [SynGauss("peak", scan.x, "x", center=1, Imax=10, sigma=2)]
    profile = 10 * np.exp(-((np.arange(4) + 0.003 - 1) ** 2) / 8)
    np.testing.assert_allclose(scan.run().cube, np.broadcast_to(profile, TINY.cube.shape), rtol=1e-3)


def test_a_detector_with_several_hinted_fields():
    scan = Plain()

    class Scaler(Device):
        i0 = Component(Signal, value=4, kind="hinted")
        it = Component(Signal, value=0, kind="hinted")
        mode = Component(Signal, value="OneShot")

        def trigger(self):
            return self.it.set(4 * int(scan.counts()))

    scan.args[0] = [Scaler(name="scaler")]
    with pytest.raises(ValueError, match=r"ambiguous.*scaler_i0.*scaler_it"):
        scan.run()
    assert not scan.objects("set")
    assert_same(scan.run(signal={"monitor": "scaler_i0"}), expected())


def test_a_facilitys_writer_with_baselines_and_monitors(server):  # noqa: F811
    from bluesky_tiled_plugins import TiledWriter
    from tiled.client import from_uri

    scan, client = Plain(), from_uri(server.url, api_key=server.key)
    scan.energy.put(7000.0)
    scan.RE.preprocessors.append(
        bpp.SupplementalData(baseline=[scan.energy, scan.y, scan.det], monitors=[scan.shutter, scan.det])
    )
    scan.RE.subscribe(TiledWriter(client))
    result = scan.run()
    assert_same(result, expected())
    assert len(scan.stream("baseline")) == 2
    assert_same(load_result(client[result.uid]), result, exact=True)


@pytest.mark.parametrize("wrapper", ["staged", "keyed"])
def test_nested_in_another_plan_and_run_twice(wrapper):
    scan = Plain()

    def twice():
        first = yield from scan.plan()
        yield from bps.mv(scan.x, 2)
        second = yield from scan.plan(threshold=2 * first.upper, seed=2)
        results.extend([first, second])

    def inside_a_run():
        yield from bps.open_run()
        yield from bpp.set_run_key_wrapper(twice(), "map")
        yield from bps.close_run()

    results = []
    plans = {
        "staged": lambda: bpp.stage_wrapper(twice(), [scan.det]),
        "keyed": inside_a_run,
    }
    scan.RE(plans[wrapper]())
    assert_same(results[0], expected())
    assert_same(results[1], expected(threshold=2 * results[0].upper, seed=2))
    assert results[0].uid != results[1].uid == scan.callback.result.uid


def test_a_deferred_pause_from_another_thread():
    scan = Plain()
    asker = ThreadPoolExecutor(1)
    scan.on_message = lambda msg: len(scan.messages) == 300 and asker.submit(scan.RE.request_pause, True)
    with asker, pytest.raises(RunEngineInterrupted):
        scan.run()
    assert scan.shutter.get() == 0
    result = scan.RE.resume().plan_result
    assert_unharmed(result, expected(), COUNTS)
    assert result.retakes == 0


@pytest.mark.parametrize("mode", ["step", "array"])
@pytest.mark.slow
def test_a_suspender_whose_plans_take_readings_may_land_at_any_message(mode):
    scan, rng, suspensions = Scan(mode, sample=TALL), np.random.default_rng(0), []
    ring = Signal(name="ring", value=400.0)

    def note():
        yield from bps.checkpoint()
        yield from bps.trigger_and_read([ring], name="ring")

    def realign():
        yield from bps.rd(ring)
        yield from bps.mv(scan.bl.shutter, "Open", scan.bl.stage.x, 1)
        busy.clear()

    def suspend(msg):
        if not busy and scan.bl.exposure_count and msg.command != "close_run" and rng.random() < 0.05:
            busy.append(msg)
            suspensions.append(msg.command)
            scan.RE.request_suspend(lambda: asyncio.sleep(0), pre_plan=note, post_plan=realign)
        if msg.command == "close_run":
            scan.on_message = lambda msg: None

    busy, scan.on_message = [], suspend
    result = scan.run(**ROOMY, shutter=scan.bl.shutter)
    assert {"create", "read", "save"} <= set(suspensions)
    assert_unharmed(result, simulated(TALL, **ROOMY), TALL)
    assert_same(replay(scan.documents), result, exact=True)
    assert scan.bl.energy_moves_in_beam == 0


def test_with_a_file_writing_detector_such_a_suspender_can_fail_the_run_but_loses_nothing(tmp_path):
    scan = Scan("async file", tmp_path, sample=TINY)

    def suspend(msg):
        if msg.command == "create" and scan.bl.exposure_count == 30:
            scan.on_message = lambda msg: None
            scan.RE.request_suspend(lambda: asyncio.sleep(0), pre_plan=bps.checkpoint)

    scan.on_message = suspend
    with pytest.raises(IllegalMessageSequence):
        scan.run(**ROOMY)
    failed = replay(scan.documents)
    assert (failed.stop_reason, kept(failed)) == ("failed", 29)
    assert_unharmed(scan.run(**ROOMY, resume_from=failed), simulated(TINY, **ROOMY), TINY)


def test_a_scan_is_carried_on_twice_and_then_tightened():
    sample = phantom((30, 14, 12), species=6, counts=1e10)
    options, parent, exposures = {"unit": "line", "threshold": 0.2}, None, 0
    for _ in range(2):
        scan = Scan("array", sample=sample)
        scan.run_until_pause(
            lambda msg, bl=scan.bl: bl.exposure_count > 400 and msg.command == "checkpoint",
            **options,
            resume_from=parent,
        )
        scan.RE.stop()
        parent, exposures = replay(scan.documents), exposures + scan.bl.exposure_count
    scan = Scan("array", sample=sample)
    result = scan.run(**options, resume_from=parent)
    assert_unharmed(result, simulated(sample, **options), sample)
    for _ in range(2):
        exposures += scan.bl.exposure_count
        assert exposures == round(result.fraction * sample.cube.size)
        scan, tighter = Scan("array", sample=sample), 0.7 * result.upper
        result = scan.run(unit="line", threshold=tighter, resume_from=result)
        assert result.stop_reason == "threshold"
        assert np.linalg.norm(result.cube - sample.cube) < tighter * np.linalg.norm(sample.cube)
        assert [row["step"] for row in result.history] == list(range(len(result.history)))
