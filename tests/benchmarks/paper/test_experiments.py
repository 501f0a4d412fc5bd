"""Small seeded runs of the experiments, and their shortcuts against dense algebra."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from bluesky_cur import _blind_error

from . import approximations, matrices, measured, synthetic
from .__main__ import report


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def dense_residuals(matrix, columns, core, rows):
    return np.sum((matrix - columns @ np.linalg.pinv(core) @ rows) ** 2, axis=0)


def test_blockwise_residuals_are_the_dense_ones(rng):
    blocks = list(rng.normal(size=(3, 8, 8)))
    matrix, right, left = block_diag(*blocks), rng.normal(size=(24, 4)), rng.normal(size=(24, 6))
    np.testing.assert_allclose(
        approximations.squared_residuals(blocks, approximations.sketch(blocks, right, left)),
        dense_residuals(matrix, matrix @ right, left.T @ matrix @ right, left.T @ matrix),
    )


@pytest.mark.parametrize("n_rows", [9, 20, 30])
def test_chan_residuals_are_the_dense_ones(n_rows):
    chan = np.eye(n_rows, 20) - np.triu(np.ones((n_rows, 20)), 1)
    dense = dense_residuals(chan, chan[:, :5], chan[:5, :5], chan[:5])
    np.testing.assert_allclose([0] * 5 + list(matrices.chan_residuals(n_rows, 20, 5)), dense, atol=1e-9)


def test_leave_right_out_equals_the_papers_fast_formula(rng):
    nystrom = approximations.gaussian_nystrom([rng.normal(size=(20, 20))], 6, rng)
    inverse = np.linalg.inv(nystrom.core.T @ nystrom.core)
    fast = np.linalg.norm(nystrom.columns @ inverse / np.diag(inverse)) / np.sqrt(6)
    assert approximations.leave_right_out(nystrom) == pytest.approx(fast)


def test_five_probes_follow_an_exponentially_falling_error(rng):
    table = synthetic.exponential_decay(rng, size=120, ranks=(10, 80), trials=100)
    assert table["true error"][1] < table["true error"][0] / 100
    assert not table.misses


def test_fifteen_probes_find_the_error_of_a_poor_approximation(rng):
    blocks = matrices.frankenstein(800, rng)
    table = synthetic.frankenstein(blocks, rng, ranks=(10, 40), trials=200)
    np.testing.assert_allclose(table["true error"], np.linalg.norm(blocks), rtol=1e-6)
    assert not table.misses


def test_leave_right_out_works_for_nystrom_and_fails_for_cur(rng):
    decaying, blocks = matrices.exponential_decay(200, rng), matrices.frankenstein(800, rng)
    assert not synthetic.left_out(decaying, blocks, rng, ranks=(20, 40)).misses


def test_variance_follows_the_formula_and_is_bounded_whatever_the_rows_and_rank(rng):
    assert not synthetic.variance(rng, heights=(160, 10240), counts=(8,), trials=1000).misses


@pytest.mark.slow
def test_coverage_is_within_three_points_of_the_papers_beyond_sampling_error(rng):
    bootstrap, gaussian = synthetic.coverage(rng, size=2000, ranks=(50,), trials=1500)
    assert not bootstrap.misses + gaussian.misses


@pytest.mark.slow
def test_a_lone_column_is_missed_unless_the_weights_favour_it(rng):
    table = synthetic.worst_case(rng, trials=1000)
    assert table["within a factor 2"][0] == 0
    assert not table.misses


def test_a_wrong_estimator_fails_the_command(rng, monkeypatch, capsys):
    def run():
        return report([synthetic.exponential_decay(rng, size=60, ranks=(10,)), "a note"])

    assert run() == 0
    monkeypatch.setattr(_blind_error, "squared_error", lambda squared, probabilities: squared.sum())
    assert run() == 1
    assert "MISSED: the mean estimate" in capsys.readouterr().out


def test_curiss_recovers_a_cube_of_low_rank(rng):
    cube = (rng.random((30, 3)) @ rng.random((3, 20 * 7))).reshape(30, 20, 7)
    _, squared = measured.curiss_residuals(cube, None, 0.3, rng)
    np.testing.assert_allclose(squared, np.zeros(20), atol=1e-18)


@pytest.mark.parametrize("name", ["DS4.hdf5", "als_71214078.hdf5"])
def test_two_extra_lines_follow_the_error_on_real_data(real_file, name, rng):
    table = measured.two_extra_lines(real_file(name), rng, fractions=(0.05, 0.2), trials=40)
    assert table["true error"][1] < table["true error"][0]
    assert not table.misses
    assert f"{table['ratio'][0]:.3g}" in str(table)
