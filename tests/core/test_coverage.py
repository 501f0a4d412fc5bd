"""The sampling margin, over thousands of draws of the probes on one fit. The draws are the planner's own."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from bluesky_cur import simulate
from bluesky_cur.core._tuning import TUNING
from bluesky_cur.core.certificate._bound import Draw, Estimate
from bluesky_cur.core.readings import inclusion_probabilities
from bluesky_cur.core.planner._sweeps import _scattered, _spread
from sim_devices import phantom
from tests.core.cases import EDGE, edge_map
from tests.core.scans import analysed, rare

DRAWS, SHAPE = 2000, (40, 32, 32)
SAMPLES = {"film": {}, "grains": {"grains": 30}, "inclusions": {"rare_grains": 3}}


@cache
def fitted(name):
    """A phantom, the model of a short scan of it, and the size by which its pixels are drawn."""
    sample = phantom(SHAPE, seed=1, energies="uneven", **SAMPLES[name])
    fit = (
        analysed(simulate(sample.cube, sample.energies, threshold=0.05, seed=0, drift="ignore")).parts[0].fit
    )
    return sample, fit.predicted(slice(None)).reshape(SHAPE), fit.sizes * (1 + fit.distances / 2)


def judged(draws, truth):
    found = [Estimate.of([each]) for each in draws]
    values, margins = (
        np.array([each.value for each in found]),
        np.array([each.margins(0.05) for each in found]),
    )
    assert values.mean() == pytest.approx(truth, abs=3 * values.std() / np.sqrt(DRAWS))
    assert rare(np.sum(values + margins[:, 1] < truth), DRAWS)
    assert rare(np.sum(values - margins[:, 0] > truth), DRAWS)
    # Nor is it much wider than it need be.
    assert np.median(margins[:, 1]) < 5 * (truth - np.quantile(values, 0.05))


def test_the_bound_has_its_closed_form():
    squares, ones = np.array([1.0, 9, 2, 30, 4, 1]), np.ones(6)
    found = Estimate.of([Draw(squares, 0.5 * ones, 10 * ones, ones, np.arange(6))])
    error = 10 * np.sqrt(6 * np.mean(np.diff(squares) ** 2) / 2)
    assert (found.value, found.error, found.freedom) == pytest.approx((440, error, 5))
    above = 470 * np.expm1(TUNING.margin * stats.t.ppf(0.95, 5) * error / 470)
    assert found.margins(0.05)[1] == pytest.approx(above)


def test_probes_that_happen_to_agree_still_have_the_spread_of_gaussian_errors():
    ones = np.ones(50)
    assert Estimate.of([Draw(ones, 0 * ones, ones, ones, np.arange(50))]).error == pytest.approx(np.sqrt(100))


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("noise", [0, 1])
def test_scattered_probes_bound_the_cubes_error(name, noise):
    """With `noise`, each probe is read twice, and their mean is as noisy as the model is wrong."""
    (sample, model, sizes), rng = fitted(name), np.random.default_rng(0)
    residuals, chances = (sample.clean - model).reshape(SHAPE[0], -1), inclusion_probabilities(sizes, 10)
    scales = noise * np.sqrt(np.mean(residuals**2) * sizes / sizes.mean())

    def draw():
        drawn = _scattered(chances, np.arange(SHAPE[0]), SHAPE[2], rng)
        at, energy = drawn["scattered"], np.repeat(np.arange(SHAPE[0]), drawn["scattered_counts"])
        mean, half = rng.normal(size=(2, at.size)) * scales[at]
        return Draw(
            (residuals[energy, at] + mean) ** 2, half**2, 1 / chances[at], sizes[at], np.arange(at.size)
        )

    judged((draw() for _ in range(DRAWS)), np.sum(residuals**2))


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("count", [16, 64])
def test_whole_probes_bound_a_maps_error(name, count):
    (sample, model, sizes), rng = fitted(name), np.random.default_rng(0)
    truth, found = (edge_map(each, sample.energies, EDGE).ravel() for each in (sample.cube, model))
    present = np.isfinite(truth + found)
    squares, expected = (found - truth)[present] ** 2, (sizes / model[-1].ravel() ** 2)[present]
    chances = inclusion_probabilities(expected, count)

    def draw():
        at = _spread(chances, rng)
        return Draw(squares[at], np.zeros(at.size), 1 / chances[at], expected[at], at)

    judged((draw() for _ in range(DRAWS)), squares.sum())
