"""Where real devices behave otherwise than one would expect."""

import h5py
import numpy as np
import pytest
from ophyd import Device, DeviceStatus
from ophyd_async.core import set_mock_value
from ophyd_async.epics.adcore import PluginSignalDataLogic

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


@pytest.mark.parametrize("density", [False, True])
def test_amplifiers_may_read_negative(density):
    scan = Scan(sample=TINY, flicker=0.1, i0=np.full(10, 1e-9) if density else None)
    scan.args[0].append(scan.bl.monitor)
    for device in [scan.bl.monitor, scan.bl.det][: 1 + density]:
        device.read = lambda read=device.read: {k: v | {"value": -v["value"]} for k, v in read().items()}
    result = scan.run(**BRIEF, signal={"key": "det", "monitor": "monitor", "optical_density": density})
    assert_same(result, simulated(TINY, **BRIEF))
    assert scan.stream("primary")[0]["monitor"] < 0 and not result.retakes
