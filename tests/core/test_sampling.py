from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_cur.core.readings._sampling import draw, inclusion_probabilities


@pytest.mark.parametrize(
    ("sizes", "count", "expected"),
    [
        ([1, 2, 3, 4], 2, [0.2, 0.4, 0.6, 0.8]),
        ([1, 100, 1, 2], 2, [0.25, 1, 0.25, 0.5]),
        ([1000, 10, 1, 1, 0], 3, [1, 1, 0.5, 0.5, 0]),
        ([0, 0, 0, 0], 1, [0.25] * 4),
        ([0, 5, 1], 3, [0, 1, 1]),
        ([1, 2], 7, [1, 1]),
        ([1, 2], 0, [0, 0]),
        ([1e308, 1e308, 1e10, 1e10], 3, [1, 1, 0.5, 0.5]),
        ([], 2, []),
    ],
)
def test_worked_probabilities(sizes, count, expected):
    np.testing.assert_allclose(inclusion_probabilities(np.array(sizes), count), expected)


@given(
    st.lists(st.just(0.0) | st.floats(1e-30, 1e30), min_size=1, max_size=40).filter(any),
    st.integers(1, 40),
)
def test_probabilities_are_proportional_below_the_cap_and_give_the_count(sizes, count):
    sizes = np.array(sizes)
    probabilities = inclusion_probabilities(sizes, count)
    expected = min(count, np.count_nonzero(sizes))
    assert probabilities.sum() == pytest.approx(expected)
    scale = np.max(probabilities[sizes > 0] / sizes[sizes > 0])
    np.testing.assert_allclose(probabilities, np.minimum(scale * sizes, 1))

    drawn = draw(probabilities, np.random.default_rng(count))
    assert len(drawn) == expected
    assert np.all(np.diff(drawn) > 0)
    assert set(np.flatnonzero(probabilities == 1)) <= set(drawn) <= set(np.flatnonzero(sizes))


@pytest.mark.parametrize(("size", "count"), [(-1, 1), (np.nan, 1), (np.inf, 1), (1, -1)])
def test_bad_sizes_and_counts_are_refused(size, count):
    with pytest.raises(ValueError, match="negative"):
        inclusion_probabilities(np.array([1.0, size]), count)


@pytest.mark.parametrize("last", [0.35, 0.6], ids=["whole count", "fractional count"])
def test_inclusion_is_exact_over_all_offsets(last):
    probabilities = np.array([0.15, 1, 0, 0.9, 0.05, 0.55, last])
    order = np.array([3, 0, 6, 2, 1, 5, 4])
    offsets = (np.arange(100) + 0.5) / 100
    drawn = [draw(probabilities, SimpleNamespace(random=lambda u=u: u), order) for u in offsets]
    np.testing.assert_allclose(np.bincount(np.concatenate(drawn)) / 100, probabilities)


def test_shuffled_draws_have_the_stated_probabilities():
    rng = np.random.default_rng(0)
    probabilities = inclusion_probabilities(np.array([30, 9, 5, 3, 1, 1, 0.5]), 3)
    drawn = np.concatenate([draw(probabilities, rng) for _ in range(5000)])
    margin = 4 * np.sqrt(probabilities * (1 - probabilities) / 5000)
    assert np.all(np.abs(np.bincount(drawn) / 5000 - probabilities) <= margin)


def test_equal_probabilities_make_every_subset_equally_likely():
    rng = np.random.default_rng(0)
    counts = Counter(tuple(draw(np.full(5, 0.4), rng)) for _ in range(4000))
    np.testing.assert_allclose(list(counts.values()), np.full(10, 400), atol=75)


def test_an_order_spreads_the_sample_along_it():
    rng = np.random.default_rng(0)
    order = rng.permutation(100)
    places = np.argsort(order)[draw(np.full(100, 0.1), rng, order)]
    assert sorted(places // 10) == list(range(10))


def test_a_million_units_give_the_exact_count():
    rng = np.random.default_rng(0)
    assert len(draw(inclusion_probabilities(rng.lognormal(0, 2, 10**6), 10_000), rng)) == 10_000


def test_nothing_is_drawn_from_nothing():
    rng = np.random.default_rng(0)
    assert len(draw(np.zeros(3), rng)) == len(draw(np.zeros(0), rng)) == 0
