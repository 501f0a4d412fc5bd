"""The last member of the device matrix in tests/plan/test_devices.py."""

from types import SimpleNamespace

import pytest

from bluesky_cur._files import read_cube
from sim_devices import soft_ioc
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
