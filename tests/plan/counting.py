"""Running the plan with a free dwell."""

from functools import cache
from types import SimpleNamespace

from sim_devices import phantom
from tests.plan.scans import Scan

DWELL = {"full": 0.01, "min": 1e-4, "max": 0.05}
FREE = {"dwell": DWELL, "threshold": 0.1, "max_dose": 0.6, "max_fraction": 1.0, "seed": 1}
SAMPLE = phantom((10, 6, 7), species=2, seed=3)
PHOTONS = 3000
#: What the user had set: no dwell that the scan would choose.
BEFORE = 0.0777


class Counting(Scan):
    """A beamline that counts photons, and a scan that sets how long."""

    def __init__(self, mode="step", sample=SAMPLE, counts=PHOTONS, **conditions):
        clean = SimpleNamespace(cube=sample.clean, energies=sample.energies)
        super().__init__(mode, sample=clean, counts=counts, seed=5, **conditions)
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
