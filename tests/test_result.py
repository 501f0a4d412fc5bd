import h5py
import numpy as np
import pytest

from bluesky_cur import simulate
from sim_devices import phantom

SAMPLE = phantom((40, 20, 24), seed=5)


@pytest.fixture(scope="module")
def result():
    return simulate(SAMPLE.cube, SAMPLE.energies, threshold=0.03, seed=0, mask=SAMPLE.cube[-1] > 0.6)


def test_slices_match_the_cube(result):
    np.testing.assert_equal(result.image(-3), result.cube[-3])
    np.testing.assert_equal(result.measured_image(11), result.measured[11])
    spectra = [[result.spectrum(y, x) for x in range(24)] for y in range(20)]
    np.testing.assert_allclose(np.moveaxis(spectra, 2, 0), result.cube)


def test_an_index_past_the_end_names_the_axis(result):
    with pytest.raises(IndexError, match="24 points of x"):
        result.spectrum(0, 24)


def test_a_cube_is_simulated_straight_from_its_file(tmp_path):
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        stored = simulate(file.create_dataset("cube", data=SAMPLE.cube), SAMPLE.energies, seed=0)
    np.testing.assert_equal(stored.cube, simulate(SAMPLE.cube, SAMPLE.energies, seed=0).cube)


def test_masked_values_are_never_data():
    cube = np.ma.array(SAMPLE.cube, mask=False)
    cube[:, 3, 4] = np.ma.masked
    assert np.argwhere(simulate(cube, SAMPLE.energies, seed=0).excluded).tolist() == [[3, 4]]
