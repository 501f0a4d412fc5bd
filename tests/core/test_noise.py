from dataclasses import replace

import numpy as np
import pytest

from bluesky_cur.core._noise import fit_variance, learn_noise, noise_of
from bluesky_cur.core.readings import image
from tests.core.ledgers import measured

KINDS = {
    "shot": lambda value, dwell: 0.01 * value / dwell,
    "read": lambda value, dwell: 0.01 * value / dwell + 0.001 / dwell**2,
    "dark counts": lambda value, dwell: (0.01 * value + 0.02) / dwell,
    "optical density": lambda value, dwell: 0.01 * np.exp(value) / dwell,
}


def at_one_energy(first, second):
    return learn_noise(first, second, np.zeros(first.size, int), np.ones(first.size), 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1, 1e-8])
def test_the_noise_is_learned_from_entries_read_twice(kind, scale):
    rng, variance = np.random.default_rng(0), KINDS[kind]
    values, dwells = rng.uniform(0.1, 2, 20_000), rng.choice([0.03, 0.3, 3], 20_000)
    half = rng.normal(0, np.sqrt(variance(values, dwells) / 2))
    first, second = scale * (values + half), scale * (values - half)
    noise = learn_noise(first, second, rng.integers(10, size=20_000), dwells, 10)
    value, dwell = np.array([[0.3], [1.0], [1.8]]), np.array([0.03, 0.3, 3])
    expected = scale**2 * variance(value, dwell)
    np.testing.assert_allclose(noise.variance(scale * value, 5, dwell), expected, rtol=0.15)


@pytest.mark.parametrize("photons", [1, 1000])
def test_counted_photons_give_the_detectors_gain(photons):
    rng, gain = np.random.default_rng(0), 7.0
    noise = at_one_energy(*gain * rng.poisson(photons * rng.uniform(0.2, 3, 20_000), (2, 20_000)))
    values = gain * photons * np.array([0.5, 1, 2.5])
    np.testing.assert_allclose(noise.variance(values, 0), gain * values, rtol=0.06)


def test_a_noisy_energy_has_its_own_factor():
    rng = np.random.default_rng(0)
    energy, variances = np.repeat([0, 1, 2], 4000), np.array([1.0, 3, 1])
    pairs = rng.normal(100, np.sqrt(variances[energy]), (2, energy.size))
    noise = learn_noise(*pairs, energy, np.ones(energy.size), 4)
    np.testing.assert_allclose(noise.variance(100.0, np.arange(4)), [*variances, 5 / 3], rtol=0.08)


def test_a_few_spikes_are_not_noise():
    first, second = np.random.default_rng(0).normal(100, 1, (2, 2005))
    first[:5] += 1400
    noise = at_one_energy(first, second)
    assert noise.variance(100.0, 0) == pytest.approx(1, rel=0.1)
    assert noise.pairs == 2000


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_readings_that_repeat_but_for_rounding_have_no_noise(precision):
    values = np.random.default_rng(0).uniform(1, 2, 50)
    noise = at_one_energy(values, values.astype(precision).astype(float))
    assert noise.absent and noise.known
    assert not noise.variance(values, 0).any()


@pytest.mark.parametrize("values", [[], [3.0, 1.0], [0.0] * 50], ids=["none", "two", "no counts"])
def test_pairs_that_may_agree_by_chance_do_not_show_a_replay(values):
    assert not at_one_energy(np.array(values), np.array(values)).absent


def test_the_stated_uncertainty_covers_the_spread_of_the_learned_noise():
    rng = np.random.default_rng(0)
    values = rng.uniform(20, 200, 100)
    noises = [at_one_energy(*rng.poisson(values, (2, 100)).astype(float)) for _ in range(200)]
    ratios = [noise.variance(values, 0).sum() / values.sum() for noise in noises]
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)
    # In a scan, dwells and weights differ from pair to pair, and the spread is some three times this one.
    assert 3 * np.var(ratios) < noises[0].relative_variance < 9 * np.var(ratios)


def test_a_ledgers_second_readings_give_the_noise_at_the_full_dwell():
    short = replace(image(0, 1), again=0.5, dwells=np.array([0.1, 0.4]))
    ledger = measured(np.full((2, 60, 60), 50.0), short, noise=0.5, rng=np.random.default_rng(0))
    noise = noise_of(ledger, 0)
    assert noise.pairs == pytest.approx(3600, rel=0.05)
    np.testing.assert_allclose(noise.variance(50.0, np.arange(2)), 0.25, rtol=0.15)


def test_a_variance_is_fitted_with_its_floor_and_its_slope():
    rng = np.random.default_rng(0)
    design = np.vander(rng.lognormal(0, 1.5, 50_000), 3, increasing=True)
    coefficients, _ = fit_variance(design, design @ [2, 3, 0.5] * rng.normal(size=50_000) ** 2)
    np.testing.assert_allclose(coefficients, [2, 3, 0.5], rtol=0.1)


def test_a_variance_that_falls_is_never_continued_below_zero():
    x = np.linspace(0, 1, 100)
    coefficients, _ = fit_variance(np.vander(x, 2, increasing=True), 2 - x)
    np.testing.assert_allclose(coefficients, [1.5, 0])


def test_an_energy_that_is_plainly_noisier_is_believed_and_a_lost_beam_is_not():
    rng, energy = np.random.default_rng(0), np.repeat(np.arange(8), 16)
    first, second = 1 + rng.normal(0, 0.01 * np.where(energy == 3, 20, 1), (2, energy.size))
    second[energy == 5] = 0
    variances = learn_noise(first, second, energy, np.ones(energy.size), 8).variance(1.0, np.arange(8))
    np.testing.assert_allclose(np.sqrt(variances)[[0, 3]], [0.01, 0.2], rtol=0.5)
    assert variances[5] < variances[3] / 10
