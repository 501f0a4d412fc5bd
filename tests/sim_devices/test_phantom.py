import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from sim_devices import Sample, phantom

SHAPE = (60, 24, 30)


def test_the_seed_fixes_the_sample():
    sample = phantom(SHAPE, seed=1)
    assert sample.cube.shape == SHAPE == (len(sample.energies), len(sample.y), len(sample.x))
    assert np.array_equal(sample.cube, phantom(SHAPE, seed=1).cube)
    assert not np.allclose(sample.cube, phantom(SHAPE, seed=2).cube)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 5), (3, 2, 2)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fill": 0.1, "grains": 3, "rare_grains": 1, "jitter": 1},
        {"energies": "uneven", "layers": 1, "particles": 2, "peak": 1, "progress": 0.7},
        {"transmission": True, "counts": 1, "element": "Mn"},
    ],
)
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
        ({"energies": "log"}, "uneven"),
        ({"energies": [7100, 7120]}, "120 finite values"),
        ({"layers": 41}, "layers"),
        ({"particles": 2, "grains": 5}, "particles"),
        ({"progress": 2}, "progress"),
        ({"element": "Cu"}, "Fe, Nd, Mn"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        phantom(**options)


def test_released_arguments_give_the_released_cube():
    cube = phantom((9, 7, 8), seed=3, rare_grains=1, fill=0.7, jitter=0.3).cube
    np.testing.assert_allclose([cube.sum(), cube[5, 3, 4]], [263.0177231607687, 1.4944368680776814])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"layers": 2, "rare_grains": 1, "progress": 0.6},
        {"particles": 3},
        {"transmission": True},
        {"element": "Nd"},
    ],
)
def test_the_composition_and_the_clean_cube_are_those_of_the_noisy_one(options):
    sample = phantom(SHAPE, **options)
    background = 0 if sample.background is None else sample.background
    np.testing.assert_allclose(sample.clean, np.tensordot(sample.references, sample.amounts, 1) + background)
    np.testing.assert_array_equal(sample.clean, phantom(SHAPE, counts=None, **options).cube)
    np.testing.assert_array_equal(sample.clean[7], phantom(SHAPE, lazy=True, **options).clean[7])
    assert 0.003 < np.linalg.norm(sample.cube - sample.clean) / np.linalg.norm(sample.clean) < 0.03
    present = sample.amounts.sum(axis=0) > 0
    np.testing.assert_allclose(sample.fractions.sum(axis=0), np.where(present, 1, np.nan))


def test_a_sample_of_six_fields_has_no_known_composition():
    sample = Sample(*[np.ones(1)] * 6)
    with pytest.raises(ValueError, match="without amounts"):
        _ = sample.fractions


def test_a_layer_is_one_row_that_the_other_rows_cannot_explain():
    sample = phantom(SHAPE, layers=1, counts=None)
    (row,) = np.flatnonzero(sample.amounts[-1].any(axis=1))
    np.testing.assert_array_equal(sample.fractions[-1, row], 1)
    others, layer = np.delete(sample.cube, row, axis=1).reshape(60, -1), sample.cube[:, row]
    missed = layer - others @ np.linalg.lstsq(others, layer, rcond=1e-9)[0]
    assert np.linalg.norm(missed) > 0.03 * np.linalg.norm(layer)


def test_uneven_energies_are_coarse_fine_coarse():
    sample = phantom((162, 2, 2), energies="uneven")
    np.testing.assert_allclose(np.diff(sample.energies), [5] * 16 + [0.5] * 100 + [4] * 45)
    np.testing.assert_array_equal(phantom((162, 2, 2), energies=sample.energies).cube, sample.cube)


def test_the_narrow_peak_has_the_core_holes_width():
    energies = np.arange(7100, 7120, 0.01)
    plain, peaked = (phantom((2000, 1, 1), energies=energies, peak=p, lazy=True).references for p in (0, 0.6))
    added = peaked - plain
    assert not added[:, :-1].any()
    assert added.max() == pytest.approx(0.6, rel=1e-3)
    assert np.ptp(energies[added[:, -1] > 0.3]) == pytest.approx(1.25, abs=0.02)


def test_particles_lie_on_a_field_with_noise_and_no_edge():
    sample = phantom((60, 50, 50), particles=3, transmission=True)
    empty = sample.amounts.sum(axis=0) == 0
    assert empty.mean() > 0.7
    assert 1 <= ndimage.label(sample.clean[-1] > 0.2)[1] <= 3
    assert sample.cube[:, empty].std() == pytest.approx(0.01, rel=0.05)
    assert not sample.clean[:, empty].any()


def test_in_transmission_the_contrast_changes_across_the_edge():
    cube = phantom(SHAPE, transmission=True, species=1, counts=None).cube
    assert cube[0].mean() > 0.15 * cube[-1].mean()
    assert np.corrcoef(cube[0].ravel(), cube[-1].ravel())[0, 1] < 0.95


def test_a_reaction_conserves_the_element_and_brings_a_new_species_halfway():
    series = [phantom(SHAPE, progress=progress) for progress in (0, 0.49, 0.5, 1)]
    for state in series:
        np.testing.assert_array_equal(state.references, series[0].references)
        np.testing.assert_allclose(state.amounts.sum(axis=0), series[0].amounts.sum(axis=0))
    assert np.all(np.diff([state.amounts[0].sum() for state in series]) < 0)
    areas = [np.mean(state.fractions[-1] > 0.3) for state in series]
    assert areas[:2] == [0, 0]
    assert 0.04 < areas[2] <= areas[3] < 0.15
    noises = [(state.cube - state.clean).ravel() for state in series[1:3]]
    assert abs(np.corrcoef(noises)[0, 1]) < 0.05


def test_the_elements_share_an_outline_and_one_has_no_edge():
    iron, neodymium, manganese = (phantom(SHAPE, particles=3, element=name) for name in ("Fe", "Nd", "Mn"))
    for other in neodymium, manganese:
        np.testing.assert_array_equal(other.amounts.any(axis=0), iron.amounts.any(axis=0))
    assert np.all(neodymium.references[-1] > 5 * neodymium.references[0])
    assert np.ptp(manganese.references, axis=0).max() < 0.01
