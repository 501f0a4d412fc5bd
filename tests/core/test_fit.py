from dataclasses import replace

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur.core._analysis import Analysis
from bluesky_cur.core.certificate import paper_figures
from bluesky_cur.core.readings import image
from sim_devices import phantom
from tests.core.ledgers import measured, sweep

SAMPLE = phantom((50, 24, 20), seed=1)
CLEAN = phantom((50, 24, 20), seed=1, species=3, counts=None)
IMAGED = [2, 16, 20, 28, 49]
OTHERS = np.delete(np.arange(50), IMAGED)


def part(cube, unit="pixel", seed=0, noise=0.0):
    """Five images, and a third of the units at every energy."""
    rng, n_units = np.random.default_rng(seed), {"pixel": 480, "line": 24}[unit]
    probes = np.sort(rng.choice(n_units, n_units // 3, replace=False))
    requests = replace(image(*IMAGED), again=0.5), sweep(range(50), probes, 1 / 3)
    return Analysis(measured(cube, *requests, unit=unit, noise=noise, rng=rng)).parts[0]


def cube_of(model):
    return (model.spectra @ model.images).reshape(SAMPLE.cube.shape)


@pytest.mark.parametrize("unit", ["pixel", "line"])
def test_a_cube_of_low_rank_is_recovered_to_rounding(unit):
    result = simulate(CLEAN.cube, CLEAN.energies, threshold=1e-4, max_dose=2, unit=unit, seed=0)
    error = np.linalg.norm(result.cube - CLEAN.cube) / np.linalg.norm(CLEAN.cube)
    assert result.stop_reason == "threshold"
    assert max(error, 0.99e-6) <= result.upper <= 1e-5  # It never claims to beat rounding.


def test_a_replays_images_are_rows_of_its_cube():
    np.testing.assert_allclose(cube_of(part(SAMPLE.cube).fit.model)[IMAGED], SAMPLE.cube[IMAGED], atol=1e-12)


def test_a_noisy_panel_fits_as_well_as_the_true_cube_would_on_the_raw_images():
    fit, truth = part(CLEAN.cube, noise=0.05).fit, CLEAN.cube.reshape(50, -1)
    raw = np.vstack([fit.images.values, np.ones(480)])
    best = np.linalg.norm(truth @ np.linalg.pinv(raw) @ raw - truth)
    assert np.linalg.norm(cube_of(fit.model) - CLEAN.cube) < best


@pytest.mark.parametrize("unit", ["pixel", "line"])
def test_a_probe_is_scored_by_a_fit_without_it(unit):
    """Spoil one unit. The model follows it, but its held-out prediction hardly moves."""
    before, spoilt = part(SAMPLE.cube, unit).fit, SAMPLE.cube.copy()
    chosen = before.panel.units == before.panel.units.max() // 2
    spoilt.reshape(50, -1)[np.ix_(OTHERS, before.panel.columns[chosen])] += 0.02
    after = part(spoilt, unit).fit
    followed, leaked = (
        1 - np.mean((new - old)[np.ix_(OTHERS, chosen)]) / 0.02
        for old, new in ((before.residuals, after.residuals), (before.held_out, after.held_out))
    )
    assert abs(leaked) < 0.25 * followed


def test_curiss_completes_with_the_pseudoinverse_core():
    result = simulate(SAMPLE.cube, SAMPLE.energies, strategy="curiss", unit="line", max_fraction=0.4, seed=0)
    ledger, matrix = result._record.ledger, SAMPLE.cube.reshape(50, -1)
    (lines,) = (step.request for step in ledger.steps if step.request.kind == "sweep")
    rows, columns = (
        [block.energy for block in ledger.standing("image")],
        ledger.settings.pixels_of(lines.skeleton),
    )
    cur = matrix[:, columns] @ np.linalg.pinv(matrix[np.ix_(rows, columns)]) @ matrix[rows]
    np.testing.assert_allclose(result.cube.reshape(50, -1), cur, atol=1e-9)
    np.testing.assert_allclose(lines.probabilities, lines.probes.size / (24 - lines.skeleton.size))


def test_the_papers_figures_follow_the_true_error():
    ratios, covered = [], []
    for seed in range(30):
        found = part(SAMPLE.cube, seed=seed)
        truth = np.sum((cube_of(found.fit.model) - SAMPLE.cube) ** 2) / np.sum(SAMPLE.cube**2)
        figures = paper_figures(found.certificate(), 0.95, np.random.default_rng(seed))
        ratios.append(figures["paper_estimate"] / truth)
        covered.append(
            [figures[f"{k}_lower"] < truth < figures[f"{k}_upper"] for k in ("gaussian", "bootstrap")]
        )
        assert figures["gaussian_lower"] < figures["paper_estimate"] < figures["gaussian_upper"]
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)
    assert (np.sum(covered, axis=0) >= 26).all()  # At 95%, fewer has a chance of 1.6%.
