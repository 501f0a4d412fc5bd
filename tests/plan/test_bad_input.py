import numpy as np
import pytest
from ophyd import Signal

from bluesky_cur import Fly
from tests.plan.scans import SAMPLE, Scan

PLACES = {
    "detectors": 0,
    "mono": 1,
    "energies": 2,
    "y_start": 4,
    "y_stop": 5,
    "y_num": 6,
    "x": 7,
    "x_stop": 9,
}


def assert_refused(scan, message, **changes):
    for name in PLACES.keys() & changes.keys():
        scan.args[PLACES[name]] = changes.pop(name)
    with pytest.raises(ValueError, match=message):
        scan.run(**changes)
    assert not scan.documents
    assert not {"set", "stage", "trigger"} & {msg.command for msg in scan.messages}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energies": []}, "is empty"),
        ({"energies": [7100, 7100, 7101]}, "repeated"),
        ({"energies": [7100, np.inf]}, "finite"),
        ({"energies": SAMPLE.energies / 1000}, "energy range reaches .* outside the limits of mono_energy"),
        ({"y_num": 1}, "one line"),
        ({"y_stop": 0}, "both 0"),
        ({"y_start": np.nan}, "finite numbers"),
        ({"x_stop": 1000}, "x range reaches 1000, outside the limits"),
        ({"offsets": np.full((12, 2), 15.0)}, "with offsets"),
        ({"offsets": np.zeros((2, 12))}, r"must be \(12, 2\)"),
        ({"offsets": np.full((12, 2), np.nan)}, "finite"),
        ({"threshold": 3}, "for 3% give 0.03"),
        ({"mono": 7100.0}, "energy motor must be a device"),
        ({"detectors": []}, "detectors is empty"),
        ({"detectors": "det"}, "must be a list"),
        ({"detectors": ["det"]}, "read"),
        ({"signal": "dett"}, "'dett' is unknown.*'det'"),
        ({"signal": 3}, "must be a data key"),
        ({"signal": {"monitor": "i0"}}, "'i0' is unknown"),
        ({"signal": {"key": "det", "monitor": "det"}}, "by itself"),
        ({"signal": {"moniter": "monitor"}}, "unknown key 'moniter'"),
        ({"signal": {"optical_density": True}}, "needs I0"),
        ({"signal": {"i0": [1, 2]}}, "each of 12 energies"),
        ({"signal": {"i0": [0] * 12}}, "above zero"),
        ({"signal": {"channels": [5, 2]}}, "first, last"),
        ({"signal": {"channels": [0, 2]}}, "has shape"),
        ({"signal": {"elements": [0, 0]}}, "different indices"),
        ({"md": {"cur": 1}}, "needs for itself"),
        ({"md": {"a.b": 1}}, "without '.'"),
        ({"md": {"hints": 1}}, "hints"),
        ({"shutter": "shutter"}, "device with set"),
        ({"per_energy": iter(())}, "not the plan itself"),
        ({"callback": print}, "must be a CURCallback"),
        ({"snake": "yes"}, "True or False"),
        ({"fly": True}, "kickoff"),
        ({"fly": []}, "a line routine or a flyer"),
        ({"fly": {"flyer": []}}, "unknown key 'flyer'"),
    ],
)
def test_bad_arguments_are_refused_before_anything_moves(changes, message):
    assert_refused(Scan(), message, **changes)


def test_devices_that_do_not_fit_are_refused():
    bl = Scan().bl
    assert_refused(Scan(), "ambiguous.*2 fields", detectors=[bl.det, Signal(name="other", kind="hinted")])
    assert_refused(Scan(), "ambiguous.*no field", detectors=[bl.monitor])
    assert_refused(Scan(), "is an array", detectors=[bl.mca], signal="mca")
    assert_refused(Scan(), r"elements \[4\]", detectors=[bl.mca], signal={"key": "mca", "elements": [4]})
    assert_refused(Scan(), "reserved", detectors=[bl.det, Signal(name="cur_role")], signal="det")
    assert_refused(Scan(), "another device has", detectors=[bl.det, Signal(name="det")], signal="det")
    assert_refused(Scan(), "is text", detectors=[bl.shutter], signal="shutter")
    assert_refused(Scan(), "unknown in flight", fly=bl.flyer(fields=["monitor"]))
    assert_refused(Scan(), "same motor", mono=bl.stage.x, x=bl.stage.x)


def test_asynchronous_devices_are_checked_too(tmp_path):
    assert_refused(Scan("async"), "outside the limits of stage_x", x_stop=1000)
    assert_refused(Scan("async"), "'dett' is unknown", signal="dett")
    assert_refused(Scan("async file", tmp_path), "'dett' is unknown", signal="dett")
    scan = Scan("async fly", tmp_path)
    assert_refused(scan, "how fast", fly=Fly(scan.bl.file_det, scan.bl.stage.x))


def test_a_key_that_can_be_checked_only_once_prepared_fails_at_the_first_point(tmp_path):
    scan = Scan("async file", tmp_path)
    with pytest.raises(ValueError, match="'file_det_sum' is unknown"):
        scan.run(signal="file_det_sum")
    assert scan.bl.exposure_count == 1
