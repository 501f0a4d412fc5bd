"""A beamline whose own routine takes the images. As a module, it scans into a folder until killed."""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from bluesky_cur import CatalogWriter, Fly
from sim_devices import phantom
from tests.plan.scans import Scan

FIELD = phantom((12, 7, 6), species=2, seed=3)


class Mapped(Scan):
    """Its routine opens a run, and stages the detectors and x for each row. A quick one flies the rows."""

    def __init__(self, sample=FIELD, quick=False, **conditions):
        super().__init__(sample=sample, **conditions)
        self.areas, self.fly, self._quick = [], Fly(image=self.routine), quick

    def routine(self, area):
        bl, readings = self.bl, []
        self.areas.append(area)

        @bpp.stage_decorator([bl.det, bl.monitor, bl.stage.x])
        def row():
            for x in area.x:
                if self._quick:
                    bl.stage.x.arrive(x), bl.det.trigger(), bl.monitor.trigger()
                    readings.append(bl.det.read() | bl.monitor.read())
                else:
                    yield from bps.mv(bl.stage.x, x)
                    readings.append((yield from bps.trigger_and_read([bl.det, bl.monitor])))

        @bpp.run_decorator(md={"plan_name": "map"})
        def raster():
            if area.dwell:
                yield from bps.mv(bl.count_time, area.dwell)
            for y in area.y:
                yield from bps.checkpoint()
                yield from bps.mv(bl.stage.y, y)
                yield from row()

        yield from raster()
        shape = len(area.y), len(area.x)
        return {key: np.reshape([each[key]["value"] for each in readings], shape) for key in readings[0]}

    def inner_runs(self):
        return [doc["uid"] for name, doc in self.documents if name == "start" and "cur" not in doc]

    def logged_runs(self):
        return [
            json.loads(row["cur_detail"])["uid"] for row in self.stream("cur_log") if row["cur_kind"] == "run"
        ]

    def own_documents(self):
        ours, documents = {self.documents[0][1]["uid"]}, self.documents[:1]
        for name, doc in self.documents[1:]:
            if doc.get("run_start", doc.get("descriptor")) in ours:
                ours.add(doc["uid"])
                documents.append((name, doc))
        return documents

    def assert_counted(self, result):
        """No exposure is missing from the dose."""
        assert (result.dose >= self.bl.exposures.mean(axis=0) - 1e-9).all() and self.bl.exposure_count


def _scan_until_killed(folder):
    """Pause in the first image, resume, and die in the middle of the second."""
    scan = Mapped()
    scan.RE.subscribe(CatalogWriter(folder / "runs"))
    scan.run_until_pause(lambda msg: scan.bl.exposure_count == 14, max_dose=5, shutter=scan.bl.shutter)

    def die(msg):
        if len({area.energy for area in scan.areas}) == 2 and msg.obj is scan.bl.stage.y and msg.args == (3,):
            np.save(folder / "exposures.npy", scan.bl.exposures)
            os.kill(os.getpid(), signal.SIGKILL)

    scan.on_message = die
    scan.RE.resume()


if __name__ == "__main__":
    _scan_until_killed(Path(sys.argv[1]))
