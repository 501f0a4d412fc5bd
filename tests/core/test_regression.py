import numpy as np
import pytest

from bluesky_cur.core._tuning import RIDGE
from bluesky_cur.core.model import pseudoinverse, regress


def ridge(x, y, precisions):
    """Least squares on the weighted readings, with a further row for each coefficient's prior."""
    rows = np.vstack([(x * np.sqrt(precisions)).T, np.eye(len(x)) / RIDGE])
    return np.linalg.lstsq(rows, np.append(y * np.sqrt(precisions), np.zeros(len(x))), rcond=None)[0]


def problem(places=1):
    """Four energies, three images and twelve probes. Some entries were not read."""
    rng = np.random.default_rng(0)
    precisions = rng.exponential(size=(4, 12)) * (rng.random((4, 12)) < 0.8)
    return rng.normal(size=(places, 3, 12)), rng.normal(size=(4, 12)), precisions


@pytest.mark.parametrize("places", [1, 4], ids=["still", "moved"])
@pytest.mark.parametrize("n_folds", [12, 5], ids=["one out", "folds"])
def test_a_probe_is_predicted_by_a_ridge_regression_without_its_fold(places, n_folds):
    (x, y, precisions), folds = problem(places), np.arange(12) % n_folds
    found = regress(x, y, precisions, folds)
    for energy, images in enumerate(np.broadcast_to(x, (4, 3, 12))):
        whole = ridge(images, y[energy], precisions[energy])
        np.testing.assert_allclose(found.coefficients[energy], whole)
        np.testing.assert_allclose(found.fitted[energy], whole @ images)
        for probe, fold in enumerate(folds):
            use = folds != fold
            without = ridge(images[:, use], y[energy, use], precisions[energy, use])
            assert found.held_out[energy, probe] == pytest.approx(without @ images[:, probe])


def test_leverage_is_how_far_a_fitted_value_follows_its_reading():
    (x, y, precisions), folds = problem(), np.arange(12) % 5
    found = regress(x, y, precisions, folds)
    for probe, nudge in enumerate(np.eye(12)):
        followed = regress(x, y + nudge, precisions, folds).fitted - found.fitted
        np.testing.assert_allclose(found.leverage[:, probe], followed[:, probe], atol=1e-12)


def test_the_covariance_is_that_of_the_coefficients_errors():
    rng, (x, _, precisions) = np.random.default_rng(1), problem()
    truth, precisions = rng.normal(0, RIDGE, (20_000, 3)), np.tile(precisions[0] + 0.1, (20_000, 1))
    found = regress(x, rng.normal(truth @ x[0], precisions**-0.5), precisions, np.zeros(12, int))
    errors = (found.coefficients - truth) @ np.linalg.inv(np.linalg.cholesky(found.covariances[0])).T
    np.testing.assert_allclose(np.cov(errors.T), np.eye(3), atol=0.04)


@pytest.mark.parametrize("n_columns", [3, 8])
def test_without_noise_it_is_the_papers_cur(n_columns):
    matrix, rows = np.random.default_rng(0).normal(size=(10, 30)), [1, 4, 8]
    c, r = matrix[:, :n_columns], matrix[rows]
    found = regress(c[None, rows], c, np.full(c.shape, 1e11), np.arange(n_columns))
    np.testing.assert_allclose(found.coefficients @ r, c @ np.linalg.pinv(c[rows]) @ r, atol=1e-6)


@pytest.mark.parametrize("n_images", [3, 5], ids=["as many as the rank", "more"])
def test_a_matrix_of_low_rank_is_recovered(n_images):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(10, 3)) @ rng.normal(size=(3, 30))
    c = matrix[:, :8]
    found = regress(c[None, :n_images], c, np.full(c.shape, 1e11), np.arange(8))
    np.testing.assert_allclose(found.coefficients @ matrix[:n_images], matrix, atol=1e-6)
    np.testing.assert_allclose(found.held_out, c, atol=1e-6)


@pytest.mark.parametrize("n_skeleton", [2, 3, 6])
def test_the_published_core_rests_on_the_skeleton_alone(n_skeleton):
    matrix, rows = np.random.default_rng(0).normal(size=(10, 12)), [1, 4, 8]
    c = matrix[:, :n_skeleton]
    found = pseudoinverse(matrix[None, rows], matrix, np.tile(np.arange(12) < n_skeleton, (10, 1)))
    cur = c @ np.linalg.pinv(c[rows]) @ matrix[rows]
    np.testing.assert_allclose(found.coefficients @ matrix[rows], cur, atol=1e-10)
    np.testing.assert_allclose(found.held_out[:, n_skeleton:], cur[:, n_skeleton:], atol=1e-10)
