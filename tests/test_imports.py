"""What a bare install can import, and how little a profile waits for."""

import subprocess
import sys


def test_the_plan_needs_none_of_the_extras():
    extras = ["tiled", "databroker", "pandas", "matplotlib", "xarray", "tifffile", "ophyd_async", "caproto"]
    script = f"""
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in {extras}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
from bluesky import RunEngine
from bluesky_cur import adaptive_cur_scan
assert "bluesky_cur.core._loop" not in sys.modules, "A profile must not wait for the numerical core."
from bluesky_cur import *
from sim_devices import SimBeamline, phantom
sample, callback = phantom((8, 4, 4)), CURCallback()
RunEngine()(adaptive_cur_scan(*SimBeamline(sample.cube, sample.energies).scan_args, callback=callback))
try:
    callback.result.to_xarray()
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert 'pip install ".[export]"' in done.stdout, done.stderr
