"""Running the plan with a free dwell."""

from functools import cache
from types import SimpleNamespace

import numpy as np

from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.plan.scans import Scan, assert_same

DWELL = {"full": 0.01, "min": 5e-4, "max": 0.05}
FREE = {"dwell": DWELL, "threshold": 0.1, "max_dose": 0.6, "max_fraction": 1.0, "seed": 1}
SAMPLE = phantom((5, 4, 5), species=2, seed=3)
PHOTONS = 3000
CLEAN = SimpleNamespace(cube=SAMPLE.clean, energies=SAMPLE.energies)
#: What makes a simulated beamline count photons for as long as each device is told to.
COUNTING = {"counts": PHOTONS, "seed": 5, "full_dwell": DWELL["full"]}
#: What the user had set: no dwell that the scan would choose.
BEFORE = 0.0777


class Counting(Scan):
    """A beamline that counts photons, and a scan that sets how long."""

    def __init__(self, mode="step", sample=SAMPLE, counts=PHOTONS, **conditions):
        clean = SimpleNamespace(cube=sample.clean, energies=sample.energies)
        super().__init__(mode, sample=clean, **COUNTING | {"counts": counts}, **conditions)
        self.bl.count_time.put(BEFORE)
        #: What count_time held at each trigger.
        self.dwells = []

    def plan(self, **options):
        return super().plan(**{**FREE, "count_time": self.bl.count_time, **options})

    def _hear(self, msg):
        if msg.command == "trigger" and msg.obj is self.bl.det:
            self.dwells.append(self.bl.count_time.get())
        super()._hear(msg)

    def due(self, count):
        return lambda msg: msg.command == "trigger" and self.bl.exposure_count == count


@cache
def counted():
    """A finished scan, which no test may change."""
    scan = Counting()
    scan.result = scan.run()
    return scan


def assert_sound(scan, result, dose, truth=SAMPLE.clean, documents=None):
    """It met its threshold, its dose is the one that the sample counted, and its documents give it again."""
    assert result.stop_reason == "threshold"
    assert np.linalg.norm(result.cube - truth) < result.threshold * np.linalg.norm(truth)
    np.testing.assert_allclose(result.dose, dose, rtol=1e-6)
    assert dose.max() <= result.settings["max_dose"]
    stored = replay(documents or scan.documents)
    assert_same(stored, result, exact=True)
    np.testing.assert_array_equal(stored.dose, result.dose)
