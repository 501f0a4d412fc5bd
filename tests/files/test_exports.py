import copy
import errno
import json
import tracemalloc
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from bluesky_cur import simulate
from bluesky_cur._callback import replay
from bluesky_cur._files import read_cube
from sim_devices import phantom
from tests.files.stacks import refusal
from tests.plan.counting import DWELL, Counting
from tests.view import runs

every_format = pytest.mark.parametrize("name", ["out.hdf5", "out.nxs", "out.tif"])
SAMPLE = phantom((30, 14, 19), seed=1)
TIFF_FILES = ["out.json", "out.tif", "out.txt", "out_details.h5", "out_measured.tif"]


@pytest.fixture(scope="module")
def simulated():
    """A non-square scan in descending energy, with a masked corner and no uid."""
    mask = np.ones((14, 19), dtype=bool)
    mask[:2, :3] = False
    return simulate(SAMPLE.cube[::-1], SAMPLE.energies[::-1], threshold=0.1, mask=mask, seed=0)


@pytest.fixture
def result(simulated):
    """The same with what a real run adds."""
    result = copy.copy(simulated)
    result.uid, result.warnings = "5f3a-77", ["First warning.", "Drift of 2 µm."]
    result.y, result.x = np.linspace(3, -3, 14), np.linspace(10, 19, 19)
    result.units = {"energy": "eV", "y": "µm", "x": "µm", "value": "optical density"}
    return result


@pytest.fixture(scope="module")
def counted():
    """A real run with a free dwell, as small as can be."""
    scan = Counting(sample=phantom((6, 3, 4), species=2, seed=3))
    scan.result = scan.run()
    return scan


def mask_and_summary(path):
    """Read an export as the docs describe it, without the package's readers."""
    if path.suffix == ".tif":
        summary = json.loads(path.with_suffix(".json").read_text())
        with tifffile.TiffFile(path) as file:
            assert summary.items() <= file.shaped_metadata[0].items()
        return tifffile.imread(path.with_name(f"{path.stem}_measured.tif")), summary
    with h5py.File(path) as file:
        if path.suffix == ".nxs":
            mask, group = file["entry/data/measured"][()], file["entry/reconstruction"]
        else:
            mask, group = file["exchange/measured"][()].T, file["bluesky_cur"]
        return mask, {k: v.asstr()[()] if v.dtype == object else v[()] for k, v in group.items()}


def assert_describes(mask, summary, result):
    assert 0 < mask.mean() < 1
    assert_array_equal(mask, result.measured)
    for name in ("estimate", "lower", "upper", "confidence", "threshold", "fraction", "stop_reason", "uid"):
        assert summary[name] == getattr(result, name)
    assert (summary["format"], summary["warnings"]) == (1, "First warning.\nDrift of 2 µm.")


@every_format
def test_an_export_says_which_error_is_meant_and_gives_the_peak_dose(name, result, counted, tmp_path):
    assert mask_and_summary(result.export(tmp_path / name))[1]["error_against"] == "noiseless sample"
    earlier = mask_and_summary(replay(runs.in_format_1("masked")).export(tmp_path / name, overwrite=True))[1]
    assert earlier["error_against"] == "full scan" and "Every value is a fit" not in earlier["description"]
    path = counted.result.export(tmp_path / name, overwrite=True)
    summary = mask_and_summary(path)[1]
    assert summary["error_against"] == "noiseless sample" and "Every value is a fit" in summary["description"]
    assert summary["peak_dose"] == pytest.approx(counted.bl.dose.max())
    assert_allclose(read_cube(path).values, counted.result.cube, rtol=1e-6)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


@every_format
def test_an_export_reads_back_equal(name, result, tmp_path):
    path = result.export(tmp_path / name)
    cube = read_cube(path)
    assert np.isnan(result.cube).sum() == 6 * 30
    assert_array_equal(cube.values, result.cube.astype(np.float32) if name == "out.tif" else result.cube)
    for axis in ("energies", "y", "x"):
        assert_array_equal(getattr(cube, axis), getattr(result, axis))
    assert (cube.position_unit, cube.quantity) == ("µm", "optical density")
    assert "export of run 5f3a-77" in cube.notes[0] and "reconstructed" in cube.notes[0]
    assert_describes(*mask_and_summary(path), result)
    assert names_in(tmp_path) == (TIFF_FILES if name == "out.tif" else [name])


@every_format
def test_a_result_with_no_uid_threshold_or_estimate(name, simulated, tmp_path):
    result = copy.copy(simulated)
    result.threshold, result.stop_reason, result.upper = None, None, np.nan
    _, summary = mask_and_summary(result.export(tmp_path / name))
    assert summary["uid"] == summary["stop_reason"] == ""
    for figure in (summary["threshold"], summary["upper"]):
        assert figure is None if name == "out.tif" else np.isnan(figure)
    assert_array_equal(read_cube(tmp_path / name).energies, result.energies)


@every_format
def test_a_scan_in_kev_reads_back_in_ev(name, result, tmp_path):
    in_ev = result.energies
    result.energies, result.units["energy"] = in_ev / 1000, "keV"
    assert_allclose(read_cube(result.export(tmp_path / name)).energies, in_ev)
    if name == "out.tif":
        assert_allclose(np.loadtxt(tmp_path / "out.txt"), in_ev)


def test_xarray_has_coordinates_units_and_the_summary(result, simulated):
    dataset = result.to_xarray()
    assert dataset.cube.dims == dataset.measured.dims == ("energy", "y", "x")
    assert_array_equal(dataset.cube.sel(y=3, x=19), result.cube[:, 0, -1])
    assert_array_equal(dataset.cube, result.cube)
    assert_array_equal(dataset.energy, result.energies)
    assert [dataset[name].units for name in ("cube", "energy", "x")] == ["optical density", "eV", "µm"]
    assert_describes(dataset.measured.values, dataset.attrs, result)
    assert simulated.to_xarray().energy.units == "eV"


def test_nexus_leads_a_viewer_to_the_cube(result, tmp_path):
    with h5py.File(result.export(tmp_path / "out.nxs")) as file:
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        assert (entry.attrs["NX_class"], data.attrs["NX_class"]) == ("NXentry", "NXdata")
        assert data[data.attrs["signal"]].shape == tuple(len(data[axis]) for axis in data.attrs["axes"])
        assert [data[name].attrs["axis"] for name in data.attrs["axes"]] == [1, 2, 3]
        assert entry["entry_identifier"].asstr()[()] == result.uid


@pytest.fixture
def open_in_mantis(unavailable):
    try:
        from mantis_xray import file_plugins
        from mantis_xray.analysis import data_stack, data_struct
    except ImportError as error:
        unavailable(f"MANTiS: {error}")

    def load(path):
        stack = data_stack.data(data_struct.h5())
        file_plugins.load(
            str(path), stack, selection=[(0, 0, 0)]
        )  # the first entry and detector, as they are
        return stack, data_struct.exchange

    return load


def test_mantis_opens_data_exchange_with_the_axes_right(result, open_in_mantis, tmp_path):
    result.energies, result.units["energy"] = result.energies / 1000, "keV"
    stack, exchange = open_in_mantis(result.export(tmp_path / "out.hdf5"))
    assert (stack.n_cols, stack.n_rows, stack.n_ev) == (19, 14, 30)
    # MANTiS 3.3 reads the positions, but puts pixel indices in x_dist and y_dist, even for its own files.
    assert_array_equal(exchange.x, result.x)
    assert_array_equal(exchange.y, result.y)
    assert (len(stack.x_dist), len(stack.y_dist)) == (19, 14)
    assert_allclose(stack.ev, 1000 * result.energies[::-1])  # MANTiS sorts by energy
    assert_array_equal(stack.absdata, result.cube[::-1].T)


def test_mantis_opens_a_tiff_stack_with_its_energies_and_the_axes_right(result, open_in_mantis, tmp_path):
    stack, _ = open_in_mantis(result.export(tmp_path / "out.tif"))
    assert (stack.n_cols, stack.n_rows, stack.n_ev) == (19, 14, 30)
    assert_array_equal(stack.ev, result.energies[::-1])
    assert_array_equal(stack.absdata, result.cube[::-1].T.astype(np.float32))
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), result.cube.astype(np.float32))


def test_mantis_opens_nxstxm_with_the_positions(result, open_in_mantis, tmp_path):
    stack, _ = open_in_mantis(result.export(tmp_path / "out.nxs"))
    assert_array_equal(stack.absdata, result.cube.T)
    assert_array_equal(
        np.r_[stack.ev, stack.y_dist, stack.x_dist], np.r_[result.energies, result.y, result.x]
    )


def test_nexus_validates_as_nxstxm(result, counted, tmp_path):
    """NXstxm asks for `axis` attributes, of which NeXus' validator warns. It finds nothing else."""
    from nexusformat.nexus.validate import validate_application

    for each in (result, counted.result):
        path = each.export(tmp_path / "out.nxs", overwrite=True)
        assert validate_application(str(path), application="NXstxm") == (3, 0)
        with h5py.File(path, "r+") as file:
            for name in "energy", "sample_y", "sample_x":
                del file["entry/data"][name].attrs["axis"]
        assert validate_application(str(path), application="NXstxm") == (0, 0)


def test_nxstxm_lists_the_readings_themselves(result, tmp_path):
    with h5py.File(result.export(tmp_path / "out.nxs")) as file:
        lists = file["entry/instrument"]
        at = [
            np.abs(lists[name][()][:, None] - axis).argmin(axis=1)
            for name, axis in [
                ("monochromator/energy", result.energies),
                ("sample_y/data", result.y),
                ("sample_x/data", result.x),
            ]
        ]
        assert_array_equal(lists["detector/data"], SAMPLE.cube[::-1][*at])
        assert_array_equal(np.unique(at, axis=1), np.nonzero(result.measured))
        assert file["entry/data/count_time"].attrs["long_name"] == "not recorded"


def test_nxstxm_has_the_times_and_dwells_of_a_run(counted, tmp_path):
    scan = counted
    with h5py.File(scan.result.export(tmp_path / "out.nxs")) as file:
        began, ended = (
            datetime.fromisoformat(file[f"entry/{end}_time"].asstr()[()]) for end in ("start", "end")
        )
        assert 0 <= (ended - began).total_seconds() <= scan.result.seconds + 1
        assert_array_equal(file["entry/data/count_time"], DWELL["full"])
        exposed = file["entry/instrument/detector/count_time"][()].sum()
    # Looks, locks and trials are dose, but give no reading of their own to list.
    unlisted = sum(
        row["cur_dwell"] for row in scan.stream("primary") if row["cur_role"] in ("look", "lock", "trial")
    )
    dose = scan.result.fraction * DWELL["full"] * np.prod(scan.result.shape)
    assert exposed + unlisted == pytest.approx(dose)


@pytest.mark.parametrize(
    ("name", "taken"), [("out.h5", "out.h5"), ("out.nxs", "out.nxs"), *(("out.tif", n) for n in TIFF_FILES)]
)
def test_nothing_is_overwritten_unasked(name, taken, result, tmp_path):
    (tmp_path / taken).write_text("mine")
    with pytest.raises(FileExistsError, match=taken):
        result.export(tmp_path / name)
    assert names_in(tmp_path) == [taken] and (tmp_path / taken).read_text() == "mine"
    result.export(tmp_path / name, overwrite=True)
    assert (tmp_path / taken).read_bytes() != b"mine"


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_meanwhile_is_kept(has_links, result, simulated, tmp_path, monkeypatch):
    def image(index):
        (tmp_path / "out.tif").write_text("theirs")
        return simulated.image(index)

    def no_links(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", no_links)
    assert read_cube(result.export(tmp_path / "first.h5")).values.shape == result.shape
    result.image = image
    with pytest.raises(FileExistsError):
        result.export(tmp_path / "out.tif")
    assert names_in(tmp_path) == ["first.h5", "out.tif"] and (tmp_path / "out.tif").read_text() == "theirs"


@every_format
def test_an_interrupted_export_leaves_the_old_file(name, result, simulated, tmp_path):
    def image(index):
        if index == 20:
            raise KeyboardInterrupt
        return simulated.image(index)

    (tmp_path / name).write_text("old")
    result.image = image
    with pytest.raises(KeyboardInterrupt):
        result.export(tmp_path / name, overwrite=True)
    assert names_in(tmp_path) == [name] and (tmp_path / name).read_text() == "old"


@pytest.fixture(scope="module")
def large():
    sample = phantom((200, 100, 301), lazy=True)  # wider than one chunk
    return simulate(sample.cube, sample.energies, threshold=0.05, seed=0, drift="ignore")


@every_format
def test_the_dense_cube_is_never_formed(name, large, tmp_path):
    tracemalloc.start()
    try:
        large.export(tmp_path / name)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < np.prod(large.shape) * 8 / 5
    assert_allclose(read_cube(tmp_path / name).values[99], large.image(99), rtol=1e-7)


@pytest.mark.parametrize("release", ["exports_0_1", "exports_0_2"])
@pytest.mark.parametrize("name", ["scan.hdf5", "scan.nxs", "scan.tif"])
def test_an_export_of_an_earlier_release_opens_and_its_fields_are_still_written(
    release, name, result, tmp_path
):
    """Those releases wrote the files in these folders, and they are never made anew."""
    old, new = Path(__file__).parent / release / name, result.export(tmp_path / name)
    cube = read_cube(old)
    assert_allclose(cube.values, np.load(old.with_name("cube.npy")), rtol=1e-7)
    assert "export" in cube.notes[0]
    assert mask_and_summary(old)[1].keys() <= mask_and_summary(new)[1].keys()
    if old.suffix != ".tif":
        paths = {old: [], new: []}
        for path, names in paths.items():
            with h5py.File(path) as file:
                file.visit(names.append)
        # The terms of the estimate follow the method, and have changed with it.
        assert {name for name in paths[old] if "/probes/" not in name} <= set(paths[new])


def test_the_format_comes_from_the_suffix_or_the_keyword(result, tmp_path):
    with h5py.File(result.export(tmp_path / "a.H5", format="nexus")) as file:
        assert list(file) == ["entry"]
    assert read_cube(result.export(str(tmp_path / "b"), format="tiff")).values.shape == result.shape
    assert ".hdf5, .nxs or .tif" in refusal(result.export, tmp_path / "c.csv")
    assert "exchange, nexus, tiff" in refusal(result.export, tmp_path / "c.h5", format="zarr")
    assert "side files" in refusal(result.export, tmp_path / "c.txt", format="tiff")
    assert "is a folder" in refusal(result.export, tmp_path, format="nexus")
    with pytest.raises(FileNotFoundError, match="no such folder"):
        result.export(tmp_path / "absent" / "c.h5")


def test_a_later_format_and_a_second_logarithm_are_refused(result, tmp_path):
    path = result.export(tmp_path / "out.h5")
    assert "optical density already" in refusal(read_cube, path, i0=tmp_path / "i0.txt")
    with h5py.File(path, "r+") as file:
        file["bluesky_cur/format"][()] = 2
    assert "format 2; update bluesky-cur" in refusal(read_cube, path)
