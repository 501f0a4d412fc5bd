"""A classic Xspress3, whose file is written without SWMR and is whole only once it is closed."""

import h5py
import numpy as np
import pytest
from event_model import compose_resource

from bluesky_cur._plan.devices import _external
from sim_devices._ophyd_devices import MultiChannelAnalyser
from tests.plan.scans import ROOMY, TINY, Scan, assert_same, assert_unharmed, simulated

DATASET = "entry/instrument/detector/data"


class Xspress3(MultiChannelAnalyser):
    """Staging opens a file, which is closed by unstaging, or by itself after `total_points` frames."""

    names_files_afresh = True

    def __init__(self, replay, directory, total_points):
        super().__init__(replay, name="mca")
        self.directory, self.total_points, self.file = directory, total_points, None

    def stage(self):
        staged, name = super().stage(), f"{len(list(self.directory.iterdir()))}.h5"
        self.file = h5py.File(self.directory / name, "x")
        self.resource = compose_resource(
            spec="XSP3", root=str(self.directory), resource_path=name, resource_kwargs={}
        )
        self.documents, self.frames, self.count = [("resource", self.resource.resource_doc)], [], 0
        return staged

    def unstage(self):
        self.close()
        return super().unstage()

    def close(self):
        if self.file:
            self.file[DATASET] = np.array(self.frames)
            self.file.close()

    def trigger(self):
        status = super().trigger()
        self.frames.append(super().read()["mca"]["value"])
        self.datums = [self.resource.compose_datum({"frame": self.count, "channel": n + 1}) for n in range(4)]
        self.documents += [("datum", datum) for datum in self.datums]
        self.count += 1
        if self.count == self.total_points:
            self.close()
        return status

    def read(self):
        return {f"ch{n}": {"value": each["datum_id"], "timestamp": 0.0} for n, each in enumerate(self.datums)}

    def describe(self):
        key = {"source": "FileStore:", "external": "FILESTORE:", "dtype": "array", "shape": [32]}
        return {f"ch{n}": dict(key) for n in range(4)}

    def collect_asset_docs(self):
        documents, self.documents = self.documents, []
        yield from documents


@pytest.mark.parametrize("total_points", [1, 10**6])
def test_each_frame_is_read_from_a_closed_file(total_points, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(_external, "LOCK_DELAY", 0.05)
    scan = Scan(sample=TINY)
    scan.args[0] = [detector := Xspress3(scan.bl._replay, tmp_path, total_points)]
    signal = {"key": ["ch0", "ch1", "ch2", "ch3"], "channels": list(detector.window)}
    result = scan.run(**ROOMY, signal=signal)
    assert_unharmed(result, simulated(TINY, **ROOMY), TINY)
    assert result.retakes == 1
    assert caplog.text.count("a file of its own") == 1


class Bulk(Xspress3):
    """As nslsii's: each point has one datum with no arguments, which stands for the whole file so far."""

    def stage(self):
        staged = super().stage()
        self.file.close()
        self.file = h5py.File(
            self.directory / self.resource.resource_doc["resource_path"], "w", libver="latest"
        )
        self.file.create_dataset(DATASET, (0, 4, 32), "<f8", maxshape=(None, 4, 32))
        self.file.swmr_mode = True
        self.resource.resource_doc["spec"] = "XSP3_FLY"
        return staged

    def close(self):
        if self.file:
            self.file.close()

    def trigger(self):
        status, frames = MultiChannelAnalyser.trigger(self), self.file[DATASET]
        frames.resize(len(frames) + 1, 0)
        frames[-1] = MultiChannelAnalyser.read(self)["mca"]["value"]
        frames.flush()
        self.datum = self.resource.compose_datum({})
        self.documents.append(("datum", self.datum))
        return status

    def read(self):
        return {"fluor": {"value": self.datum["datum_id"], "timestamp": 0.0}}

    def describe(self):
        return {"fluor": super().describe()["ch0"] | {"shape": [1, 4, 32]}}


def test_the_bulk_key_gives_each_point_its_own_frame(tmp_path):
    scan, options = Scan(sample=TINY), {"unit": "line", "max_fraction": 0.2}
    scan.args[0] = [detector := Bulk(scan.bl._replay, tmp_path, None)]
    handlers = {"XSP3_FLY": lambda path: lambda: detector.file[DATASET][()]}
    signal = {"key": "fluor", "channels": list(detector.window), "handlers": handlers}
    assert_same(scan.run(**options, signal=signal), simulated(TINY, **options))
