"""A smoke test that needs no extra: `.ci/environment bare` runs it on the lowest versions allowed."""

from contextlib import suppress

import h5py
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky.utils import RunEngineInterrupted

from bluesky_cur import CURCallback, LiveProgress, adaptive_cur_scan, simulate
from sim_devices import SimBeamline, phantom
from tests.catalog.scans import SAMPLE, THRESHOLD, assert_good, assert_same, beamline, scan


@pytest.mark.parametrize("flyer", [None, "events", "pages", "array", "file"])
def test_a_scan_meets_its_threshold_and_is_rebuilt_from_its_documents(flyer, tmp_path):
    bl, follower = beamline(), CURCallback()
    options = {"unit": "line", "fly": bl.flyer(flyer, directory=tmp_path)} if flyer else {}
    keys = []
    result = scan(
        bl,
        lambda name, doc: keys.append(set(doc.get("data_keys", ()))),
        follower,
        LiveProgress(),
        shutter=bl.shutter,
        **options,
    )
    assert_good(result)
    assert_same(follower.result, result)
    exposures = [each for each in keys if "cur_role" in each]
    assert exposures and all({"mono_energy", "stage_y"} <= each for each in exposures)


def test_a_paused_scan_with_a_monitor_resumes():
    bl, callback = SimBeamline(SAMPLE.cube, SAMPLE.energies, i0=[1e3] * 12, flicker=0.05), CURCallback()
    engine = RunEngine(context_managers=[])

    def pause(energy):
        if not paused:
            paused.append(energy)
            yield from bps.pause()

    paused, signal = [], {"key": "det", "monitor": "monitor", "optical_density": True}
    options = {"threshold": THRESHOLD, "max_fraction": 1.0, "seed": 0, "signal": signal, "per_energy": pause}
    with suppress(RunEngineInterrupted):
        engine(adaptive_cur_scan([bl.det, bl.monitor], *bl.scan_args[1:], callback=callback, **options))
    assert engine.state == "paused"
    engine.resume()
    assert_good(callback.result)


def test_a_simulation_is_exported(tmp_path):
    sample = phantom((30, 20, 20), species=3)
    result = simulate(sample.cube, sample.energies, threshold=THRESHOLD, seed=0)
    assert_good(result, sample)
    assert np.isfinite(result.uncertainty).all()
    with h5py.File(result.export(tmp_path / "cube.hdf5")) as file:
        np.testing.assert_array_equal(file["exchange/data"][()].T, result.cube)
