"""The startup script of the Queue Server under test. It stores runs in its working directory."""

import numpy as np
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from bluesky_cur import CatalogWriter, adaptive_cur_scan  # noqa: F401
from bluesky_cur._plan import rel_adaptive_cur_scan  # noqa: F401
from sim_devices import SimBeamline, phantom

_sample = phantom((12, 8, 6), species=2, seed=3)
_bl = SimBeamline(_sample.cube, _sample.energies, i0=[1000.0] * 12, flicker=0.05)
det, monitor, mono, stage, shutter = _bl.det, _bl.monitor, _bl.mono, _bl.stage, _bl.shutter
count_time = _bl.count_time
flyer = _bl.flyer("array")


def settle():
    yield from bps.sleep(0)


def own_map(area):
    rows = []

    @bpp.run_decorator()
    def raster():
        for y in area.y:
            yield from bps.mv(stage.y, y)
            yield from bpp.stage_wrapper(row(), [det, monitor])

    def row():
        for x in area.x:
            yield from bps.mv(stage.x, x)
            rows.append((yield from bps.trigger_and_read([det, monitor])))

    yield from raster()
    return {key: np.reshape([each[key]["value"] for each in rows], (area.y.size, -1)) for key in rows[0]}


RE = RunEngine()
RE.subscribe(CatalogWriter("runs"))
