import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bluesky_cur._files import read_cube, read_energies, read_references
from tests.files.resaving import WAYS, resave


def test_ds4_is_a_plain_signal(real_file):
    cube = read_cube(real_file("DS4.hdf5"))
    with h5py.File(real_file("DS4.hdf5")) as file:
        assert_array_equal(cube.values[:, 3, 17], file["exchange/data"][17, 3])
    assert cube.values.shape == (152, 40, 40)
    assert_allclose(cube.energies[[0, -1]], [6991.99, 7308.02], atol=0.01)
    assert (cube.quantity, cube.notes) == ("signal", [])


def test_the_als_stack_is_the_same_optical_density_in_both_formats(real_file):
    hdf5, hdr = read_cube(real_file("als_71214078.hdf5")), read_cube(real_file("als_71214078/71214078.hdr"))
    assert hdr.values.shape == (123, 125, 125)
    assert_allclose(hdr.values, hdf5.values, atol=2e-7)  # the HDF5 file holds 32-bit floats
    for name in ("energies", "y", "x", "i0"):
        assert_allclose(getattr(hdr, name), getattr(hdf5, name), rtol=1e-12)
    assert (hdr.x[0], hdr.y[0], hdr.energies[0], hdr.position_unit) == (-4736.602, -638.153, 700, "um")
    assert hdr.quantity == hdf5.quantity == "optical density"
    assert 707 < hdr.energies[hdr.values.mean(axis=(1, 2)).argmax()] < 711  # the Fe L3 peak


def test_the_nxstxm_stack(real_file):
    cube = read_cube(real_file("formats/Sample_Stack_2021-03-16_128.hdf5"))
    assert cube.values.shape == (4, 50, 50)
    assert cube.values[0, 0, :2].tolist() == [1080, 1041]
    assert_allclose(
        [cube.energies[0], cube.energies[-1], cube.y[0], cube.x[0]], [280, 320, 5189.388, -4982.269]
    )
    assert (cube.position_unit, cube.quantity) == ("\u03bcm", "signal")


@pytest.mark.parametrize(
    ("name", "to_ev", "absorption"),
    [
        ("Fe2O3_rt_01.xdi", 1, lambda table: np.log(table[:, [1]] / table[:, [2]])),
        ("Fe3O4_rt_01.xdi", 1, lambda table: np.log(table[:, [1]] / table[:, [2]])),
        ("Hansel2001_goethite_xanes_003.xdi", 1, lambda table: np.log(table[:, [2]] / table[:, [1]])),
        ("FeLibNov2021.nor", 1, lambda table: table[:, 1:]),
        ("ref_NiO.txt", 1000, lambda table: table[:, 1:]),
    ],
)
def test_reference_files(name, to_ev, absorption, real_file):
    path = real_file(f"formats/{name}")
    table = np.loadtxt(path)
    assert_allclose(read_references(path, table[:, 0] * to_ev), absorption(table), atol=1e-9)


def test_nickel_is_no_reference_for_iron(real_file):
    with pytest.raises(ValueError, match="do not overlap"):
        read_references(real_file("formats/ref_NiO.txt"), read_cube(real_file("DS4.hdf5")).energies)


@pytest.mark.parametrize("way", WAYS)
def test_the_reference_table_and_energy_list_saved_again(way, real_file, tmp_path):
    table = np.loadtxt(real_file("fe_k_references.csv"), delimiter=",", skiprows=1)
    energies = np.loadtxt(real_file("formats/energy_list_corr.txt"))
    expected = np.column_stack([np.interp(energies, table[:, 0], column) for column in table.T[1:]])
    references, listed = real_file("fe_k_references.csv"), real_file("formats/energy_list_corr.txt")
    if way != "clean":
        references = resave(tmp_path / "r.csv", ["Energy", "a", "b", "c"], table[:, 0], table[:, 1:], way)
        listed = resave(tmp_path / "e.txt", ["Energy"], energies, np.empty((73, 0)), way)
    assert_allclose(read_references(references, energies), expected, atol=1e-9)
    assert_allclose(np.sort(read_energies(listed)), energies, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*nearest end value")
def test_ds4_lies_about_six_ev_above_its_references(real_file):
    cube = read_cube(real_file("DS4.hdf5"))
    found = read_references(real_file("fe_k_references.csv"), cube.energies, shift="fit", sample=cube)
    assert found.shift == pytest.approx(5.75, abs=0.5)
