"""Quick versions of the benchmark's statistics. Each seed is a new phantom."""

import numpy as np
import pytest
from scipy.stats import binom

from bluesky_cur import simulate
from bluesky_cur._files import read_cube
from sim_devices import phantom
from tests.core.scans import true_error

UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])
HARD = [
    ({"grains": 25, "rare_grains": 2}, 0.03),
    ({"fill": 0.1}, 0.02),
    ({"edge": 0.05}, 0.02),
    ({"edge": 0.92}, 0.02),
    ({"counts": 300}, 0.08),
    ({"jitter": 0.5}, 0.05),
]


@UNITS
def test_the_bound_holds_at_the_stop_on_hard_phantoms(unit):
    above, certified, ratios = 0, 0, []
    for seed in range(90):
        options, threshold = HARD[seed % len(HARD)]
        sample = phantom((60, 36, 32), seed=seed, **options)
        result = simulate(sample.cube, sample.energies, threshold=threshold, unit=unit, seed=seed)
        error = true_error(result, sample.cube)
        above += error > result.upper
        certified += result.stop_reason == "threshold"
        ratios.append(result.estimate / error)
    assert binom.sf(above - 1, 90, 0.05) >= 0.05
    assert certified >= 81
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


@UNITS
@pytest.mark.parametrize("counts", [None, 10_000])
def test_one_strange_pixel_is_measured_before_the_scan_is_certified(unit, counts):
    sample = phantom((60, 40, 40), species=2, counts=counts)
    cube = sample.cube.copy()
    cube[:, 7, 29] = np.interp(np.arange(60) - 8, np.arange(60), cube[:, 7, 29])
    for seed in range(5):
        result = simulate(cube, sample.energies, threshold=0.03, unit=unit, seed=seed)
        assert result.stop_reason == "threshold"
        assert result.measured[:, 7, 29].all()


@pytest.mark.parametrize("seed", [5029, 5097, 5127])
def test_a_rare_species_that_only_the_skeleton_holds_is_not_left_misfitted(seed):
    sample = phantom((100, 48, 48), seed=seed, grains=40, rare_grains=3)
    result = simulate(sample.cube, sample.energies, threshold=0.03, seed=seed)
    assert true_error(result, sample.cube) <= result.upper <= 0.03


def test_the_uncertainty_map_points_at_a_pixel_that_the_budget_left_unmeasured():
    sample = phantom((60, 40, 40), species=2)
    cube = sample.cube.copy()
    cube[:, 7, 29] = cube[::-1, 7, 29]
    result = simulate(cube, sample.energies, threshold=0.03, unit="line", max_fraction=0.14, seed=0)
    assert result.stop_reason == "budget"
    assert np.unravel_index(result.uncertainty.argmax(), (40, 40)) == (7, 29)
    assert not result.uncertainty[result.measured.all(axis=0)].any()
    assert any("unlike" in warning for warning in result.warnings)


def test_references_reveal_a_species_that_differs_only_far_from_the_edge():
    sample = phantom((80, 40, 40), species=1)
    peak = np.exp(-((np.arange(80) - 5.0) ** 2))
    cube = sample.cube.copy()
    cube[:, 20:22, 11] += 2 * peak[:, None]
    references = np.column_stack([sample.references, sample.references[:, 0] + 2 * peak])

    def found(**options):
        results = [simulate(cube, sample.energies, threshold=0.03, seed=seed, **options) for seed in range(5)]
        return sum(result.cube[5, 20, 11] > 1 for result in results)

    assert found(references=references) == 5
    assert found() <= 1  # in no image and no spectrum, it cannot be detected


@pytest.mark.parametrize(
    ("name", "threshold", "unit", "dose"),
    [
        ("DS4.hdf5", 0.03, "pixel", 0.065),
        ("DS4.hdf5", 0.03, "line", 0.125),
        ("als_71214078.hdf5", 0.07, "pixel", 0.052),
    ],
)
def test_real_cubes_meet_their_threshold_at_a_low_dose(real_file, name, threshold, unit, dose):
    cube = read_cube(real_file(name))
    results = [simulate(cube.values, cube.energies, threshold=threshold, unit=unit, seed=s) for s in range(9)]
    assert {result.stop_reason for result in results} == {"threshold"}
    assert np.median([result.fraction for result in results]) <= dose
    assert sum(true_error(result, cube.values) > threshold for result in results) <= 1


def test_als_at_one_percent_stops_early_at_the_noise_floor(real_file):
    cube = read_cube(real_file("als_71214078.hdf5"))
    result = simulate(cube.values, cube.energies, threshold=0.01, seed=0)
    assert (result.stop_reason, result.fraction < 0.2) == ("noise_floor", True)
