"""A small scan that the tests share."""

import numpy as np
from bluesky import RunEngine

from bluesky_cur import adaptive_cur_scan
from sim_devices import SimBeamline, phantom

SAMPLE = phantom((12, 12, 4), species=2, counts=1e6)
THRESHOLD = 0.05


def beamline(**options):
    return SimBeamline(SAMPLE.cube, SAMPLE.energies, **options)


def scan(bl, *callbacks, **options):
    """Run the plan, in any thread, and return its result."""
    engine = RunEngine(call_returns_result=True, context_managers=[])
    settings = {"threshold": THRESHOLD, "max_fraction": 1.0, "seed": 0, **options}
    return engine(adaptive_cur_scan(*bl.scan_args, **settings), list(callbacks)).plan_result


def flown(bl):
    """The options for whole lines in one event each, which is the quickest way to scan."""
    return {"unit": "line", "fly": bl.flyer("array")}


def assert_same(loaded, result):
    assert loaded.cube.tobytes() == result.cube.tobytes()
    np.testing.assert_array_equal(loaded.measured, result.measured)
    np.testing.assert_equal(loaded.history, result.history)
    for name in "uid", "stop_reason", "fraction", "retakes", "warnings", "units":
        assert getattr(loaded, name) == getattr(result, name)


def assert_good(result, sample=SAMPLE):
    assert result.stop_reason == "threshold"
    assert not result.measured.all()
    assert np.linalg.norm(result.cube - sample.cube) < THRESHOLD * np.linalg.norm(sample.cube)
