import numpy as np
import pytest

from bluesky_cur.core.instrument._noise import learned
from bluesky_cur.core.instrument._plateau import plateau
from sim_devices import phantom

KINDS = {
    "shot": lambda value, dwell: 0.01 * value / dwell,
    "read": lambda value, dwell: 0.01 * value / dwell + 0.001 / dwell**2,
    "floor": lambda value, dwell: 0.01 * value / dwell + 0.02 * value**2,
    "optical density": lambda value, dwell: 0.01 * np.exp(value) / dwell,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1, 1e-16])
def test_the_noise_is_learned_from_entries_read_twice(kind, scale):
    rng, variance = np.random.default_rng(0), KINDS[kind]
    values, dwells = rng.uniform(0.1, 2, 20_000), rng.choice([0.03, 0.3, 3], 20_000)
    squares = scale * variance(values, dwells) * rng.normal(size=20_000) ** 2
    noise = learned(values, squares, rng.integers(10, size=20_000), dwells, np.arange(10))
    at = np.array([[0.3], [1.0], [1.8]]), np.array([0.03, 0.3, 3])
    np.testing.assert_allclose(noise.variance(at[0], 5, at[1]), scale * variance(*at), rtol=0.15)


def test_a_few_spikes_are_not_noise():
    rng = np.random.default_rng(0)
    squares = np.append(rng.normal(size=2000) ** 2, [1e6] * 5)
    noise = learned(np.ones(2005), squares, np.zeros(2005, int), np.ones(2005), np.arange(1))
    assert noise.variance(1.0, 0) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("edge", [0.05, 0.5, 0.92])
@pytest.mark.parametrize("counts", [300, 30_000])
def test_noise_is_found_without_repeats(edge, counts):
    noisy, clean = (phantom((80, 6, 7), edge=edge, counts=n).cube.reshape(80, -1) for n in (counts, None))
    _, squares, level = plateau(noisy)
    assert level
    assert np.sqrt(squares.sum()) == pytest.approx(np.linalg.norm(noisy - clean), rel=0.1)


def test_noise_is_unknown_from_too_few_energies():
    assert not plateau(np.ones((5, 100)))[2]
