"""Stacks with a dwell that changes, flats and darks, energies in their names, no ending, or odd axes."""

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from bluesky_cur import read_cube
from tests.cli.commands import command
from tests.files import scans, stacks
from tests.files.stacks import COUNTS, DENSITY, ENERGIES, I0, X, Y, refusal

pytestmark = pytest.mark.filterwarnings("error")

DWELL = np.array([0.002, 0.002, 0.008, 0.008, 0.004])
LONGER = (DWELL / DWELL.max())[:, None, None]


def with_dwell(folder, counts, dwell, unit="s", place="entry1/counter0/count_time"):
    with h5py.File(stacks.nxstxm(folder), "r+") as file:
        file["entry1/counter0/data"][...] = counts
        file.create_dataset(place, data=dwell).attrs["units"] = unit
    return folder / "stack.nxs"


@pytest.mark.parametrize(
    "stored",
    [
        {"dwell": DWELL},
        {"dwell": 1000 * DWELL, "unit": "ms"},
        {"dwell": DWELL[:, None, None] * np.ones(COUNTS.shape)},
        {"dwell": np.repeat(DWELL, 42), "place": "entry1/instrument/counter0/count_time"},
        {"dwell": DWELL, "place": "entry1/instrument/diode/count_time"},
        {"dwell": DWELL, "place": "entry1/count_time"},
    ],
)
def test_counts_are_scaled_to_one_dwell(stored, tmp_path):
    cube = read_cube(with_dwell(tmp_path, COUNTS * LONGER, **stored))
    assert_allclose(cube.values, COUNTS)
    assert "from 0.002 to 0.008 s, so the counts are scaled to 0.008 s" in cube.notes[-1]


def test_a_dwell_for_each_pixel(tmp_path):
    dwell = np.full(COUNTS.shape, 0.01)
    dwell[:, :, 0] = 0.02
    assert_allclose(read_cube(with_dwell(tmp_path, 100 * dwell * COUNTS, dwell)).values, COUNTS)


@pytest.mark.parametrize(
    ("header", "columns", "reading"),
    [
        ("", [I0], "counts in 0.008 s"),
        ("", [I0 / 4], "counts in 0.002 s"),
        ("", [I0 * LONGER.ravel()], "counts at each image's dwell"),
        ("", [I0 / 8], "kHz"),
        ("energy I0(cps)", [I0 / 0.008], "Hz."),
        ("energy I0 dwell(ms)", [I0 / 8 * np.arange(1, 6), np.arange(1, 6)], "Hz."),
    ],
)
def test_i0_is_put_on_each_images_dwell(header, columns, reading, tmp_path):
    i0 = scans.table(tmp_path, header, ENERGIES, *columns)
    cube = read_cube(with_dwell(tmp_path, COUNTS * LONGER, DWELL), i0=i0)
    assert_allclose(cube.values, DENSITY, atol=1e-9)
    assert f"read as {reading}" in cube.notes[-1] and "dwell runs from 0.002 to 0.008 s" in cube.notes[-1]


def test_with_no_open_beam_i0_must_state_its_dwell(tmp_path):
    path = with_dwell(tmp_path, 0.35 * COUNTS * LONGER, DWELL)
    with pytest.warns(UserWarning, match=r"may have an offset.*'I0 \(Hz\)'"):
        read_cube(path, i0=scans.table(tmp_path, "", ENERGIES, I0))
    cube = read_cube(path, i0=scans.table(tmp_path, "energy,I0 (Hz)", ENERGIES, I0 / 0.008, between=","))
    assert_allclose(cube.values, DENSITY - np.log(0.35))


def test_a_dwell_is_not_applied_twice_or_where_it_is_unknown(tmp_path):
    for dwell, warning in [(DWELL, "do not follow it"), (DWELL[:4], "4 dwells"), (DWELL - 0.002, "no dwell")]:
        with pytest.warns(UserWarning, match=warning):
            assert_array_equal(read_cube(with_dwell(tmp_path, COUNTS, dwell)).values, COUNTS)
    with h5py.File(with_dwell(tmp_path, COUNTS, DWELL), "r+") as file:
        file["entry1/counter0/data"].attrs["units"] = "counts/s"
    assert_array_equal(read_cube(tmp_path / "stack.nxs").values, COUNTS)


def test_axis2000_regions_of_another_dwell(tmp_path):
    header = stacks.axis2000(tmp_path, dwells=(1, 3))
    for i in (2, 3, 4):
        np.savetxt(tmp_path / f"stack_a{i:03d}.xim", 3 * COUNTS[i], fmt="%d")
    assert_allclose(read_cube(header).values, 3 * COUNTS)
    assert_allclose(read_cube(header, i0=stacks.spectrum(tmp_path / "i", 3 * I0)).values, DENSITY, atol=1e-12)


RNG = np.random.default_rng(1)
DARK = RNG.integers(90, 110, (6, 7)).astype(float)
BEAM = I0[:, None, None] * RNG.uniform(0.5, 1.5, (6, 7))
SEEN = BEAM * np.exp(-DENSITY) + DARK


def camera(folder, data=SEEN, **frames):
    with h5py.File(folder / "camera.h5", "w") as file:
        file.create_group("exchange").update(data=data, energy=ENERGIES, **frames)
    return folder / "camera.h5"


@pytest.mark.parametrize(
    ("darks", "flats"),
    [
        (DARK, BEAM),
        (DARK[None], np.stack([BEAM - 1, BEAM + 1], axis=1).reshape(10, 6, 7)),
        (np.stack([DARK - 2, DARK, DARK + 2]), np.concatenate([BEAM - 1, BEAM + 1])),
        (np.stack([DARK] * 5), BEAM),
    ],
    ids=["one dark", "two flats in a row", "two sweeps of flats", "a dark for each"],
)
def test_flats_and_darks_give_optical_density(darks, flats, tmp_path):
    cube = read_cube(camera(tmp_path, data_dark=darks, data_white=flats + DARK))
    assert_allclose(cube.values, DENSITY, atol=1e-9)
    assert_allclose(-np.log(cube.raw / cube.i0[:, None, None]), DENSITY, atol=1e-9)
    assert "subtracted" in cube.notes[0] and "divided out" in cube.notes[1] and "its flats" in cube.notes[2]


def test_flats_are_stored_as_the_images_are(tmp_path):
    path = stacks.exchange(tmp_path, data=SEEN.T, data_white=(BEAM + DARK).T, data_dark=DARK.T)
    assert_allclose(read_cube(path).values, DENSITY, atol=1e-9)
    np.savez(tmp_path / "stack.npz", images=SEEN, flats=BEAM + DARK, dark=DARK, energies=ENERGIES)
    assert_allclose(read_cube(tmp_path / "stack.npz").values, DENSITY, atol=1e-9)
    assert "but its darks are (7, 6)" in refusal(read_cube, camera(tmp_path, data_dark=DARK.T))


def test_flats_and_darks_by_other_names(tmp_path):
    for dark, flat in ("dark", "white"), ("darks", "flats"), ("dark_data", "flat_field"):
        path = camera(tmp_path, **{dark: DARK, flat: BEAM + DARK, "flat_corrected": SEEN})
        assert_allclose(read_cube(path).values, DENSITY, atol=1e-9)
    assert "'flat' and 'white' may each be" in refusal(read_cube, camera(tmp_path, flat=BEAM, white=BEAM))
    with pytest.warns(UserWarning, match="'exchange/bkg' may be flats or darks"):
        assert_array_equal(read_cube(camera(tmp_path, bkg=BEAM, dark=0 * DARK)).values, SEEN)


def test_unsigned_counts_below_the_dark_and_dead_pixels_are_missing(tmp_path):
    seen, flats = SEEN.astype(np.uint16), (BEAM + DARK).astype(np.uint16)
    seen[1, 2, 3] = flats[2, 0, 0] = 50
    cube = read_cube(camera(tmp_path, seen, data_dark=DARK.astype(np.uint16), data_white=flats))
    assert np.argwhere(np.isnan(cube.values)).tolist() == [[1, 2, 3], [2, 0, 0]]


def test_one_flat_placeholders_and_a_given_i0(tmp_path):
    with pytest.warns(UserWarning, match="one flat is divided out at all 5 energies"):
        cube = read_cube(camera(tmp_path, data_dark=DARK, data_white=BEAM[:1] + DARK))
    assert_allclose(cube.values, DENSITY - np.log(I0 / I0[0])[:, None, None], atol=1e-9)
    assert_array_equal(read_cube(camera(tmp_path, data_dark=0 * SEEN, data_white=0 * SEEN)).values, SEEN)
    path = camera(tmp_path, COUNTS + DARK, data_dark=DARK, data_white=BEAM)
    cube = read_cube(path, i0=stacks.spectrum(tmp_path / "i0.txt", I0))
    assert_allclose(cube.values, DENSITY, atol=1e-12)
    assert "flats are not used" in cube.notes[0]


def test_flats_of_an_interrupted_stack(tmp_path):
    taken = (np.arange(5) < 3)[:, None, None]
    with pytest.warns(UserWarning, match="last 2 of its 5"):
        cube = read_cube(camera(tmp_path, SEEN * taken, data_dark=DARK, data_white=(BEAM + DARK) * taken))
    assert_allclose(cube.values, DENSITY[:3], atol=1e-9)


def test_the_command_says_what_was_applied(tmp_path):
    path = camera(tmp_path, data_dark=DARK, data_white=BEAM + DARK)
    out = command("preview", path, "--max-fraction", 0.001).out
    assert "Note: Its one dark is subtracted." in out and "Note: Its 5 flats are divided out" in out


def folder_of(folder, spell, listed=None):
    for i, (energy, image) in enumerate(zip(ENERGIES, COUNTS, strict=True)):
        tifffile.imwrite(folder / f"{spell(i, energy)}.tif", image)
    if listed is not None:
        np.savetxt(folder / "energies.txt", listed)
    return folder


def assert_paired(cube, energies=ENERGIES):
    order = np.argsort(cube.energies)
    assert_allclose(cube.energies[order], energies)
    assert_array_equal(cube.values[order], COUNTS)


SPELLINGS = {
    "eV": lambda i, e: f"cell_{e:08.2f}_eV",
    "keV": lambda i, e: f"Fe2O3 {e / 1000:g}keV",
    "p": lambda i, e: f"s12_{e:g}eV_x3".replace(".", "p"),
    "underscore": lambda i, e: f"s_{e:.2f}eV".replace(".", "_"),
    "comma": lambda i, e: f"{e:.2f} eV".replace(".", ","),
    "counted downward": lambda i, e: f"img_{9 - i}_{e:g}eV",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_images_named_by_energy_keep_it_in_whatever_order_a_list_runs(spelling, tmp_path):
    for listed in (None, ENERGIES, ENERGIES[::-1], ENERGIES[[2, 0, 4, 1, 3]]):
        cube = read_cube(folder_of(tmp_path, SPELLINGS[spelling], listed))
        assert_paired(cube)
        assert "images' names" in cube.notes[-1]


@pytest.mark.parametrize("spell", [lambda i, e: f"s3_{e:g}", lambda i, e: f"{5 - i}_E{e / 1000:.4f}"])
def test_a_list_shows_that_bare_numbers_are_energies(spell, tmp_path):
    assert "no energies" in refusal(read_cube, folder_of(tmp_path, spell))
    assert_paired(read_cube(folder_of(tmp_path, spell, ENERGIES[::-1] + 1.5)), ENERGIES + 1.5)


def test_counted_images_follow_the_list(tmp_path):
    cube = read_cube(folder_of(tmp_path, lambda i, e: f"frame_{702 + i}", 708 - np.arange(5)))
    assert_array_equal(cube.values, COUNTS)
    assert_array_equal(cube.energies, 708 - np.arange(5))


def test_names_and_a_list_that_disagree(tmp_path):
    folder_of(tmp_path, SPELLINGS["eV"], ENERGIES + 100)
    assert "named 700 to 720 eV, but its list runs from 800 to 820" in refusal(read_cube, tmp_path)
    assert_paired(read_cube(tmp_path, energies=tmp_path / "energies.txt"), ENERGIES + 100)
    np.savetxt(tmp_path / "energies.txt", [*ENERGIES, 730])
    with pytest.warns(UserWarning, match="6 energies for 5 images"):
        assert_paired(read_cube(tmp_path))
    tifffile.imwrite(tmp_path / "flat_00700.00_eV.tif", COUNTS[0])
    (tmp_path / "energies.txt").unlink()
    assert "may not be of one stack" in refusal(read_cube, tmp_path)


@pytest.mark.parametrize(
    "left", [None, 0, 45, -4], ids=["no file", "empty", "a row and a half", "cut number"]
)
def test_an_aborted_axis2000_stack_keeps_its_finished_images(left, tmp_path):
    header, last = stacks.axis2000(tmp_path), tmp_path / "stack_a003.xim"
    (tmp_path / "stack_a004.xim").unlink()
    last.unlink() if left is None else last.write_bytes(last.read_bytes()[:left])
    stacks.spectrum(tmp_path / "i0.xsp", I0[:3], ENERGIES[:3])
    for listed in (ENERGIES, ENERGIES[:3]):
        np.savetxt(tmp_path / "list.txt", listed)
        for options in ({}, {"energies": tmp_path / "list.txt"}):
            with pytest.warns(UserWarning, match="the last 2 of its 5 images"):
                cube = read_cube(header, **options)
            assert_allclose(cube.values, DENSITY[:3], atol=1e-12)
            assert_array_equal(cube.energies, ENERGIES[:3])


def test_a_header_with_no_images(tmp_path):
    header = stacks.axis2000(tmp_path)
    for image in tmp_path.glob("*.xim"):
        image.unlink()
    assert "stack_a000.xim is missing" in refusal(read_cube, header)


def nxdata(folder, names, order=(0, 1, 2), units=("", "", ""), scales=(ENERGIES, Y, X)):
    with h5py.File(folder / "odd.h5", "w") as file:
        group = file.create_group("entry/data")
        group.attrs.update(NX_class="NXdata", signal="counts", **({"axes": names} if names else {}))
        group["counts"] = COUNTS.transpose(order)
        for name, axis in zip(names, order, strict=False):
            if name != ".":
                group.create_dataset(name, data=scales[axis]).attrs["units"] = units[axis]
    return folder / "odd.h5"


@pytest.mark.parametrize(("order", "axes"), [((0, 1, 2), "energy,y,x"), ((2, 0, 1), "x,energy,y")])
def test_the_user_says_what_numbered_axes_are(order, axes, tmp_path):
    path = nxdata(tmp_path, ["dim_0", "dim_1", "dim_2"], order)
    assert "'dim_0, dim_1, dim_2'" in (message := refusal(read_cube, path)) and "axes=" in message
    cube = read_cube(path, axes=axes)
    for got, expected in [(cube.values, COUNTS), (cube.energies, ENERGIES), (cube.y, Y), (cube.x, X)]:
        assert_array_equal(got, expected)


@pytest.mark.parametrize("names", [[], [".", ".", "."], ["frame", "row", "column"], ["theta", "y", "x"]])
def test_axes_that_only_count_need_the_order_and_a_list(names, tmp_path):
    path = nxdata(tmp_path, names, scales=[np.arange(n) for n in COUNTS.shape])
    np.savetxt(tmp_path / "list.txt", ENERGIES)
    assert "no energies" in refusal(read_cube, path, axes="energy,y,x")
    assert_array_equal(read_cube(path, axes="energy,y,x", energies=tmp_path / "list.txt").values, COUNTS)


def test_a_unit_shows_which_axis_is_energy(tmp_path):
    cube = read_cube(nxdata(tmp_path, ["a", "b", "c"], (1, 2, 0), units=("eV", "um", "um")))
    assert_array_equal(cube.values, COUNTS)
    assert (cube.position_unit, cube.axes) == ("um", ("y", "x", "energy")) and "read as" in cube.notes[0]


def test_the_user_overrules_the_axes_of_a_data_exchange_file(tmp_path):
    path = stacks.exchange(tmp_path, data=COUNTS, axes="theta:y:x")
    assert_array_equal(read_cube(path, axes="energy,y,x").values, COUNTS)
