"""Every way of getting values from devices, on real data."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from bluesky import plan_stubs as bps
from event_model import DocumentNames, compose_resource, schema_validators
from ophyd import Signal
from ophyd_async.core import soft_signal_rw

from bluesky_cur import Fly
from bluesky_cur._callback import replay
from bluesky_cur._files import read_cube
from bluesky_cur._plan.exposure import _buffer
from sim_devices import DATASETS, local_datasets, phantom
from tests.plan.scans import CLASSIC_FLIGHTS, SAMPLE, TINY, Scan, assert_same, assert_unstaged, simulated


@pytest.fixture(scope="module")
def crop(real_file):
    cube = read_cube(real_file("DS4.hdf5"))
    return SimpleNamespace(cube=cube.values[::13, 14:22, 12:21], energies=cube.energies[::13])


@pytest.mark.parametrize("mode", ["step", *CLASSIC_FLIGHTS, "async", "async fly"])
def test_every_kind_of_device_gives_the_same_cube(mode, crop, tmp_path):
    scan = Scan(mode, tmp_path, sample=crop)
    # A classic file holds whole lines, so the dose is the same only if no image has to spare a pixel.
    options = {"threshold": 0.03, "max_dose": 5 if mode == "file" else None}
    result = scan.run(**options, snake=True)
    assert result.stop_reason == "threshold"
    assert_same(result, simulated(crop, **options))
    assert scan.bl.exposures.mean() == pytest.approx(result.fraction)
    assert_unstaged(scan)
    for name, doc in scan.documents:
        schema_validators[DocumentNames[name]].validate(doc)
    for path in tmp_path.iterdir():
        path.unlink()
    assert_same(replay(scan.documents), result, exact=True)


def assert_certified(sample, threshold):
    scan = Scan(sample=sample)
    options = {"unit": "line", "threshold": threshold, "max_fraction": 0.5}
    result = scan.run(**options, fly=scan.bl.flyer("array", fields=["det"]))
    assert_same(result, simulated(sample, **options))
    assert_same(replay(scan.documents), result, exact=True)
    assert scan.bl.exposures.mean() == pytest.approx(result.fraction)
    assert result.stop_reason == "threshold"
    assert np.linalg.norm(result.cube - sample.cube) < threshold * np.linalg.norm(sample.cube)


def test_every_dataset_that_is_present(real_file):
    real_file("DS4.hdf5")
    present = local_datasets()
    assert "DS4" in present.keys() & DATASETS
    for path in present.values():
        cube = read_cube(path)
        assert_certified(SimpleNamespace(cube=cube.values, energies=cube.energies), 0.08)


@pytest.mark.parametrize("shape", [(149, 101, 101), (150, 92, 79)])
@pytest.mark.slow
def test_phantoms_of_the_shapes_of_ds1_and_ds2(shape):
    assert_certified(phantom(shape), 0.08)


@pytest.mark.parametrize("source", ["monitor", "spectrum"])
def test_the_als_stack_as_transmission(source, real_file):
    cube = read_cube(real_file("als_71214078.hdf5"))
    sample = SimpleNamespace(cube=cube.values[::4, ::4, ::2], energies=cube.energies[::4])
    i0 = cube.i0[::4]
    scan = Scan("array", sample=sample, i0=i0, flicker=0.05 * (source == "monitor"))
    signal = {"optical_density": True} | ({"monitor": "monitor"} if source == "monitor" else {"i0": i0})
    result = scan.run(unit="line", threshold=0.1, signal=signal)
    assert result.stop_reason == "threshold"
    assert_same(result, simulated(sample, unit="line", threshold=0.1))
    assert result.units["value"] == "optical density"
    assert scan.stream("fly")[0]["det"].min() > 10
    assert scan.document("start")["cur"]["signal"]["optical_density"] is True


@pytest.mark.parametrize("mode", ["step", "pages", "array"])
def test_a_sum_of_elements_and_channels_over_a_monitor(mode):
    scan = Scan(sample=TINY, flicker=0.1)
    scan.args[0] = [scan.bl.mca, scan.bl.monitor]
    fly = None if mode == "step" else scan.bl.flyer(mode, fields=["mca", "monitor"])
    # The outer two of the four elements see half of the signal.
    signal = {"key": "mca", "elements": [0, 3], "channels": scan.bl.mca.window, "monitor": "monitor"}
    half = SimpleNamespace(cube=TINY.cube / 2, energies=TINY.energies)
    assert_same(scan.run(unit="line", signal=signal, fly=fly), simulated(half, unit="line"))


@pytest.mark.parametrize("stream", [None, "primary"])
def test_a_flyer_may_take_the_primary_stream(stream):
    scan = Scan()
    result = scan.run(fly=[scan.bl.flyer("array", stream=stream)])
    assert_same(result, simulated())
    parts = scan.stream("primary_parts" if stream else "flyer_parts")
    assert 8 * len(scan.stream("primary")) + len(parts + scan.stream("cur_points")) == scan.bl.exposure_count


def test_a_beamlines_own_line_routine():
    scan, counts = Scan(), Signal(name="counts", value=np.zeros(8))
    scan.args[0] = []

    def one_line(line):
        assert (scan.bl.stage.y.position, scan.bl.stage.x.position) == (line.y, line.start)
        columns = np.rint(line.start + line.step * np.arange(line.num)).astype(int)
        counts.put(SAMPLE.cube[SAMPLE.energies == line.energy, int(line.y), columns])
        yield from bps.trigger_and_read([counts])

    result = scan.run(unit="line", snake=True, signal="det", fly=Fly(line=one_line, keys={"det": "counts"}))
    assert_same(result, simulated(unit="line"))


def test_the_default_signal_may_have_another_name_in_flight(tmp_path):
    scan = Scan("async fly", tmp_path)
    scan.args[0] = [scan.bl.det]
    assert_same(scan.run(unit="line"), simulated(unit="line"))
    assert scan.document("start")["cur"]["fly"]["keys"] == [["det", "file_det"]]
    assert scan.bl.stage.x not in scan.objects("set")


def test_the_velocity_of_a_flown_motor_is_put_back(tmp_path):
    scan = Scan("async fly", tmp_path, sample=TINY)
    scan.bl.stage.x.velocity = velocity = soft_signal_rw(float, 25.0)
    scan.run(unit="line")
    assert [msg.args for msg in scan.messages if msg.obj is velocity] == [(25.0,)]


def test_a_line_of_the_wrong_length_is_never_used():
    scan = Scan("events")

    def too_short(line):
        yield from bps.prepare(scan.fly, line._replace(num=line.num - 1), wait=True)

    with pytest.raises(RuntimeError, match="'det' gave 7 readings for 8 pixels"):
        scan.run(fly=Fly(scan.fly, prepare=too_short))
    assert not scan.callback.result.measured.any()


class FilingDetector:
    """A stepped classic detector whose events hold only datum ids."""

    name, parent = "camera", None

    def __init__(self, det, spec, directory):
        self._det, self.values = det, []
        self._file = compose_resource(
            spec=spec, root=str(directory), resource_path="a.h5", resource_kwargs={}
        )
        self._assets = [("resource", self._file.resource_doc)]

    def describe(self):
        return {"camera": {"dtype": "array", "shape": [1], "source": "test", "external": "FILESTORE:"}}

    def read(self):
        self._det.trigger()
        datum = self._file.compose_datum(datum_kwargs={"point_number": len(self.values)})
        self.values.append(self._det.read()["det"]["value"])
        self._assets.append(("datum", datum))
        return {"camera": {"value": datum["datum_id"], "timestamp": 0.0}}

    def collect_asset_docs(self):
        assets, self._assets = self._assets, []
        yield from assets


def test_stepped_classic_datums_are_read_by_the_users_handler(tmp_path):
    scan = Scan(sample=TINY)
    camera = FilingDetector(scan.bl.det, "OURS", tmp_path)
    scan.args[0] = [camera]
    handlers = {"OURS": lambda path: lambda point_number: [camera.values[point_number]]}
    result = scan.run(unit="line", signal={"key": "camera", "handlers": handlers})
    assert_same(result, simulated(TINY, unit="line"))
    assert_same(replay(scan.documents), result, exact=True)


@pytest.mark.parametrize(("spec", "message"), [("OURS", "No handler reads"), ("AD_HDF5", "0 frames, not 1")])
def test_a_file_that_cannot_be_read_fails_the_run_clearly(spec, message, tmp_path, monkeypatch):
    monkeypatch.setattr(_buffer, "FILE_DELAY", 0.1)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/data/data"] = np.empty(0)
    scan = Scan()
    scan.args[0] = [FilingDetector(scan.bl.det, spec, tmp_path)]
    with pytest.raises((ValueError, OSError), match=message):
        scan.run(signal="camera")
    assert scan.callback.result.stop_reason == "failed"
