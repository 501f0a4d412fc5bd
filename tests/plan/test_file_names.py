"""A detector whose file has a fixed name must not be staged again."""

import h5py
import pytest
from bluesky import plan_stubs as bps
from ophyd import Component, Device
from ophyd.areadetector.filestore_mixins import FileStorePluginBase
from ophyd_async.core import AutoIncrementFilenameProvider, StaticFilenameProvider

from bluesky_cur import Fly
from bluesky_cur._plan import _interruptions
from bluesky_cur._plan.devices import _external
from bluesky_cur._plan.devices._file_names import names_files_afresh
from tests.plan.hardware import Hardware
from tests.plan.scans import ROOMY, TINY, Scan, assert_read, assert_unharmed, kept, simulated
from tests.plan.test_xspress3 import Xspress3


def with_fixed_name(directory):
    """A second file of that name would fail here, and overwrite the first at a beamline."""
    scan = Hardware(directory)
    scan.paths._filename_provider = StaticFilenameProvider("scan")
    return scan


def test_a_pause_that_spoils_it_ends_the_run_with_every_frame_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(_interruptions, "PATIENCE", 0.2)
    scan = with_fixed_name(tmp_path)
    record = scan._record

    def due(msg):
        if due := msg.command == "trigger" and scan.bl.exposure_count == 30:
            scan._record = lambda *args: setattr(scan, "_record", record)  # This frame never comes.
        return due

    scan.run_until_pause(due, **ROOMY, signal="camera")
    with pytest.raises(RuntimeError, match=r"camera must be staged again.*overwrite.*resume_from"):
        scan.RE.resume()
    with h5py.File(tmp_path / "scan.h5") as file:
        failed = scan.callback.result
        assert len(file["entry/data/data"]) == 30 == kept(failed)
    (tmp_path / "next").mkdir()
    result = Hardware(tmp_path / "next").run(**ROOMY, signal="camera", resume_from=failed)
    assert_unharmed(result, simulated(TINY, **ROOMY), TINY)


def test_a_pause_that_does_not_spoil_it_goes_on_in_the_same_file(tmp_path):
    scan = with_fixed_name(tmp_path)
    scan.run_until_pause(
        lambda msg: msg.command == "trigger" and scan.bl.exposure_count == 30, **ROOMY, signal="camera"
    )
    assert_read(scan.RE.resume().plan_result, TINY.cube)
    with h5py.File(tmp_path / "scan.h5") as file:
        assert len(file["entry/data/data"]) == scan.bl.exposure_count


def test_flying_and_stepping_it_is_refused_at_the_start(tmp_path):
    scan = with_fixed_name(tmp_path)
    with pytest.raises(ValueError, match=r"camera is flown and stepped.*unit='line'"):
        scan.run(signal="camera", fly=Fly(scan.camera, scan.x, dwell=0.002))
    assert not scan.documents


def test_a_hook_may_not_stage_it(tmp_path):
    scan = with_fixed_name(tmp_path)
    with pytest.raises(RuntimeError, match="staged again by per_energy"):
        scan.run(signal="camera", per_energy=lambda: bps.stage(scan.camera, wait=True))
    assert not scan.bl.exposure_count


def test_a_detector_that_cannot_be_asked_does_not_get_a_file_for_each_exposure(tmp_path, monkeypatch):
    monkeypatch.setattr(_external, "LOCK_DELAY", 0.05)
    scan = Scan(sample=TINY)
    scan.args[0] = [detector := Xspress3(scan.bl._replay, tmp_path, 10**6)]
    detector.names_files_afresh = None
    with pytest.raises(RuntimeError, match="names_files_afresh = True"):
        scan.run(**ROOMY, signal={"key": "ch0"})
    assert len(list(tmp_path.iterdir())) == 1


def test_a_path_provider_is_asked_without_moving_its_counter(tmp_path):
    scan = Hardware(tmp_path)
    scan.paths._filename_provider = counter = AutoIncrementFilenameProvider("scan")
    assert names_files_afresh(scan.camera) and names_files_afresh(scan.panda)
    assert counter() == "scan_00000"


def test_a_classic_plugin_is_asked_for_its_names():
    class Plugin(Device):
        make_filename = FileStorePluginBase.make_filename
        read_path_template = write_path_template = "/data/%Y/"

    class Camera(Device):
        hdf5 = Component(Plugin)

        def collect_asset_docs(self):
            yield from ()

    camera = Camera(name="camera")
    assert names_files_afresh(camera) is True
    camera.hdf5.make_filename = lambda: ("scan", "/data/", "/data/")
    assert names_files_afresh(camera) is False
