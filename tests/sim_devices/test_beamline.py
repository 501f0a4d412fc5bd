import threading

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky.suspenders import SuspendFloor
from bluesky.utils import FailedStatus
from ophyd.utils import LimitError

from sim_devices import SimBeamline, phantom
from tests.sim_devices.helpers import CUBE, ENERGIES, X, Y, column, raster


def beamline(**options):
    return SimBeamline(CUBE, ENERGIES, y=Y, x=X, **options)


def measure(bl, energy=ENERGIES[1], y=Y[1], x=X[1]):
    for motor, position in ((bl.mono.energy, energy), (bl.stage.y, y), (bl.stage.x, x)):
        motor.move(position)
    bl.det.trigger().wait()
    return bl.det.read()["det"]["value"]


def test_a_raster_gives_the_cube_with_one_exposure_of_each_entry(run):
    bl = SimBeamline(CUBE, ENERGIES[::-1], y=[0.7, 0.4, 0.1], x=1e3 + X / 3)
    documents = run(raster(bl, [bl.monitor, bl.det, bl.mca]))
    assert np.array_equal(column(documents, "det"), CUBE.ravel())
    assert np.all(column(documents, "monitor") == 1)
    assert np.all(bl.exposures == 1)
    spectra = column(documents, "mca")
    assert np.allclose(spectra[:, :, slice(*bl.mca.window)].sum(axis=(1, 2)), CUBE.ravel())
    assert np.all(spectra.sum(axis=(1, 2)) > CUBE.ravel() + 1)
    descriptor = next(doc for name, doc in documents if name == "descriptor")
    assert descriptor["data_keys"]["mono_energy"]["units"] == "eV"
    assert descriptor["hints"]["det"] == {"fields": ["det"]}


def test_an_ideal_beamline_starts_no_thread(monkeypatch):
    monkeypatch.delattr(threading.Thread, "start")
    bl = beamline()
    assert bl.shutter.set("Open").done
    assert measure(bl) == CUBE[1, 1, 1]


def test_positions_off_the_grid():
    bl = beamline()
    assert measure(bl, energy=ENERGIES[2] - 5) == CUBE[2, 1, 1]
    assert measure(bl, x=0.75 * X[1] + 0.25 * X[2]) == pytest.approx(CUBE[1, 1, 1:3] @ [0.75, 0.25])
    assert measure(bl, y=Y[:2].mean(), x=X[:2].mean()) == pytest.approx(CUBE[1, :2, :2].mean())
    assert measure(bl, x=X[-1] + 1) == CUBE[1, 1, -1]
    with pytest.raises(LimitError):
        bl.stage.x.set(1e6)


def test_a_reading_follows_the_actual_position_not_the_setpoint():
    bl = beamline(move_time=60)
    status = bl.stage.x.set(X[2])
    bl.det.trigger()
    assert bl.det.read()["det"]["value"] == CUBE[0, 0, 0]
    bl.stage.x.stop()
    assert (status.done, status.success, bl.stage.x.position) == (True, False, X[0])
    assert measure(beamline(move_time=0.01, energy_move_time=0.01, dwell=0.01)) == CUBE[1, 1, 1]


def test_the_monitor_normalises_a_flickering_transmission_scan(run):
    bl = beamline(i0=[900, 1000, 1100], flicker=0.1)
    documents = run(raster(bl, [bl.det, bl.monitor]))
    monitor = column(documents, "monitor")
    assert np.allclose(-np.log(column(documents, "det") / monitor), CUBE.ravel())
    assert np.std(monitor / np.repeat([900, 1000, 1100], 12)) == pytest.approx(0.1, rel=0.4)


def test_the_shutter_blocks_the_beam_and_tells_on_energy_moves():
    bl = beamline()
    bl.shutter.set("Close")
    assert (measure(bl), bl.monitor.read()["monitor"]["value"], bl.energy_moves_in_beam) == (0, 0, 0)
    bl.shutter.set("Open")
    assert (measure(bl), bl.energy_moves_in_beam) == (CUBE[1, 1, 1], 1)
    assert bl.shutter_log == ["Close", "Open"]
    with pytest.raises(ValueError, match="Open"):
        bl.shutter.set(1)


def test_a_dump_zeroes_the_readings():
    bl = beamline(dumps=[2], dump_time=60)
    assert [measure(bl) for _ in range(4)] == [CUBE[1, 1, 1]] * 2 + [0, 0]
    assert bl.ring_current.get() == bl.monitor.read()["monitor"]["value"] == 0


def test_a_suspender_rides_out_a_dump(run, engine):
    bl = beamline(dumps=[7], dump_time=0.5)
    engine.install_suspender(SuspendFloor(bl.ring_current, 100))
    documents = run(raster(bl, [bl.det]))
    values = {doc["seq_num"]: doc["data"]["det"] for name, doc in documents if name == "event"}
    assert list(values.values()) == list(CUBE.ravel())
    assert bl.exposure_count > CUBE.size


def test_drift_damage_and_shift():
    drifting = beamline(drift=(0, 0.5))
    assert [measure(drifting, x=X[2]) for _ in range(5)][::2] == list(CUBE[1, 1, 2::-1])
    fading = beamline(damage=0.1)
    assert [measure(fading) for _ in range(3)] == pytest.approx(CUBE[1, 1, 1] * np.exp([0, -0.1, -0.2]))
    assert measure(fading, x=X[2]) == CUBE[1, 1, 2]
    shifted = beamline(shift=[(0, 0), (0.13, -0.31), (0, 0)])
    assert measure(shifted, y=Y[1] + 0.13, x=X[1] - 0.31) == CUBE[1, 1, 1] != measure(shifted)


def test_noise_and_bad_readings_are_seeded():
    first, second = (beamline(noise=0.05, nan_rate=0.2, dead_pixels=[(2, 3)], seed=3) for _ in range(2))
    values = np.array([measure(first) for _ in range(200)])
    assert np.array_equal(values[:20], [measure(second) for _ in range(20)], equal_nan=True)
    assert np.isnan(values).mean() == pytest.approx(0.2, abs=0.08)
    assert np.nanstd(values / CUBE[1, 1, 1]) == pytest.approx(0.05, rel=0.2)
    assert np.isnan([measure(first, y=Y[2], x=X[3]) for _ in range(10)]).all()


def test_a_failing_move_fails_the_plan_once(run):
    bl = beamline(failing_move=2)
    run(bps.mv(bl.stage.x, X[1]))
    with pytest.raises(FailedStatus):
        run(bps.mv(bl.stage.x, X[2]))
    assert bl.stage.x.position == X[1]
    assert measure(bl, x=X[2]) == CUBE[1, 1, 2]


def test_a_lazy_cube_is_replayed():
    sample = phantom(CUBE.shape, edge=0.5, lazy=True)
    bl = SimBeamline(sample.cube, ENERGIES, y=Y, x=X)
    assert (measure(bl), bl.exposure_count) == (CUBE[1, 1, 1], 1)


@pytest.mark.parametrize(
    "options",
    [
        {"cube": CUBE[0]},
        {"energies": [1, 2]},
        {"x": [0, 1, np.nan, 3]},
        {"y": [1, 1, 1]},
        {"i0": [1]},
        {"shift": [0, 1]},
        {"dead_pixels": [(3, 0)]},
        {"nan_rate": 400},
        {"drift": 2},
        {"dwell": -1},
    ],
    ids=lambda options: next(iter(options)),
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=rf"\b{next(iter(options))[:4]}"):
        SimBeamline(**{"cube": CUBE, "energies": ENERGIES, **options})
