"""The plan alone, beside the packages that NSLS-II's SRX and FXI pin: `.ci/environment nsls2`."""

import asyncio
from importlib.metadata import version

import numpy as np
import pytest
from bluesky import RunEngine
from nslsii.detectors.trigger_mixins import ModalBase
from ophyd import Component, Signal
from ophyd_async.core import StaticFilenameProvider, StaticPathProvider, UUIDFilenameProvider
from ophyd_async.epics.adpilatus import PilatusDetector
from ophyd_async.sim import SimBlobDetector, SimMotor

from bluesky_cur import Fly, adaptive_cur_scan
from bluesky_cur._plan.devices._file_names import names_files_afresh
from sim_devices import SimBeamline
from tests.catalog.scans import SAMPLE, assert_good, beamline

DWELL = {"full": 0.01, "min": 0.001, "max": 0.02}


def camera(directory, names=None):
    paths = StaticPathProvider(names or UUIDFilenameProvider(), directory)
    asyncio.run((detector := PilatusDetector("CAM:", paths, name="camera")).connect(mock=True))
    return detector


def test_the_pins_hold():
    assert [version(name)[:4] for name in ("ophyd-async", "databroker", "requests")] == [
        "0.13",
        "2.0.",
        "2.32",
    ]


def test_a_routine_takes_the_images():
    bl = beamline()

    def routine(area):
        yield from ()
        image = SAMPLE.cube[SAMPLE.energies == area.energy][0]
        return {"det": image[np.ix_(area.y.astype(int), area.x.astype(int))]}

    plan = adaptive_cur_scan(*bl.scan_args, fly=Fly(image=routine), threshold=0.05, max_fraction=1, seed=0)
    assert_good(RunEngine(call_returns_result=True, context_managers=[])(plan).plan_result)


def test_an_async_detector_that_writes_a_file_is_stepped(tmp_path):
    blob = SimBlobDetector(StaticPathProvider(UUIDFilenameProvider(), tmp_path), name="blob")
    y, x = (SimMotor(name=name) for name in "yx")
    grid = beamline().mono.energy, SAMPLE.energies[:2], y, 0, 1, 2, x, 0, 1, 2
    plan = adaptive_cur_scan([blob], *grid, signal={"key": "blob"}, max_fraction=1)
    result = RunEngine(call_returns_result=True, context_managers=[])(plan).plan_result
    assert result.measured[-1].all() and (result.cube[-1] > 0).all()


@pytest.mark.parametrize("flown", [False, True])
def test_what_needs_a_later_ophyd_async_is_refused_at_once(flown, tmp_path):
    bl, detector = beamline(), camera(tmp_path)
    options = {"fly": Fly(detector, dwell=0.01)} if flown else {"dwell": DWELL}
    plan = adaptive_cur_scan([detector], *bl.scan_args[1:], signal={"key": "camera"}, **options)
    with pytest.raises(ValueError, match=r"needs ophyd-async 0\.22 or later, but this is 0\.13"):
        RunEngine(context_managers=[])(plan)
    assert not bl.exposure_count


def test_its_file_names_are_known(tmp_path):
    assert names_files_afresh(camera(tmp_path))
    assert names_files_afresh(camera(tmp_path, StaticFilenameProvider("scan"))) is False


def test_the_count_time_of_a_modal_detector_is_refused_and_its_preset_works():
    class Scaler(ModalBase):
        preset_time = Component(Signal, value=0.01)

        def mode_internal(self):
            self.stage_sigs[self.preset_time] = self.count_time.get()

    bl, scaler = SimBeamline(SAMPLE.cube, SAMPLE.energies, counts=1e5, full_dwell=0.01), Scaler(name="scaler")
    scaler.count_time.put(0.01)
    scaler.mode_settings.kind = "omitted"
    scaler.preset_time.subscribe(lambda value, **_: bl.count_time.put(value))

    def plan(count_time):
        options = {
            "signal": "det",
            "dwell": DWELL,
            "max_dose": 0.5,
            "fast_shutter": True,
            "max_fraction": 0.05,
        }
        return adaptive_cur_scan([bl.det, scaler], *bl.scan_args[1:], count_time=count_time, **options)

    engine = RunEngine(call_returns_result=True, context_managers=[])
    with pytest.raises(ValueError, match=r"acts at once: scaler_preset_time"):
        engine(plan(scaler.count_time))
    assert bl.dose.max() < 0.2
    assert engine(plan(scaler.preset_time)).plan_result.imaged.size
