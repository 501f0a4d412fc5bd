import os

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import ophyd
import pytest
from bluesky.suspenders import SuspendFloor
from bluesky.utils import FailedStatus
from ophyd.utils import LimitError

from sim_devices import soft_ioc
from tests.sim_devices.helpers import CUBE, ENERGIES, X, Y, column, raster


def epics_settings():
    return ophyd.get_cl(), {name: value for name, value in os.environ.items() if name.startswith("EPICS")}


def test_a_raster_through_channel_access_gives_the_cube(run):
    before = epics_settings()
    with soft_ioc(CUBE, ENERGIES, y=Y, x=X, i0=[900, 1000, 1100], flicker=0.1) as bl:
        assert isinstance(bl.stage.x, ophyd.EpicsMotor)
        assert isinstance(bl.det.counts, ophyd.EpicsSignalRO)
        assert (bl.mono.energy.egu, bl.det.hints) == ("eV", {"fields": ["det"]})
        documents = run(raster(bl, [bl.det, bl.monitor]))
        assert np.all(bl.exposures == 1)
        with pytest.raises(LimitError):
            bl.stage.x.set(1e6)
        run(bps.mv(bl.shutter, "Close"))
        assert column(run(bp.count([bl.det])), "det") == [0]
    assert np.allclose(-np.log(column(documents, "det") / column(documents, "monitor")), CUBE.ravel())
    assert np.array_equal(column(documents, "stage_x"), np.tile(X, 9))
    assert epics_settings() == before


def test_slow_devices_a_failing_move_and_a_dump(run, engine):
    with soft_ioc(CUBE, ENERGIES, move_time=0.02, dwell=0.02, failing_move=1, dumps=[1], dump_time=0.5) as bl:
        with pytest.raises(FailedStatus):
            run(bps.mv(bl.stage.x, 1))
        assert bl.stage.x.position == 0
        engine.install_suspender(SuspendFloor(bl.ring_current, 100))
        documents = run(bp.scan([bl.det], bl.stage.x, 0, 3, 4))
        engine.clear_suspenders()
        assert bl.exposures.sum() > 4
    values = {doc["seq_num"]: doc["data"]["det"] for name, doc in documents if name == "event"}
    assert list(values.values()) == list(CUBE[0, 0])


def test_bad_input_is_refused_before_a_process_starts(monkeypatch):
    monkeypatch.delattr("subprocess.Popen")
    with pytest.raises(ValueError, match="energies"), soft_ioc(CUBE, [1, 2]):
        pass
