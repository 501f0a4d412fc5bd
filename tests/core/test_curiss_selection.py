from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from bluesky_cur.core.planner._curiss_selection import budget_split, energy_order, pivot_units


@pytest.mark.parametrize(
    ("fraction", "n_energies", "n_units", "expected"),
    [
        (0.1, 152, 40, (4, 3)),
        (0.1, 100, 100, (5, 5)),
        (0.021, 100, 100, (1, 1)),  # two images would leave nothing for a line
        (199 / 10_000, 100, 100, (1, 1)),
        (0.01, 100, 100, (1, 1)),  # too little for either
        (-0.01, 100, 100, (1, 1)),
        (1, 3, 100, (2, 100)),
    ],
)
def test_worked_budgets(fraction, n_energies, n_units, expected):
    assert budget_split(fraction, n_energies, n_units) == expected


@given(st.floats(0.01, 1), st.integers(2, 300), st.integers(2, 20_000))
def test_the_budget_is_kept_and_buys_no_further_unit(fraction, n_energies, n_units):
    budget = fraction * n_energies * n_units
    assume(budget >= n_energies + n_units)
    n_images, n_skeleton = budget_split(fraction, n_energies, n_units)
    spent = n_images * n_units + n_skeleton * (n_energies - n_images)
    assert spent - 1e-6 <= budget < spent + n_energies - n_images


def test_energies_are_successive_draws_by_leverage():
    rng = np.random.default_rng(0)
    leverage = np.array([0.6, 0.3, 0.1, 0])
    references = np.outer(np.sqrt(leverage), [1, 5])  # a second copy of a spectrum adds nothing
    orders = Counter(tuple(energy_order(references, 4, rng)) for _ in range(3000))
    assert len(orders) == 6
    for (first, second, _, last), count in orders.items():
        assert last == 3
        expected = leverage[first] * leverage[second] / (1 - leverage[first])
        assert count / 3000 == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("references", [None, np.zeros((4, 2))])
def test_energies_are_uniform_without_useful_references(references):
    rng = np.random.default_rng(0)
    orders = np.array([energy_order(references, 4, rng) for _ in range(1000)])
    assert np.all(np.sort(orders) == np.arange(4))
    np.testing.assert_allclose(np.bincount(orders[:, 0]), 250, atol=50)


def test_pivots_are_drawn_by_the_squared_volume_of_the_leading_vectors():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(5, 8))
    leading = np.linalg.svd(rows)[0][:, :3]
    counts = Counter(tuple(sorted(pivot_units(rows, 3, rng))) for _ in range(3000))
    for units in combinations(range(5), 3):
        assert counts[units] / 3000 == pytest.approx(np.linalg.det(leading[list(units)]) ** 2, abs=0.025)


@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("count", [0, 3, 7, 12])
def test_any_count_gives_distinct_units_that_span_the_rows(rank, count):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(12, rank)) @ rng.normal(size=(rank, 3))
    rows[::2] = 0
    units = pivot_units(rows, count, rng)
    assert len(set(units)) == len(units) == count
    assert count == 0 or np.linalg.matrix_rank(rows[units]) == rank
