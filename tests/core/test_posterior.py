import numpy as np
import pytest

from bluesky_cur.core._posterior import infer

CAUSES = {"first": np.array([[1.0, 0], [10, 0]]), "second": np.array([[0, 10.0]])}


def test_a_clear_cause_is_corrected_and_leaves_the_readings_error():
    found = infer(np.eye(2), np.array([20.0, 0]), CAUSES, 0.1)
    assert found.shown("first") and not found.possible("second")
    np.testing.assert_allclose(found.mean, [20 * 100 / 101, 0])
    assert found.errors[0].std() == pytest.approx(1, abs=0.1)


def test_with_no_cause_nothing_is_corrected_and_little_is_in_doubt():
    found = infer(np.eye(2), np.array([0.3, -0.5]), CAUSES, 0.1)
    assert not (found.mean.any() or found.amiss)
    assert np.mean(found.errors.any(axis=0)) < 0.1


def test_a_cause_that_no_reading_bears_on_keeps_its_prior():
    found = infer(np.array([[1.0, 0]]), np.array([0.0]), CAUSES, 0.3)
    assert found.chances["second"].sum() == pytest.approx(0.3, abs=0.04)
    assert found.errors[1][found.errors[1] != 0].std() == pytest.approx(10, rel=0.2)


def test_causes_that_mimic_each_other_are_both_left_open():
    found = infer(np.array([[1.0, 1]]), np.array([15.0]), CAUSES, 0.1)
    assert all(found.possible(cause) and not found.shown(cause) for cause in CAUSES)
    assert np.abs(found.errors.sum(axis=0)).max() < 5 < np.abs(found.errors).max()
