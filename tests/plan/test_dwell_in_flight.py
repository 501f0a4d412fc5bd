"""A free dwell through `prepare`: on flyers, and on ophyd-async's own Motor, Pilatus and PandA."""

from contextlib import suppress

import numpy as np
import pytest
from bluesky.suspenders import SuspendFloor
from bluesky.utils import RunEngineInterrupted
from ophyd_async.core import set_mock_value

from bluesky_cur import Fly, simulate
from bluesky_cur._plan.exposure import _dwell_trial
from sim_devices import PhotonSource
from tests.plan.counting import CLEAN, COUNTING, DWELL, FREE, PHOTONS, SAMPLE, Counting, assert_sound, counted
from tests.plan.hardware import COUNTS, Hardware
from tests.plan.scans import Scan, assert_same
from tests.plan.test_flying import OneWay

LINES = FREE | {"unit": "line", "threshold": 0.15}
#: Enough for an image or two.
BRIEF = LINES | {"max_fraction": 0.05}
READOUT = 0.00095


@pytest.fixture
def hardware(tmp_path):
    return Hardware(tmp_path, sample=CLEAN, **COUNTING)


def gated(scan, gate="pcomp", trigger="external_level"):
    return Fly(scan.x, getattr(scan, gate), scan.camera, scan.panda, trigger=trigger, counts=COUNTS)


def assert_put_back(scan):
    driver = scan.camera.driver
    found = [scan.value(each) for each in (driver.acquire_time, driver.acquire_period, scan.x.velocity)]
    assert found == [0.09, 0.1, 50]


@pytest.mark.parametrize(("mode", "unit"), [("array", "line"), ("pages", "pixel"), ("async fly", "line")])
def test_a_flight_takes_the_readings_that_simulate_does(mode, unit, tmp_path, monkeypatch):
    monkeypatch.setattr(_dwell_trial, "_TRIES", 0)  # Its readings would use up the seed's photons.
    scan, options = Scan(mode, tmp_path, sample=CLEAN, **COUNTING), LINES | {"unit": unit}
    if mode == "async fly":
        scan.fly = Fly(scan.bl.stage.x, scan.bl.file_det)
    result = scan.run(**options, count_time=scan.bl.count_time if unit == "pixel" else None)
    assert_sound(scan, result, scan.bl.dose)
    assert_same(result, simulate(PhotonSource(SAMPLE, photons=PHOTONS, seed=5), SAMPLE.energies, **options))
    assert len({row["cur_dwell"] for row in scan.stream("cur_values") + scan.stream("cur_points")}) > 1


def test_an_ophyd_async_detector_is_stepped_at_the_dwell(hardware):
    result = hardware.run(**FREE, signal="camera")
    assert_sound(hardware, result, hardware.bl.dose)
    assert_same(result, counted().result)
    assert not hardware.objects("configure")
    assert_put_back(hardware)


@pytest.mark.parametrize(("gate", "trigger"), [("pcomp", "external_level"), ("seq", "external_edge")])
def test_a_pandas_gates_are_the_dwell(gate, trigger, hardware):
    result = hardware.run(**LINES, signal="diode", snake=True, fly=gated(hardware, gate, trigger))
    assert_sound(hardware, result, hardware.bl.dose)
    dwells = [row["cur_dwell"] for row in hardware.stream("cur_values")]
    assert set(np.round(dwells, 9)) == set(np.round(list(hardware.gates), 9)) and len(set(dwells)) > 1
    assert hardware.gap >= READOUT - 1e-12
    assert_put_back(hardware)


def test_few_counts_to_a_pixel_slow_the_stage_and_leave_the_dwell_whole(hardware):
    hardware.counts = counts = (-0.25, 7.0)
    flyers = hardware.x, hardware.pcomp, hardware.camera, hardware.panda
    result = hardware.run(**BRIEF, signal="diode", fly=Fly(*flyers, trigger="external_level", counts=counts))
    dwells = {round(row["cur_dwell"], 9) for row in hardware.stream("cur_values")}
    assert dwells == {round(gate, 9) for gate in hardware.gates}
    assert result.fraction == pytest.approx(hardware.bl.dose.mean())


@pytest.mark.parametrize("ending", ["resume", "stop", "abort"])
def test_a_pause_in_flight_keeps_the_dwell_and_an_ending_puts_all_back(ending, hardware):
    def due(msg):
        return msg.command == "collect" and hardware.bl.exposure_count > 6

    hardware.run_until_pause(due, **BRIEF, signal="diode", fly=gated(hardware))
    set_mock_value(hardware.x.velocity, 3)
    set_mock_value(hardware.camera.driver.acquire_time, 0.5)
    getattr(hardware.RE, ending)()
    assert hardware.callback.result.retakes or ending != "resume"
    np.testing.assert_allclose(hardware.callback.result.dose, hardware.bl.dose, rtol=1e-6)
    assert_put_back(hardware)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["step", "array", "async fly"])
def test_pauses_anywhere_leave_the_dose_and_the_dwells_right(mode, tmp_path):
    scan, rng, pauses = Scan(mode, tmp_path, sample=CLEAN, **COUNTING), np.random.default_rng(7), 0
    if mode == "async fly":
        scan.fly = Fly(scan.bl.stage.x, scan.bl.file_det)
    scan.on_message = lambda msg: rng.random() < 0.02 and scan.pause(int(rng.integers(6)))
    with suppress(RunEngineInterrupted):
        scan.run(**FREE | {"max_dose": 5, "count_time": scan.bl.count_time, "fast_shutter": scan.bl.shutter})
    while scan.RE.state == "paused":
        pauses += 1
        scan.bl.count_time.put(0.5)
        with suppress(RunEngineInterrupted):
            scan.RE.resume()
    result = scan.callback.result
    assert pauses > 40 and result.stop_reason == "threshold"
    assert np.linalg.norm(result.cube - CLEAN.cube) < result.threshold * np.linalg.norm(CLEAN.cube)
    # An exposure that a pause cut off behind the closed shutter is counted all the same.
    assert (result.dose >= scan.bl.dose - 1e-9).all()


def test_a_suspension_keeps_the_dwell_of_a_prepared_detector(tmp_path):
    scan = Scan("async file", tmp_path, sample=CLEAN, **COUNTING, dumps=[5], dump_time=0.05)
    scan.RE.install_suspender(SuspendFloor(scan.bl.ring_current, 100))
    signal = {"key": "file_det", "monitor": "file_det_monitor", "monitor_follows_dwell": True}
    result = scan.run(**BRIEF, signal=signal)
    assert result.retakes and not result.excluded.any()
    lit = [row for row in scan.stream("cur_values") if row["cur_role"] != "discarded"]
    assert sum(row["cur_dwell"] for row in lit) <= scan.bl._replay.dose.sum() * DWELL["full"] * (1 + 1e-9)
    # The exposures that had no beam count too, since the plan cannot know how much they had.
    assert result.fraction * CLEAN.cube.size == pytest.approx(scan.bl._replay.exposed)


def test_the_motors_speeds_narrow_the_range_and_the_readout_enters_the_costs(hardware, caplog):
    hardware.vbas = 1 / 0.02
    set_mock_value(hardware.x.max_velocity, 1 / 0.002)
    fly = Fly(hardware.camera, hardware.x)
    result = hardware.run(**BRIEF, signal="camera", fly=fly, costs={"energy_move": 1})
    dwell = result.settings["dwell"]
    assert [dwell["min"], dwell["max"]] == pytest.approx([0.002 - READOUT, 0.02 - READOUT], rel=0.01)
    assert "narrowed" in caplog.text and "the stage's speed" in caplog.text
    assert result.settings["costs"]["dead_time"] == READOUT
    np.testing.assert_allclose(result.dose, hardware.bl.dose, rtol=1e-6)


def test_a_range_that_cannot_be_flown_is_refused_before_anything_moves(hardware):
    hardware.vbas = 40
    with pytest.raises(ValueError, match=r"No dwell from .* VBAS"):
        slow = {"dwell": DWELL | {"min": 0.03}, "max_fraction": 1}
        hardware.run(**BRIEF | slow, signal="camera", fly=Fly(hardware.camera, hardware.x))
    assert not hardware.documents and hardware.x not in hardware.objects("set")
    assert_put_back(hardware)


def test_a_flyer_that_cannot_be_told_the_dwell_is_refused():
    scan = Counting("events")
    with pytest.raises(ValueError, match=r"one_way has no prepare.*count_time"):
        scan.run(fly=OneWay(scan.fly, 5))
    with pytest.raises(ValueError, match="Leave dwell out of fly"):
        scan.run(fly=Fly(scan.fly, dwell=0.5))
