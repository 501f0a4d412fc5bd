"""Stacks in other axis orders and other beamlines' layouts, and stacks that met a mishap."""

from itertools import permutations
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bluesky_cur import read_cube
from tests.files import stacks
from tests.files.stacks import COUNTS, DENSITY, ENERGIES, I0, X, Y, refusal

pytestmark = pytest.mark.filterwarnings("error")

NAMES = np.array(["energy", "y", "x"])
SQUARE = COUNTS[:, :, :6]


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_unnamed_axes_are_found_from_their_lengths(order, tmp_path):
    cube = read_cube(stacks.exchange(tmp_path, data=COUNTS.transpose(order), axes=""))
    assert_array_equal(cube.values, COUNTS)
    assert cube.axes == tuple(NAMES[list(order)])


@pytest.mark.parametrize(("indexing", "order"), [("xy", (1, 2, 0)), ("ij", (2, 1, 0))])
def test_grids_of_positions_settle_a_square_cube(indexing, order, tmp_path):
    x, y = np.meshgrid(X[:6], Y, indexing=indexing)
    cube = read_cube(stacks.exchange(tmp_path, data=SQUARE.transpose(order), axes="", x=x, y=y))
    assert_array_equal(cube.values, SQUARE)


def test_a_square_cube_with_no_clue_warns_and_can_be_told(tmp_path):
    path = stacks.exchange(tmp_path, data=SQUARE.transpose(1, 2, 0), axes="", x=X[:6])
    with pytest.warns(UserWarning, match=r"read as \(x, y, energy\).*axes="):
        read_cube(path)
    for axes in ("y,x,energy", "Y:X:Energy", ["y", "x", "energy"]):
        assert_array_equal(read_cube(path, axes=axes).values, SQUARE)
    assert "6 images, but there are 5" in refusal(read_cube, path, axes="energy,y,x")
    assert "axes must list" in refusal(read_cube, path, axes="y,x")


def test_stated_axes_that_the_rest_of_the_file_contradicts(tmp_path):
    stored, (x, y) = COUNTS.transpose(1, 2, 0), np.meshgrid(X, Y)
    assert_array_equal(read_cube(stacks.exchange(tmp_path, data=stored, x=x, y=y)).values, COUNTS)
    assert "lengths fit 'y,x,energy'" in refusal(read_cube, stacks.exchange(tmp_path, data=stored))
    square = stacks.exchange(tmp_path, data=stored[:, :6], x=x[:, :6], y=y[:, :6])
    assert "'x,y,energy', but its grids of positions show 'y,x,energy'" in refusal(read_cube, square)
    middle = stacks.exchange(tmp_path, data=SQUARE.transpose(1, 0, 2), axes="", x=X[:6])
    assert "'y,energy,x' or 'x,energy,y'" in refusal(read_cube, middle)


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 1, 0)])
@pytest.mark.parametrize("signal", ["data", "counts"])
def test_nxstxm_with_the_older_axis_attributes(order, signal, tmp_path):
    with h5py.File(tmp_path / "old.nxs", "w") as file:
        group = file.create_group("entry1/Counter1")
        group.parent.attrs["NX_class"], group.attrs["NX_class"] = "NXentry", "NXdata"
        group.create_dataset(signal, data=SQUARE.transpose(order)).attrs["signal"] = 1
        for i, (name, at) in enumerate({"photon_energy": ENERGIES, "sample_y": Y, "sample_x": X[:6]}.items()):
            group.create_dataset(name, data=at).attrs["axis"] = order.index(i) + 1
        group["count_time"] = np.ones(5)
    cube = read_cube(tmp_path / "old.nxs")
    assert_array_equal(cube.values, SQUARE)
    assert_array_equal(cube.x, X[:6])


def test_hermes_marks_nothing(tmp_path):
    with h5py.File(tmp_path / "hermes.hdf5", "w") as file:
        file["entry1/collection/beamline"] = [b"Hermes"]
        file.create_group("entry1/Counter0").update(data=COUNTS, energy=ENERGIES, sample_x=X, sample_y=Y)
    cube = read_cube(tmp_path / "hermes.hdf5")
    for got, expected in [(cube.values, COUNTS), (cube.energies, ENERGIES), (cube.y, Y), (cube.x, X)]:
        assert_array_equal(got, expected)


@pytest.mark.parametrize("name", ["spectroscopy_normalized", "spectroscopy_normalized_aligned"])
def test_mistral_holds_transmission(name, tmp_path):
    with h5py.File(tmp_path / "mistral.hdf5", "w") as file:
        datasets = {"spectroscopy_normalized": COUNTS, name: np.exp(-DENSITY), "energy": ENERGIES}
        file.create_group("SpecNormalized").update(datasets, x_pixel_size=[0.01], y_pixel_size=[0.02])
    cube = read_cube(tmp_path / "mistral.hdf5")
    assert_allclose(cube.values, DENSITY, atol=1e-12)
    assert (cube.y[1], cube.x[1], cube.position_unit, cube.quantity) == (0.02, 0.01, "um", "optical density")


@pytest.mark.parametrize("gain", [2, 1e-3], ids=["floats", "scaled integers"])
def test_an_ncb_stack_that_mantis_wrote(gain, tmp_path, unavailable):
    try:
        from mantis_xray.file_plugins import file_ncb
    except ImportError as error:
        unavailable(f"MANTiS: {error}")
    path, axes = tmp_path / "stack.ncb", {"x_dist": X, "y_dist": Y, "ev": ENERGIES, "data_dwell": np.ones(5)}
    file_ncb.write(
        str(path), SimpleNamespace(absdata=gain * COUNTS.T, n_cols=7, n_rows=6, n_ev=5, **axes), None
    )
    assert path.stat().st_size == COUNTS.size * (4 if gain == 2 else 2)
    for cube in map(read_cube, (path, path.with_suffix(".dat"))):
        assert_allclose(cube.values, gain * COUNTS, rtol=4e-3)
        assert_allclose(np.r_[cube.energies, cube.y, cube.x], np.r_[ENERGIES, Y - Y[0], X - X[0]])
    path.write_bytes(path.read_bytes()[:-2])
    assert "truncated" in refusal(read_cube, path)
    path.with_suffix(".dat").write_text("9000 9000 1\n0 1\n0 1\n9000\n")
    assert "past the limit" in refusal(read_cube, path)
    path.with_suffix(".dat").unlink()
    assert "stack.dat, which is missing" in refusal(read_cube, path)


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize(("stopped_at", "kept"), [(3 * 42, 3), (3 * 42 + 40, 3), (4 * 42 + 14, 4)])
def test_an_interrupted_stack_keeps_its_finished_images(blank, stopped_at, kept, tmp_path):
    counts, energies, i0 = COUNTS.copy(), ENERGIES.copy(), I0.copy()
    counts.flat[stopped_at:] = energies[4:] = i0[4:] = blank
    with pytest.warns(UserWarning, match=f"the last {5 - kept} of its 5 images"):
        cube = read_cube(stacks.exchange(tmp_path, data=counts.T, energy=energies, white=(energies, i0)))
    assert_allclose(cube.values, DENSITY[:kept], atol=1e-12)
    assert_array_equal(cube.energies, ENERGIES[:kept])


def test_honest_zeros_are_kept(tmp_path):
    aligned, sparse = COUNTS.copy(), np.zeros_like(COUNTS)
    aligned[-1, -1], sparse[:4, 2, 3] = 0, 1
    for counts in (aligned, sparse):
        assert_array_equal(read_cube(stacks.exchange(tmp_path, data=counts.T)).values, counts)
    aligned[2] = 0
    with pytest.warns(UserWarning, match="Image 3 is empty"):
        read_cube(stacks.exchange(tmp_path, data=aligned.T))


def test_images_at_a_join_are_merged_with_their_i0(tmp_path):
    twice, dwell = [0, 1, 1, 2, 3, 4], np.array([1, 1, 3, 3, 3, 3])
    at, counts = ENERGIES[twice], COUNTS[twice] * dwell[:, None, None]
    with pytest.warns(UserWarning, match="704.5 eV were averaged"):
        cube = read_cube(stacks.exchange(tmp_path, data=counts.T, energy=at, white=(at, I0[twice] * dwell)))
    assert_allclose(cube.values, DENSITY, atol=1e-12)
    assert_array_equal(cube.raw[1], 2 * COUNTS[1])
    assert_array_equal(cube.energies, ENERGIES)


def test_a_list_with_a_join_fits_a_stack_with_or_without_the_repeat(tmp_path):
    path = stacks.tiff(tmp_path)
    np.savetxt(tmp_path / "stack.txt", ENERGIES[[0, 1, 1, 2, 3, 4]])
    assert_array_equal(read_cube(path).energies, ENERGIES)
    np.savetxt(tmp_path / "stack.txt", ENERGIES[[0, 1, 1, 3, 4]])
    with pytest.warns(UserWarning, match="averaged"):
        assert_array_equal(read_cube(path).values, [COUNTS[0], COUNTS[1:3].mean(axis=0), *COUNTS[3:]])


def test_an_image_cut_inside_its_last_number(tmp_path):
    header, image = stacks.axis2000(tmp_path), tmp_path / "stack_a001.xim"
    whole = image.read_bytes().rstrip()
    image.write_bytes(whole)
    assert_array_equal(read_cube(header).values, COUNTS)
    image.write_bytes(whole[:-1])
    assert "stack_a001.xim seems to end inside a number" in refusal(read_cube, header)


@pytest.mark.parametrize("row", ['{},"10,500"', "{}\t10,500", "{};10,500", "{};10.500"])
def test_an_i0_that_may_hold_thousands_is_refused(row, tmp_path):
    (tmp_path / "i0.csv").write_text("".join(row.format(energy) + "\n" for energy in (700, 710, 720)))
    assert "may be 10.5 or 10500" in refusal(read_cube, stacks.npz(tmp_path), i0=tmp_path / "i0.csv")


@pytest.mark.parametrize("text", ["699,5;1500,125\n720;1500,125\n", "700 1500.125\n720 1500.125\n"])
def test_an_i0_whose_mark_is_plain_is_read(text, tmp_path):
    (tmp_path / "i0.csv").write_text(text)
    assert_allclose(read_cube(stacks.npz(tmp_path), i0=tmp_path / "i0.csv").i0, 1500.125)
