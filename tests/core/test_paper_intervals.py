import tracemalloc

import numpy as np
import pytest

from bluesky_cur.core.certificate._paper_intervals import bootstrap_interval, gaussian_interval


def seeded_bootstrap(squared, probabilities, confidence):
    return bootstrap_interval(squared, probabilities, confidence, np.random.default_rng(0))


both = pytest.mark.parametrize("interval", [gaussian_interval, seeded_bootstrap])


def test_gaussian_interval_is_the_papers():
    squared, q, n = np.array([3.0, 1, 4, 1, 5]), 5, 20
    terms = squared * n / q
    variance = q * (n - q) / (4 * n * (q - 1) * terms.sum()) * np.sum((terms - terms.mean()) ** 2)
    expected = np.sqrt(terms.sum()) + np.array([-1.96, 1.96]) * np.sqrt(variance)
    np.testing.assert_allclose(gaussian_interval(squared, np.full(q, q / n), 0.95), expected, rtol=1e-5)


def test_bootstrap_interval_is_the_papers_reflected_one():
    # A resample holds the 4 in 0, 1, 2 or 3 copies with chances 8, 12, 6 and 1 in 27. Its 10% and 90%
    # points are 0 and 2 copies, its 2% and 98% points 0 and 3.
    squared, probabilities = np.array([2, 2, 4]) * 1e-9, np.full(3, 1e-9)
    np.testing.assert_allclose(np.square(seeded_bootstrap(squared, probabilities, 0.8)), [6, 10])
    np.testing.assert_allclose(np.square(seeded_bootstrap(squared, probabilities, 0.96)), [4, 10])


@both
def test_the_interval_narrows_as_the_population_is_used_up(interval):
    terms = np.random.default_rng(0).uniform(1, 2, 40)
    few, most, census = (np.ptp(interval(terms * p, np.full(40, p), 0.95)) for p in (1e-6, 0.75, 1))
    assert most == pytest.approx(few / 2, rel=0.01)
    assert census == 0


@both
def test_the_lower_end_stops_at_zero(interval):
    lower, upper = interval(np.array([0.0, 0, 0, 0, 1]), np.full(5, 0.01), 0.99)
    assert lower == 0
    assert upper > 10


@both
def test_no_residual_gives_no_error(interval):
    assert interval(np.zeros(4), np.full(4, 0.1), 0.95) == (0, 0)


@both
@pytest.mark.parametrize("probabilities", [[], [0.5], [1], [1, 0.5]])
def test_too_few_probes_give_nan(interval, probabilities):
    assert np.isnan(interval(np.ones(len(probabilities)), np.array(probabilities), 0.95)).all()


@pytest.mark.parametrize("count", [200, 10_000])
def test_many_weighted_probes_give_the_gaussian_interval_in_little_memory(count):
    rng = np.random.default_rng(0)
    sample = rng.exponential(size=count), rng.uniform(0.2, 0.6, count), 0.9
    tracemalloc.start()
    interval = seeded_bootstrap(*sample)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    gaussian = gaussian_interval(*sample)
    np.testing.assert_allclose(interval, gaussian, atol=0.08 * np.ptp(gaussian))
    assert peak < 8e6
