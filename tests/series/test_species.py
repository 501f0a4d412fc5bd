"""The test for a new species, and the frame of a series, on `simulate`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest

from bluesky_cur import simulate
from bluesky_cur._series._species import Spectra, _chance, novelty, panel_spectra
from sim_devices import SimSource, phantom
from tests.benchmarks.new_species import RISK, reports

ENERGIES = 50
SPECIES = phantom((ENERGIES, 4, 4), species=3, progress=1.0).references


def mixtures(rng, count, leaning, new=0.0):
    """Spectra with shot noise of 1%, the first of which may hold the fourth species."""
    amounts = np.vstack([rng.dirichlet(leaning, count).T, np.zeros(count)]) * rng.uniform(0.5, 1.5, count)
    amounts[3, 0] = new
    values = rng.poisson(1e4 * SPECIES @ amounts) / 1e4
    return Spectra(values, np.arange(count), np.zeros(count), np.ones(count), *np.zeros((2, count)))


def test_the_chance_of_a_singular_value_is_that_of_noise():
    squares = np.linalg.svd(np.random.default_rng(0).normal(size=(4000, 40, 10)), compute_uv=False)[:, 0] ** 2
    for risk in 0.01, 0.05, 0.5:
        count = sum(_chance(square, 40, 10) < risk for square in squares)
        assert count / squares.size == pytest.approx(risk, rel=0.5)


def test_other_proportions_are_no_new_species_but_a_trace_in_one_spectrum_is():
    rng, alarms, found = np.random.default_rng(0), 0, 0
    for _ in range(100):
        earlier = [mixtures(rng, 24, [4, 1, 1])]
        alarms += novelty(mixtures(rng, 12, [1, 1, 6]), earlier).is_species(0.05)
        test = novelty(mixtures(rng, 12, [1, 1, 6], new=0.4), earlier)
        found += test.is_species(0.05) and test.pixel == 0
    assert binomtest(alarms, 100, 0.05, "greater").pvalue > 0.001
    assert found >= 90


def test_a_wild_reading_or_a_wandering_beam_is_no_species():
    rng = np.random.default_rng(1)
    earlier, spiked, steady = [mixtures(rng, 24, [1, 1, 1])], *(mixtures(rng, 12, [1, 1, 1]) for _ in "ab")
    spiked.values[30, 4] *= 3
    assert not novelty(spiked, earlier).is_species(0.001)
    wandering = replace(steady, values=steady.values * rng.normal(1, 0.03, (ENERGIES, 1)))
    assert novelty(wandering, earlier).is_species(0.001)
    wandering.wander[:] = 0.03
    assert not novelty(wandering, earlier).is_species(0.001)


def test_scans_are_compared_at_the_energies_that_they_share():
    rng = np.random.default_rng(3)
    new, latest, unlike = mixtures(rng, 64, [1, 1, 1], new=1.0), *(mixtures(rng, 64, [1, 1, 1]) for _ in "ab")
    new.values[::3] = latest.values[1::5] = unlike.values[:40] = np.nan
    assert novelty(new, [unlike, latest]) == novelty(new, [latest])
    assert novelty(new, [latest]).is_species(0.001)
    assert np.isnan(novelty(new, [unlike]).p_value)


def test_too_few_spectra_give_no_verdict():
    rng = np.random.default_rng(2)
    for new, earlier in (3, [mixtures(rng, 24, [1, 1, 1])]), (12, []):
        found = novelty(mixtures(rng, new, [1, 1, 1], new=1.0), earlier)
        assert np.isnan(found.p_value) and not found.is_species(0.05)


def test_a_small_field_by_lines_shows_its_new_species():
    """Its images hold the panel's readings at the energies that tell species apart."""
    for seed in range(3):
        result, spectra = None, []
        for step, progress in enumerate([0.0, 0.3, 0.7]):
            sample = phantom((24, 14, 14), species=2, seed=2, progress=progress)
            options = {"threshold": 0.05, "unit": "line", "max_fraction": 1, "seed": 10 * seed + step}
            result = simulate(sample.cube, sample.energies, prior=result, **options)
            spectra.append(panel_spectra(result._record, 0))
            assert np.isfinite(spectra[-1].values[result._record.imaged]).all()
        assert novelty(spectra[2], spectra[:2]).is_species(RISK)


@pytest.mark.parametrize("case", ["pixels", "lines"])
@pytest.mark.slow
def test_a_reaction_is_reported_when_its_new_species_appears(case):
    found = np.array(
        [[each.is_species(RISK) for each in reports(case, seed, (0.0, 0.4, 0.6))] for seed in range(5)]
    )
    assert found[:, 0].sum() <= 1 and found[:, 1].sum() >= 4


@pytest.mark.parametrize("creep", [0.1, 0.7])
@pytest.mark.slow
def test_a_creeping_sample_stays_in_the_first_cubes_frame(creep):
    result = None
    for step in range(9):
        sample = phantom((24, 44, 44), seed=1, progress=0.05 * step)
        offset = np.tile([creep * step, 0.0], (24, 1))
        source = SimSource(sample.clean, sample.energies, runout=offset, margin=6, counts=1e4, seed=step)
        result = simulate(source, sample.energies, threshold=0.05, seed=step, prior=result)
    assert result.registered and abs(result.visits[0]["drift_y"]) == pytest.approx(8 * creep, abs=0.2)
    truth = sample.clean[:, 6:-6, 6:-6]
    assert np.nanmean((result.cube - truth) ** 2) < 0.05**2 * np.mean(truth**2)
