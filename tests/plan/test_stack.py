"""Where real devices behave otherwise than one would expect."""

import asyncio
import subprocess
import sys
from types import SimpleNamespace

import h5py
import hdf5plugin
import numpy as np
import pytest
from bluesky import plan_stubs as bps
from ophyd import Device, DeviceStatus
from ophyd_async.core import (
    StaticPathProvider,
    UUIDFilenameProvider,
    callback_on_mock_put,
    set_mock_value,
    soft_signal_rw,
)
from ophyd_async.epics.adcore import PluginSignalDataLogic
from ophyd_async.fastcs.eiger import EigerDetector

from bluesky_cur import Fly
from tests.plan.hardware import COUNTS, Hardware
from tests.plan.scans import TINY, Scan, assert_same, simulated
from tests.plan.test_flying_hardware import assert_true_values

#: An image or two, and with `SWEEP` a few stepped spectra as well.
BRIEF = {"unit": "line", "max_fraction": 0.2}
SWEEP = {"max_fraction": 0.6}


def assert_refused(scan, message, **options):
    with pytest.raises(ValueError, match=message):
        scan.run(**options)
    assert not scan.documents and scan.x not in scan.objects("set") and not scan.objects("stage")
    assert scan.value(scan.x.velocity) == 50


def test_a_speed_below_vbas_is_refused(tmp_path):
    scan = Hardware(tmp_path, vbas=20)
    fly = Fly(scan.camera, scan.x, dwell=0.1)
    assert_refused(scan, r"no slower than 20, its VBAS.*at most 0\.05 s", **BRIEF, fly=fly)


def test_a_vbas_that_is_raised_during_the_scan_fails_it(tmp_path):
    scan = Hardware(tmp_path)
    scan.RE.subscribe(lambda name, doc: setattr(scan, "vbas", 20), "start")
    with pytest.raises(RuntimeError, match="velocity reads 20"):
        scan.run(**BRIEF, fly=Fly(scan.camera, scan.x, dwell=0.1))
    assert not scan.bl.exposure_count


def test_a_vmax_of_zero_is_named_as_the_cause(tmp_path):
    scan = Hardware(tmp_path)
    set_mock_value(scan.x.max_velocity, 0)
    assert_refused(scan, "VMAX = 0.*Set VMAX", **BRIEF, fly=Fly(scan.camera, scan.x, dwell=0.1))


def test_a_gate_that_whole_counts_cut_short_is_told_and_recorded(tmp_path, caplog):
    scan = Hardware(tmp_path)
    scan.counts = counts = (-0.25, COUNTS[1])
    flyers = scan.x, scan.pcomp, scan.camera, scan.panda
    scan.run(**BRIEF, signal="diode", fly=Fly(*flyers, dwell=0.1, trigger="external_level", counts=counts))
    assert list(scan.gates) == pytest.approx([0.075])
    assert "count for 0.075 s of each dwell of 0.1 s" in caplog.text
    assert scan.document("start")["cur"]["fly"]["live"] == pytest.approx(0.075)


def streams_of_files(scan):
    """For each stream resource, the descriptors under which its frames were emitted."""
    found = {}
    for name, doc in scan.documents:
        if name == "stream_datum":
            found.setdefault(doc["stream_resource"], set()).add(doc["descriptor"])
    return found


def with_statistics(scan):
    scan.camera.add_detector_logics(PluginSignalDataLogic(scan.camera.driver, scan.stats.total, hinted=False))
    return Fly(scan.camera, scan.x, dwell=0.002)


def test_a_camera_that_is_flown_and_stepped_keeps_its_plugins_keys_and_its_frames(tmp_path):
    scan = Hardware(tmp_path)
    assert_true_values(scan.run(**SWEEP, signal="camera", fly=with_statistics(scan)))
    points = scan.stream("cur_points")
    assert points and all(row["camera-stats-total"] > 0 for row in points)
    assert max(map(len, streams_of_files(scan).values())) == 1
    frames = 0
    for path in tmp_path.iterdir():
        with h5py.File(path) as file:
            frames += len(file["entry/data/data"])
    assert frames == scan.bl.exposure_count


def test_a_plugins_key_is_refused_as_the_signal_of_a_flight(tmp_path):
    scan = Hardware(tmp_path)
    assert_refused(
        scan, "only at stepped points.*NDAttribute", signal="camera-stats-total", fly=with_statistics(scan)
    )


@pytest.mark.parametrize("backlash", [1.5, -1.5])
def test_a_backlash_distance_misplaces_no_pixel(backlash, tmp_path, monkeypatch):
    scan, asked = Hardware(tmp_path), []
    scan.backlash = backlash

    def field(kind, pv, name):
        asked.append(pv)
        return soft_signal_rw(kind, backlash, name)

    monkeypatch.setattr("ophyd_async.epics.core.epics_signal_r", field)
    assert_true_values(scan.run(**BRIEF, snake=True, fly=Fly(scan.camera, scan.x, dwell=0.01)))
    assert asked == ["ca://X.BDST"]


def test_a_prepare_that_takes_only_keywords_is_refused_before_anything_moves():
    scan = Scan("array", sample=TINY)
    told = scan.fly.prepare
    scan.fly.prepare = lambda *, start, stop, num: told(
        SimpleNamespace(start=start, stop=stop, num=num, dwell=None)
    )
    with pytest.raises(ValueError, match=r"prepare\(\*, start, stop, num\).*prepare=stub"):
        scan.run(**BRIEF)
    assert not scan.messages

    def stub(line):
        yield from bps.prepare(scan.fly, start=line.start, stop=line.stop, num=line.num, wait=True)

    assert_same(scan.run(**BRIEF, fly=Fly(scan.fly, prepare=stub)), simulated(TINY, **BRIEF))


def test_an_eigers_dwell_is_read_back_and_put_back(tmp_path, caplog):
    scan = Scan(sample=TINY, counts=1e4, full_dwell=0.01)
    eiger = EigerDetector("EIGER:", StaticPathProvider(UUIDFilenameProvider(), tmp_path), name="eiger")
    io = eiger.detector
    asyncio.run_coroutine_threadsafe(eiger.connect(mock=True), scan.RE.loop).result()
    for signal, value in (
        (io.count_time, 0.09),
        (io.frame_time, 0.1),
        (io.nimages, 7),
        (io.trigger_mode, "exts"),
    ):
        set_mock_value(signal, value)
    callback_on_mock_put(io.count_time, lambda seconds: max(seconds, 0.002))
    scan.args[0] = [eiger]
    dwell = {"full": 0.01, "min": 0.001, "max": 0.02}
    scan.run_until_pause(lambda msg: msg.command == "prepare", dwell=dwell, signal={"key": "eiger"})
    assert scan.document("start")["cur"]["dwell"]["min"] == 0.002 and "narrowed" in caplog.text
    set_mock_value(io.nimages, 1)
    scan.RE.abort()
    values = [each.get_value() for each in (io.count_time, io.frame_time, io.nimages, io.trigger_mode)]
    assert [asyncio.run_coroutine_threadsafe(each, scan.RE.loop).result() for each in values] == [
        0.09,
        0.1,
        7,
        "exts",
    ]


READ_COMPRESSED = """
import sys
from bluesky_cur import read_cube
from bluesky_cur._plan.devices._external import read_stream
path, datum = sys.argv[1], {"indices": {"start": 0, "stop": 4}}
resource = {"mimetype": "application/x-hdf5", "uri": path, "parameters": {"dataset": "exchange/data"}}
readers = lambda: read_stream(resource, datum, []), lambda: read_cube(path).values
sys.modules["hdf5plugin"] = None
for read in readers:
    try:
        read()
    except ValueError as error:
        print(error)
del sys.modules["hdf5plugin"]
print([float(read().sum()) for read in readers])
"""


def test_an_eigers_compression_is_read_or_named(tmp_path):
    """In a process of its own, since a filter stays registered."""
    with h5py.File(path := tmp_path / "frames.h5", "w") as file:
        file.create_dataset("exchange/data", data=np.ones((4, 16, 16)), **hdf5plugin.Bitshuffle())
        file["exchange/energy"] = 7100.0 + np.arange(16)
    run = subprocess.run([sys.executable, "-c", READ_COMPRESSED, path], capture_output=True, text=True)
    assert run.stdout.count("Install hdf5plugin") == 2 and "[1024.0, 1024.0]" in run.stdout, run.stderr


class WordShutter(Device):
    """As apstools' shutters: it takes only its words, and describes nothing that has them."""

    def __init__(self, shutter):
        super().__init__(name="aps_shutter")
        self._shutter = shutter
        self.valid_open_values, self.valid_close_values = ["open", "opened"], ["close", "closed"]

    def set(self, value):
        if str(value).lower() not in self.valid_open_values + self.valid_close_values:
            raise ValueError(f"received {value} : should be only one of these")
        self._shutter.put("Open" if value in self.valid_open_values else "Close")
        status = DeviceStatus(self)
        status.set_finished()
        return status


def test_a_shutter_that_takes_words_is_sent_its_own():
    scan = Scan("array", sample=TINY)
    assert_same(scan.run(**BRIEF, shutter=WordShutter(scan.bl.shutter)), simulated(TINY, **BRIEF))
    assert scan.bl.shutter_log[-2:] == ["Open", "Close"]
    assert not scan.bl.energy_moves_in_beam
