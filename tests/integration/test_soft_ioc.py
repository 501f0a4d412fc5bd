"""The last member of the device matrix in tests/plan/test_devices.py."""

import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from ophyd import EpicsMotor

from bluesky_cur._files import read_cube
from sim_devices import phantom, soft_ioc
from tests.plan.counting import CLEAN, COUNTING, DWELL, FREE, assert_sound
from tests.plan.scans import Scan, assert_same, simulated


def test_epics_devices_give_the_same_cube(real_file):
    whole = read_cube(real_file("DS4.hdf5"))
    crop = SimpleNamespace(cube=whole.values[::13, 14:22, 12:21], energies=whole.energies[::13])
    scan = Scan(sample=crop)
    with soft_ioc(crop.cube, crop.energies) as bl:
        scan.args = bl.scan_args
        result = scan.run(threshold=0.03, snake=True, shutter=bl.shutter)
        assert bl.exposures.mean() == pytest.approx(result.fraction)
        assert bl.shutter.get() == "Close"
    assert result.stop_reason == "threshold"
    assert result.fraction < 1
    assert result.units["energy"] == "eV"
    assert_same(result, simulated(crop, threshold=0.03))


@pytest.fixture(scope="module")
def counting():
    with soft_ioc(CLEAN.cube, CLEAN.energies, **COUNTING) as bl:
        yield bl


def scanning(bl, detector):
    scan = Scan(sample=CLEAN)
    scan.args = [[detector], *bl.scan_args[1:]]
    return scan


def test_a_classic_camera_without_swmr_is_refused_before_anything_moves(counting):
    scan = scanning(counting, counting.camera)
    counting.camera.hdf5.swmr_mode.put("Off", wait=True)
    with pytest.raises(ValueError, match="swmr_mode to 'On'"):
        scan.run(signal={"key": "camera_image"})
    assert not scan.documents and not scan.objects("stage")


@pytest.mark.slow
def test_a_classic_camera_counts_for_the_dwell_that_it_reads_back(counting, caplog):
    camera, before = counting.camera, counting.dose
    camera.hdf5.swmr_mode.put("On", wait=True)
    assert "camera_image" not in camera.describe()
    scan, dwell = scanning(counting, camera), DWELL | {"min": 1e-5}
    options = FREE | {"dwell": dwell, "threshold": 0.15, "count_time": camera.cam.acquire_time}
    result = scan.run(**options, signal={"key": "camera_image"})
    assert_sound(scan, result, counting.dose - before)
    assert result.settings["dwell"]["min"] == pytest.approx(2e-4) and "narrowed" in caplog.text
    steps = np.array([row["cur_dwell"] for row in scan.stream("primary")]) / 1e-5
    np.testing.assert_allclose(steps, steps.round())
    assert [camera.cam.acquire_time.get(), camera.cam.acquire_period.get()] == pytest.approx([0.01, 0.012])


def test_a_scaler_counts_for_its_preset_time(counting):
    scaler, before = counting.scaler, counting.dose
    scan = scanning(counting, scaler)
    signal = {"key": "scaler_det", "monitor": "scaler_monitor", "monitor_follows_dwell": True}
    result = scan.run(**FREE | {"threshold": 0.15}, signal=signal, count_time=scaler.preset_time)
    assert_sound(scan, result, counting.dose - before)
    rows = scan.stream("primary")
    assert [row["cur_dwell"] for row in rows] == pytest.approx([row["scaler_clock"] / 1e7 for row in rows])
    assert scaler.preset_time.get() == 0.01


@pytest.mark.slow
def test_a_move_waits_until_ophyd_has_tidied_up_after_the_last(monkeypatch):
    """The thread that ends a move stalls, as on a busy computer, before it forgets that move's status."""
    reset, stalls = EpicsMotor._reset_sub, iter(range(12))

    def late(motor, kind):
        if not threading.current_thread().name.startswith("bluesky") and next(stalls, None) is not None:
            time.sleep(0.1)
        reset(motor, kind)

    monkeypatch.setattr(EpicsMotor, "_reset_sub", late)
    sample = phantom((6, 6, 6), species=1)
    scan = Scan(sample=sample)
    with soft_ioc(sample.cube, sample.energies) as bl:
        scan.args = bl.scan_args
        result = scan.run(threshold=0.1)
        assert bl.exposures.mean() == pytest.approx(result.fraction)
