import numpy as np
import pytest
from scipy.linalg import block_diag

from bluesky_cur import simulate
from bluesky_cur.core.certificate._published import paper_figures, whole_probes
from bluesky_cur.core.readings import Role
from bluesky_cur.core.model import Fit
from bluesky_cur.core.model._denoising import wiener
from bluesky_cur.core.model._regression import Equations, chain
from sim_devices import phantom
from tests.core.scans import analysed

SAMPLE = phantom((50, 24, 20), seed=1)


def part(**options):
    return analysed(simulate(SAMPLE.cube, SAMPLE.energies, seed=0, **options)).parts[0]


def test_the_normal_equations_are_those_of_each_energy_without_each_fold():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(3, 200)), rng.normal(size=200), rng.random(200)
    scattered, fold, energy = rng.random(200) < 0.5, rng.integers(4, size=200), rng.integers(5, size=200)
    found = Equations.of(x, y, weights, (scattered, fold, energy), 5)
    for kind, left_out, at in np.ndindex(2, 4, 5):
        use = weights * (energy == at) * (scattered | (kind == 0)) * ((fold != left_out) | (fold == 0))
        np.testing.assert_allclose(found.grams[kind, left_out, at], (x * use) @ x.T, atol=1e-12)
        np.testing.assert_allclose(found.moments[kind, left_out, at], (x * use) @ y, atol=1e-12)


def test_the_chain_is_least_squares_with_a_penalty_on_each_step():
    rng = np.random.default_rng(0)
    x, y, ties = rng.normal(size=(6, 9, 3)), rng.normal(size=(6, 9)), rng.exponential(5, (5, 3))
    steps = np.sqrt(ties.reshape(-1, 1)) * np.kron(np.diff(np.eye(6), axis=0), np.eye(3))
    expected = np.linalg.lstsq(np.vstack([block_diag(*x), steps]), np.append(y, np.zeros(15)), rcond=None)[0]
    found = chain(x.transpose(0, 2, 1) @ x, np.einsum("eri,er->ei", x, y), ties)
    np.testing.assert_allclose(found.ravel(), expected)


def test_the_denoiser_is_wieners_filter():
    rng = np.random.default_rng(0)
    mixing, noise = rng.normal(size=(3, 2)), np.diag([0.5, 1.0, 2.0])
    images = 7 + mixing @ rng.normal(size=(2, 200_000)) + np.sqrt(noise) @ rng.normal(size=(3, 200_000))
    mix, left = wiener(images, noise, 3)
    expected = noise @ np.linalg.inv(mixing @ mixing.T + noise)
    np.testing.assert_allclose(mix[:, :-1], expected, atol=0.01)
    np.testing.assert_allclose(mix[:, -1], -7 * expected.sum(axis=1), atol=0.1)
    np.testing.assert_allclose(left, noise - expected @ noise, atol=0.02)


@pytest.mark.parametrize("unit", ["pixel", "line"])
def test_a_cube_of_low_rank_is_recovered_to_rounding(unit):
    sample = phantom((50, 24, 20), seed=1, species=3, counts=None)
    result = simulate(sample.cube, sample.energies, threshold=1e-4, unit=unit, seed=0)
    error = np.linalg.norm(result.cube - sample.cube) / np.linalg.norm(sample.cube)
    assert result.stop_reason == "threshold"
    assert max(error, 0.99e-6) <= result.upper <= 1e-5  # It never claims to beat rounding.


@pytest.mark.parametrize("unit", ["pixel", "line"])
@pytest.mark.parametrize("role", [Role.PROBE, Role.SCATTERED])
def test_a_probe_is_scored_by_a_fit_without_it(unit, role):
    """Spoil one probe. The model follows it, but its held-out prediction hardly moves."""
    found = part(threshold=0.03, unit=unit)
    readings, before = found.survey.readings, found.fit
    ours = (readings.role == role) & ~np.isin(readings.energy, found.survey.maps.energies)
    chosen = readings.group == readings.group[ours][ours.sum() // 2]
    readings.values[0, chosen] += 0.02
    after = Fit(found.survey, 0)
    followed, leaked = (
        1 - np.mean((new - old)[chosen]) / 0.02
        for old, new in ((before.seen, after.seen), (before.unseen, after.unseen))
    )
    assert abs(leaked) < 0.25 * followed


def test_curiss_completes_with_the_pseudoinverse_core():
    found = part(strategy="curiss", unit="line", max_fraction=0.4)
    matrix, readings = SAMPLE.cube.reshape(50, -1), found.survey.readings
    rows, columns = found.survey.maps.energies, np.unique(readings.pixel[readings.role == Role.SKELETON])
    cur = matrix[:, columns] @ np.linalg.pinv(matrix[np.ix_(rows, columns)]) @ matrix[rows]
    np.testing.assert_allclose(found.model.coefficients.T @ matrix[rows], cur, atol=1e-9)
    assert np.ptp(readings.probability[readings.role == Role.SCATTERED]) < 1e-12


def test_the_papers_intervals_get_residuals_that_are_not_scaled():
    found = part(threshold=0.03)
    squares, probabilities = whole_probes(found.fit)
    readings = found.survey.readings
    unimaged = (readings.role == Role.PROBE) & ~np.isin(readings.energy, found.survey.maps.energies)
    assert squares.sum() == pytest.approx(np.sum(found.fit.unseen[unimaged] ** 2))
    figures = paper_figures(found.cube, 0.95, np.random.default_rng(0))
    assert figures["paper_estimate"] == pytest.approx(np.sum(squares / probabilities))
    assert figures["gaussian_lower"] < figures["paper_estimate"] < figures["gaussian_upper"]
