import numpy as np
import pytest
from bluesky_cur.core.certificate._noise import plateau

from bluesky_cur import simulate
from bluesky_cur.core.measurements import Role
from bluesky_cur.core.model import cross_fit
from sim_devices import phantom
from tests.core.scans import analysed

SAMPLE = phantom((50, 24, 20), seed=1)


def part(**options):
    return analysed(simulate(SAMPLE.cube, SAMPLE.energies, seed=0, **options)).parts[0]


@pytest.mark.parametrize("unit", ["pixel", "line"])
@pytest.mark.parametrize("role", [Role.PROBE, Role.SCATTERED])
def test_a_probe_is_scored_by_a_fit_without_it(unit, role):
    """Spoil one probe. The model follows it, but its held-out prediction hardly moves."""
    found = part(threshold=0.03, unit=unit)
    readings, before = found.survey.readings, found.fit
    ours = (readings.role == role) & ~np.isin(readings.energy, found.survey.maps.energies)
    chosen = readings.group == readings.group[ours][ours.sum() // 2]
    readings.values[0, chosen] += 0.02
    after = cross_fit(found.survey, 0)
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
    squares, probabilities = found.cube.whole_probes()
    readings = found.survey.readings
    unimaged = (readings.role == Role.PROBE) & ~np.isin(readings.energy, found.survey.maps.energies)
    assert squares.sum() == pytest.approx(np.sum(found.fit.unseen[unimaged] ** 2))
    figures = found.cube.paper(0.95, np.random.default_rng(0))
    assert figures["paper_estimate"] == pytest.approx(np.sum(squares / probabilities))
    assert figures["gaussian_lower"] < figures["paper_estimate"] < figures["gaussian_upper"]


@pytest.mark.parametrize("edge", [0.05, 0.5, 0.92])
@pytest.mark.parametrize("counts", [300, 30_000])
def test_noise_is_found_without_repeats(edge, counts):
    noisy, clean = (phantom((80, 6, 7), edge=edge, counts=n).cube.reshape(80, -1) for n in (counts, None))
    assert np.sqrt(plateau(noisy) * noisy.size) == pytest.approx(np.linalg.norm(noisy - clean), rel=0.1)


def test_noise_is_unknown_from_too_few_energies():
    assert np.isnan(plateau(np.ones((5, 100))))
