import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from bluesky_cur._files import read_cube
from tests.files import stacks
from tests.files.stacks import COUNTS, DENSITY, ENERGIES, I0, X, Y, refusal

every_format = pytest.mark.parametrize(
    "write", [stacks.exchange, stacks.nxstxm, stacks.axis2000, stacks.tiff, stacks.npz]
)


@every_format
def test_each_format_gives_energy_y_x(write, tmp_path):
    cube = read_cube(write(tmp_path))
    assert_array_equal(cube.values, COUNTS, strict=True)
    assert_array_equal(cube.energies, ENERGIES)
    assert_array_equal(cube.y, np.arange(6) if write is stacks.tiff else Y)
    assert_array_equal(cube.x, np.arange(7) if write is stacks.tiff else X)
    assert (cube.quantity, cube.i0) == ("signal", None)


@every_format
def test_an_i0_file_makes_optical_density_and_a_note(write, tmp_path):
    i0 = stacks.spectrum(tmp_path / "open.dat", I0[::-1], ENERGIES[::-1] / 1000)
    cube = read_cube(write(tmp_path), i0=i0)
    assert_allclose(cube.values, DENSITY, atol=1e-12)
    assert_array_equal(cube.raw, COUNTS)
    assert cube.quantity == "optical density"
    assert "optical density" in cube.notes[-1] and "open.dat" in cube.notes[-1]


@every_format
@pytest.mark.parametrize("kept", [0, 0.01, 0.5])
def test_a_truncated_file_gives_one_line_and_prints_nothing(write, kept, tmp_path, caplog, capfd):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert refusal(read_cube, path).startswith(f"{path}: ")
    assert not caplog.records and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", [".h5", ".nxs", ".hdr", ".xim", ".tif", ".npz", ".csv", ""])
@pytest.mark.parametrize("content", [b"energy,mu\n7000,1\n", bytes(range(256))], ids=["text", "binary"])
def test_the_wrong_kind_of_file_gives_one_line(suffix, content, tmp_path):
    path = tmp_path / f"wrong{suffix}"
    path.write_bytes(content)
    assert refusal(read_cube, path).startswith(f"{path}: ")


def test_missing_things_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.h5: no such file"):
        read_cube(tmp_path / "absent.h5")
    assert "no TIFF images" in refusal(read_cube, tmp_path)
    h5py.File(tmp_path / "other.h5", "w").close()
    assert "holds no stack" in refusal(read_cube, tmp_path / "other.h5")


def test_a_huge_cube_is_refused_from_its_header(tmp_path):
    # None of these files holds the values, so only a reader that stops at the header can say "limit".
    shape = (5000, 5000, 5000)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("exchange/data", shape=shape, dtype=float, chunks=(10, 10, 10))
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("cube.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"shape": shape, "descr": "<f8", "fortran_order": False})
    points = "Points = (800" + ", 1" * 800 + ");};"
    axes = "".join(f"{name} = {{ {points}\n" for name in ("PAxis", "QAxis", "StackAxis"))
    (tmp_path / "huge.hdr").write_text("ScanDefinition = {" + axes)
    for name in ("huge.h5", "huge.npz", "huge.hdr"):
        assert "past the limit of 400,000,000 values" in refusal(read_cube, tmp_path / name)


@every_format
def test_every_format_obeys_the_limit(write, tmp_path, monkeypatch):
    monkeypatch.setattr("bluesky_cur._files._stack.MAX_VALUES", COUNTS.size - 1)
    assert "past the limit" in refusal(read_cube, write(tmp_path))


@pytest.mark.parametrize(
    "changes",
    [
        {"energy": ENERGIES[:, None], "x": X[None, :], "y": Y[:, None]},
        dict(zip("xy", np.meshgrid(X, Y), strict=True)),
        dict(zip("xy", np.meshgrid(X, Y, indexing="ij"), strict=True)),
        {"energy": ENERGIES / 1000, "unit": "keV"},
        {"energy": ENERGIES / 1000, "unit": ""},
        {"data": COUNTS, "axes": "energy:y:x"},
        {"white": (ENERGIES, np.ones(5))},
    ],
    ids=["columns", "grid", "transposed grid", "keV", "unstated keV", "energy first", "placeholder I0"],
)
def test_data_exchange_as_other_writers_store_it(changes, tmp_path):
    cube = read_cube(stacks.exchange(tmp_path, **changes))
    for got, expected in [(cube.values, COUNTS), (cube.energies, ENERGIES), (cube.y, Y), (cube.x, X)]:
        assert_array_equal(got, expected)
    assert cube.notes == ["The energies have no unit and are read as keV."] * (changes.get("unit") == "")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"energy": ENERGIES[:4]}, "5 images, but there are 4 energies"),
        ({"energy": ENERGIES * np.nan}, "energies are missing"),
        ({"x": Y, "y": X}, "6 pixels along y, but it lists 7"),
        ({"data": COUNTS[0]}, "three axes"),
        ({"data": COUNTS.T * 1j}, "real numbers"),
        ({"data": COUNTS.T * np.nan}, "no finite reading"),
        ({"axes": "theta:y:x"}, "theta:y:x"),
        ({"unit": "nm\x1b[2J"}, "convert them to eV or keV"),
        ({"white": (ENERGIES, I0 - 1000)}, "I0 is zero"),
        ({"white": (ENERGIES[:3], I0[:3])}, "I0 covers 700 to 708.25 eV"),
    ],
)
def test_an_inconsistent_file_names_the_cause(changes, cause, tmp_path):
    assert cause in refusal(read_cube, stacks.exchange(tmp_path, **changes))


def test_a_white_spectrum_on_other_energies_is_interpolated(tmp_path):
    cube = read_cube(stacks.exchange(tmp_path, white=([730.0, 690.0], [1400.0, 1000.0])))
    assert_allclose(cube.i0, 1000 + 10 * (ENERGIES - 690))


def test_a_zero_count_has_no_optical_density(tmp_path):
    counts = COUNTS.copy()
    counts[1, 2, 3] = 0
    cube = read_cube(stacks.exchange(tmp_path, data=counts.T, white=(ENERGIES, I0)))
    assert np.argwhere(~np.isfinite(cube.values)).tolist() == [[1, 2, 3]]
    assert cube.notes[-1].startswith("1 of 210 values")


def test_an_i0_on_the_wrong_scale_is_pointed_out(tmp_path):
    cube = read_cube(stacks.exchange(tmp_path, white=(ENERGIES, I0 / 10)))
    assert "check its scale" in cube.notes[-1]


def test_nxstxm_follows_its_axes_and_says_which_detector(tmp_path):
    cube = read_cube(stacks.nxstxm(tmp_path, detectors=("a", "b"), order=(2, 0, 1)))
    assert_array_equal(cube.values, COUNTS)
    assert "2 stacks; reading /entry1/a" in cube.notes[0]
    assert "No I0" in cube.notes[1]


@pytest.mark.parametrize("dwells", [(2, 2), (0.5, 0.5), (1.5, 4)])
def test_axis2000_tells_a_rate_from_counts(dwells, tmp_path):
    stacks.axis2000(tmp_path, dwells=dwells)
    for values, reading in [(I0 / np.repeat(dwells, [2, 3]), "kHz"), (I0, "counts")]:
        stacks.spectrum(tmp_path / "i0.xsp", values)
        cube = read_cube(tmp_path)
        assert_allclose(cube.values, DENSITY, atol=1e-12)
        assert f"i0.xsp, read as {reading}" in cube.notes[0]


def test_axis2000_passes_over_the_i0_of_another_edge_unless_it_is_named(tmp_path):
    header, i0 = stacks.axis2000(tmp_path), stacks.spectrum(tmp_path / "i0.xsp", I0, ENERGIES - 420)
    cube = read_cube(header)
    assert cube.quantity == "signal" and "cannot be used" in cube.notes[0]
    assert "do not overlap" in refusal(read_cube, header, i0=i0)


def test_axis2000_names_a_bad_image(tmp_path):
    header, image = stacks.axis2000(tmp_path), tmp_path / "stack_a003.xim"
    image.write_bytes(image.read_bytes()[:-12])
    assert "stack_a003.xim is not the 6 rows of 7 numbers" in refusal(read_cube, header)
    image.unlink()
    assert "stack_a003.xim is missing" in refusal(read_cube, header)


def test_tiff_as_imagej_and_detectors_write_it(tmp_path):
    assert_array_equal(read_cube(stacks.tiff(tmp_path, imagej=True)).values, COUNTS)
    assert_array_equal(read_cube(stacks.tiff(tmp_path, metadata=None, byteorder=">")).values, COUNTS)
    (tmp_path / "stack.tif").unlink()
    (tmp_path / "frames").mkdir()
    for number, image in enumerate(COUNTS, 8):  # 10 sorts before 8 as text
        tifffile.imwrite(tmp_path / "stack.tif", image, append=True)
        tifffile.imwrite(tmp_path / "frames" / f"frame_{number}.tif", image)
    assert_array_equal(read_cube(tmp_path / "stack.tif").values, COUNTS)
    assert_array_equal(read_cube(tmp_path / "frames", energies=tmp_path / "stack.txt").values, COUNTS)


def test_tiff_needs_a_matching_energy_list(tmp_path):
    path = stacks.tiff(tmp_path)
    np.savetxt(tmp_path / "stack.txt", ENERGIES[:3])
    assert "5 images, but there are 3 energies" in refusal(read_cube, path)
    (tmp_path / "stack.txt").unlink()
    assert "give an energy list" in refusal(read_cube, path)
    tifffile.imwrite(path, np.zeros((5, 6, 3), np.uint8), photometric="rgb")
    assert "colour" in refusal(read_cube, path)


def test_npz_layouts(tmp_path):
    path = tmp_path / "stack.npz"
    np.savez(path, counts=np.moveaxis(COUNTS, 0, 2), Energy=ENERGIES, I0=I0, remarks=np.array([{}]))
    with pytest.warns(UserWarning, match="does not name its axes"):
        cube = read_cube(path)
    assert_allclose(cube.values, DENSITY, atol=1e-12)
    assert "(y, x, energy)" in cube.notes[0]
    np.savez(path, first=COUNTS, second=COUNTS, energies=ENERGIES)
    assert "several cubes (first, second)" in refusal(read_cube, path)
    np.savez(path, cube=COUNTS, energies=ENERGIES.astype(object))
    assert "pickle" in refusal(read_cube, path)
