import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from sim_devices import phantom

SHAPE = (60, 24, 30)


def test_the_seed_fixes_the_sample():
    sample = phantom(SHAPE, seed=1)
    assert sample.cube.shape == SHAPE == (len(sample.energies), len(sample.y), len(sample.x))
    assert np.array_equal(sample.cube, phantom(SHAPE, seed=1).cube)
    assert not np.allclose(sample.cube, phantom(SHAPE, seed=2).cube)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 5), (3, 2, 2)])
@pytest.mark.parametrize("options", [{}, {"fill": 0.1, "grains": 3, "rare_grains": 1, "jitter": 1}])
def test_tiny_shapes_are_finite(shape, options):
    assert np.isfinite(phantom(shape, **options).cube).all()


def test_without_noise_the_cube_is_a_mixture_of_its_references():
    sample = phantom(SHAPE, species=3, counts=None)
    matrix = sample.cube.reshape(60, -1)
    amounts = np.linalg.lstsq(sample.references, matrix)[0]
    assert np.linalg.matrix_rank(matrix) == 3
    assert np.allclose(sample.references @ amounts, matrix)
    assert amounts.min() > 0


@pytest.mark.parametrize("counts", [2, 30, 10_000])
@pytest.mark.parametrize("fill", [0.1, 1.0])
def test_counts_set_the_noise(counts, fill):
    clean = phantom(SHAPE, fill=fill, counts=None).cube
    noise = phantom(SHAPE, fill=fill, counts=counts).cube - clean
    assert np.linalg.norm(noise) / np.linalg.norm(clean) == pytest.approx(counts**-0.5, rel=0.05)
    assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(noise.size)
    white = noise / np.sqrt(clean)
    for axis in range(3):
        assert abs(np.mean(white * np.roll(white, 1, axis))) < 0.03 * white.var()


@pytest.mark.parametrize("edge", [0.08, 0.5, 0.92])
def test_the_edge_lies_where_asked(edge):
    spectrum = phantom(SHAPE, edge=edge).cube.mean(axis=(1, 2))
    assert np.argmax(np.diff(spectrum)) / 59 == pytest.approx(edge, abs=0.05)


def test_fill_leaves_the_rest_of_the_field_nearly_empty():
    image = phantom(SHAPE, fill=0.1, counts=None).cube[-1]
    assert np.mean(image > 1.01 * image.min()) == pytest.approx(0.1, abs=0.01)


def test_rare_grains_hold_a_species_of_their_own():
    sample = phantom((60, 50, 50), grains=20, rare_grains=2, counts=None)
    amounts = np.linalg.lstsq(sample.references, sample.cube.reshape(60, -1))[0].reshape(-1, 50, 50)
    assert ndimage.label(amounts[-1] > 0.1)[1] == 2
    assert 0.02 < np.mean(amounts.sum(axis=0) > 0.1) < 0.15


def test_jitter_shifts_each_image():
    steady = phantom(SHAPE, counts=None)
    shaken = phantom(SHAPE, counts=None, jitter=0.5)
    assert shaken.shifts.std() == pytest.approx(0.5, rel=0.2)
    assert np.allclose(
        shaken.cube[7], ndimage.shift(steady.cube[7], shaken.shifts[7], order=1, mode="nearest")
    )


def test_the_lazy_cube_equals_the_dense_one():
    dense, lazy = (phantom(SHAPE, jitter=0.3, counts=25, lazy=lazy).cube for lazy in (False, True))
    ys, xs = np.array([3, 0, -1]), np.array([29, 4, 4])
    assert np.array_equal(lazy[9, ys, xs], dense[9, ys, xs])
    assert np.array_equal(lazy[-1], dense[-1])
    assert lazy[1, 2, 3] == dense[1, 2, 3]
    for bad in (60, (0, 24, 0), (0, 0), slice(None)):
        with pytest.raises(IndexError):
            lazy[bad]


def test_the_lazy_cube_is_never_formed():
    tracemalloc.start()
    image = phantom((3000, 300, 300), lazy=True).cube[2000]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * image.nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (5, 0, 5)}, "shape"),
        ({"shape": (300, 1000, 1000)}, "lazy=True"),
        ({"counts": 0}, "counts"),
        ({"edge": 7112}, "edge"),
        ({"fill": 10}, "fill"),
        ({"grains": 2, "rare_grains": 3}, "rare_grains"),
        ({"jitter": np.nan}, "jitter"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        phantom(**options)
