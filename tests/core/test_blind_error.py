from itertools import combinations, product

import h5py
import numpy as np
import pytest
from scipy import sparse

from bluesky_cur._blind_error import blind_error

MATRIX = np.random.default_rng(0).normal(size=(6, 8))
ROWS, COLUMNS = [4, 1], [5, 2]


def squared_residuals(matrix, rows=ROWS, columns=COLUMNS):
    cur = matrix[:, columns] @ np.linalg.pinv(matrix[np.ix_(rows, columns)]) @ matrix[rows]
    return np.sum(np.abs(matrix - cur) ** 2, axis=0)


@pytest.fixture(scope="module")
def every_draw():
    """A result for each of the 20 ways to take three probes from six columns."""
    results = (blind_error(MATRIX, ROWS, COLUMNS, 3, confidence=0.8, seed=seed) for seed in range(500))
    found = {tuple(result.probes): result for result in results}
    assert set(found) == set(combinations([0, 1, 3, 4, 6, 7], 3))
    return list(found.values())


def test_over_every_draw_the_square_and_its_variance_are_unbiased(every_draw):
    squares = np.array([found.estimate**2 for found in every_draw])
    assert squares.mean() == pytest.approx(squared_residuals(MATRIX).sum())
    variances = [(2 * f.estimate * (f.gaussian[1] - f.estimate) / 1.2815516) ** 2 for f in every_draw]
    assert np.mean(variances) == pytest.approx(squares.var())


def test_every_draw_has_the_papers_gaussian_interval(every_draw):
    q, n = 3, 6
    for found in every_draw:
        z = squared_residuals(MATRIX)[found.probes] * n / q
        variance = q * (n - q) / (4 * n * (q - 1) * z.sum()) * np.sum((z - z.sum() / q) ** 2)
        expected = np.sqrt(z.sum()) + np.array([-1.2815516, 1.2815516]) * np.sqrt(variance)
        np.testing.assert_allclose(found.gaussian, expected, rtol=1e-6)


def test_every_draw_has_the_papers_finite_sample_bootstrap_interval(every_draw):
    for found in every_draw:
        z = squared_residuals(MATRIX)[found.probes] * 6 / 3
        shifts = np.sort([sum(resample) - z.sum() for resample in product(z, repeat=3)]) * np.sqrt(3 / 6)
        # The 10% and 90% points of the 27 resamples fall well inside runs of three equal ones.
        expected = np.sqrt(np.maximum(z.sum() - shifts[[-3, 2]], 0))
        np.testing.assert_allclose(found.bootstrap, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("rows", "columns"), [(ROWS, COLUMNS), ([3], [0, 1, 7]), ([0, 2, 3], [6]), ([], []), ([0], range(8))]
)
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX + 1j * MATRIX[::-1], (9 * MATRIX).astype(np.int8)])
def test_probing_every_column_is_exact(matrix, rows, columns):
    found = blind_error(matrix, rows, columns, probes=100)
    error = np.sqrt(squared_residuals(1.0 * matrix, rows, list(columns)).sum())
    np.testing.assert_allclose([found.estimate, *found.gaussian, *found.bootstrap], error)


def test_weighted_draws_are_unbiased_and_ideal_weights_are_exact():
    squared = squared_residuals(MATRIX)
    found = blind_error(MATRIX, ROWS, COLUMNS, 1, weights=squared)
    assert found.estimate**2 == pytest.approx(squared.sum())
    assert np.isnan([found.gaussian, found.bootstrap]).all()
    squares = [
        blind_error(MATRIX, ROWS, COLUMNS, 2, np.arange(1, 9), seed=s).estimate ** 2 for s in range(800)
    ]
    assert np.mean(squares) == pytest.approx(squared.sum(), abs=5 * np.std(squares) / np.sqrt(800))


def test_only_the_skeleton_and_the_probes_are_read():
    touched = np.zeros(MATRIX.shape, dtype=bool)

    class Watched:
        shape = MATRIX.shape

        def __getitem__(self, index):
            touched[index] = True
            return MATRIX[index]

    found = blind_error(Watched(), ROWS, COLUMNS, 2)
    assert set(np.flatnonzero(touched.any(axis=0))) == {*COLUMNS, *found.probes}


def test_storage_and_scale_do_not_matter(tmp_path):
    expected = blind_error(MATRIX, ROWS, COLUMNS, 3, seed=1)
    with h5py.File(tmp_path / "matrix.h5", "w") as file:
        stored = file.create_dataset("matrix", data=MATRIX)
        for matrix, scale in (
            (stored, 1),
            (sparse.csc_array(MATRIX), 1),
            (1e200 * MATRIX, 1e200),
            (1e-200 * MATRIX, 1e-200),
        ):
            found = blind_error(matrix, ROWS, COLUMNS, 3, seed=1)
            np.testing.assert_allclose(found.gaussian, scale * np.array(expected.gaussian))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"matrix": np.ones(5)}, "shape"),
        ({"matrix": MATRIX * np.nan}, "not finite"),
        ({"rows": [6]}, "rows must lie from 0 to 5"),
        ({"rows": [0.5]}, "integer"),
        ({"columns": [1, 1]}, "repeat"),
        ({"probes": 0}, "probes"),
        ({"probes": [3, 4]}, "probes"),
        ({"weights": np.ones(6)}, "each of 8 columns"),
        ({"weights": np.arange(8)}, "uncounted"),
        ({"confidence": 95}, "confidence"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        blind_error(**{"matrix": MATRIX, "rows": ROWS, "columns": COLUMNS, **change})
