from itertools import combinations, permutations
from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur.core.certificate._estimator import (
    estimated_variance,
    squared_error,
)
from bluesky_cur.core.readings._sampling import draw, inclusion_probabilities
from tests.benchmarks.paper.synthetic import uniform_variance


def cur_residual(n_columns):
    """The squared residuals outside the skeleton of a rank-2 CUR, and its whole squared error."""
    matrix = np.random.default_rng(1).normal(size=(6, n_columns))
    residual = matrix - matrix[:, :2] @ np.linalg.pinv(matrix[:2, :2]) @ matrix[:2]
    return np.sum(residual[:, 2:] ** 2, axis=0), np.linalg.norm(residual) ** 2


def over_all_samples(statistic, population, count):
    probabilities = np.full(count, count / len(population))
    return np.array([statistic(np.array(s), probabilities) for s in combinations(population, count)])


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_uniform_draws_are_unbiased_with_the_papers_variance(count):
    squared, truth = cur_residual(10)
    estimates = over_all_samples(squared_error, squared, count)
    papers = (8 - count) / (count * 7) * (8 * np.sum(squared**2) - np.sum(squared) ** 2)
    assert estimates.mean() == pytest.approx(truth, rel=1e-12)
    assert estimates.var() == pytest.approx(papers, rel=1e-12)
    assert uniform_variance(squared, count) == pytest.approx(papers, rel=1e-12)


@pytest.mark.parametrize("sizes", [[1, 2, 3, 4, 2], [50, 1, 2, 3, 1]], ids=["weighted", "one certain"])
def test_weighted_draws_are_unbiased_over_the_whole_design(sizes):
    squared, truth = cur_residual(7)
    probabilities = inclusion_probabilities(np.array(sizes), 2)
    mean = 0
    for order in map(np.array, permutations(range(5))):
        # The sample changes only where the offset crosses the end of a unit.
        edges = np.unique([0, 1, *np.cumsum(probabilities[order]).round(13) % 1])
        for start, width in zip(edges[:-1], np.diff(edges), strict=True):
            rng = SimpleNamespace(random=lambda offset=start + width / 2: offset)
            probes = draw(probabilities, rng, order)
            mean += width / 120 * squared_error(squared[probes], probabilities[probes])
    assert mean == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("count", [2, 5])
def test_estimated_variance_is_unbiased_for_uniform_draws(count):
    squared, _ = cur_residual(10)
    variances = over_all_samples(estimated_variance, squared, count)
    assert variances.mean() == pytest.approx(uniform_variance(squared, count), rel=1e-12)


def test_estimated_variance_matches_the_spread_of_weighted_draws():
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1.2, 100)
    squared = sizes * rng.uniform(0.2, 2, 100)
    probabilities = inclusion_probabilities(sizes, 25)
    samples = [(squared[s], probabilities[s]) for s in (draw(probabilities, rng) for _ in range(4000))]
    spread = np.var([squared_error(*sample) for sample in samples])
    assert np.mean([estimated_variance(*sample) for sample in samples]) == pytest.approx(spread, rel=0.07)


def test_certain_probes_add_no_variance():
    squared, probabilities = np.array([1.0, 4, 2, 1e6]), np.array([0.1, 0.2, 0.5, 1])
    assert estimated_variance(squared, probabilities) == estimated_variance(squared[:3], probabilities[:3])
    assert estimated_variance(squared, np.ones(4)) == 0


@pytest.mark.parametrize("probabilities", [[], [0.5], [0.5, 1]])
def test_variance_needs_two_probes_drawn_by_chance(probabilities):
    assert np.isnan(estimated_variance(np.ones(len(probabilities)), np.array(probabilities)))


def test_the_roots_shortfall_is_the_papers():
    squared = np.arange(1.0, 15)
    shortfall = np.sqrt(squared.sum()) - np.sqrt(over_all_samples(squared_error, squared, 7)).mean()
    assert uniform_variance(squared, 7) / (8 * squared.sum() ** 1.5) == pytest.approx(shortfall, rel=0.03)


def test_the_papers_tail_bound_holds_when_one_column_has_all_the_error():
    squared, tolerance, probability = np.array([1.0] + [0] * 9), 0.8, 0.9
    roots = np.sqrt(over_all_samples(squared_error, squared, 9))
    bound = 2 * np.exp(-2 * (tolerance * (2 - tolerance) * probability) ** 2)
    assert 0 < np.mean(np.abs(roots - 1) >= tolerance) <= bound < 1
