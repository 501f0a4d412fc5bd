"""Quick versions of the benchmark's statistics. Each seed is a new phantom."""

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur._files import read_cube
from sim_devices import PhotonSource, SimSource, phantom
from tests.benchmarks.trials import true_error
from tests.core.cases import CASES, trial
from tests.core.scans import rare

UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])
HARD = [
    ({"grains": 25, "rare_grains": 2}, 0.03),
    ({"fill": 0.1}, 0.02),
    ({"edge": 0.05}, 0.02),
    ({"edge": 0.92}, 0.02),
    ({"counts": 300}, 0.08),
    ({"layers": 2}, 0.03),
    ({"energies": "uneven"}, 0.02),
]


@pytest.mark.parametrize("unit", ["pixel", pytest.param("line", marks=pytest.mark.slow)])
def test_the_bound_holds_at_the_stop_on_hard_phantoms(unit):
    above, certified, accused, ratios = 0, 0, 0, []
    for seed in range(42):
        options, threshold = HARD[seed % len(HARD)]
        sample = phantom((60, 36, 32), seed=seed, **options)
        result = simulate(sample.cube, sample.energies, threshold=threshold, unit=unit, seed=seed)
        error = true_error(result, sample.cube)
        above += error > result.upper
        certified += result.stop_reason == "threshold"
        accused += any("unlike" not in each for each in result.warnings)
        ratios.append(result.estimate / error)
    assert rare(above, 42)
    assert rare(accused, 42)
    assert rare(42 - certified, 42)
    assert np.median(ratios) == pytest.approx(1, abs=0.1 if unit == "pixel" else 0.15)


@UNITS
@pytest.mark.parametrize("counts", [None, 10_000])
@pytest.mark.slow
def test_one_strange_pixel_is_within_the_bound_and_shows_in_the_uncertainty(unit, counts):
    sample = phantom((60, 40, 40), species=2, counts=counts)
    cube = sample.cube.copy()
    cube[:, 7, 29] = np.interp(np.arange(60) - 8, np.arange(60), cube[:, 7, 29])
    for seed in range(3):
        result = simulate(cube, sample.energies, threshold=0.03, unit=unit, seed=seed)
        assert true_error(result, cube) <= result.upper
        assert np.unravel_index(result.uncertainty.argmax(), (40, 40)) == (7, 29)


@pytest.mark.slow
def test_a_layer_one_line_thick_is_not_missed_between_the_probes():
    assert rare(sum(trial("layers", "line", seed).false_stop for seed in range(30)), 30)


@pytest.mark.slow
@UNITS
@pytest.mark.parametrize("name", CASES)
def test_false_stops_are_rare_on_each_kind_of_phantom(name, unit):
    assert rare(sum(trial(name, unit, seed).false_stop for seed in range(1000, 1030)), 30)


@pytest.mark.slow
def test_a_rare_species_is_not_left_misfitted():
    misses = 0
    for seed in range(30):
        sample = phantom((60, 40, 40), seed=seed, grains=40, rare_grains=3)
        result = simulate(sample.cube, sample.energies, threshold=0.03, seed=seed)
        misses += not true_error(result, sample.cube) <= result.upper <= 0.03
    assert rare(misses, 30)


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
        ("DS4.hdf5", 0.03, "pixel", 0.052),
        ("DS4.hdf5", 0.03, "line", 0.1),
        ("als_71214078.hdf5", 0.07, "pixel", 0.047),
    ],
)
@pytest.mark.slow
def test_real_cubes_meet_their_threshold_at_a_low_dose(real_file, name, threshold, unit, dose):
    cube = read_cube(real_file(name))
    results = [simulate(cube.values, cube.energies, threshold=threshold, unit=unit, seed=s) for s in range(5)]
    assert {result.stop_reason for result in results} == {"threshold"}
    assert np.median([result.fraction for result in results]) <= dose
    assert max(true_error(result, cube.values) for result in results) <= threshold


def test_als_at_one_percent_stops_early_at_the_noise_floor(real_file):
    cube = read_cube(real_file("als_71214078.hdf5"))
    result = simulate(cube.values, cube.energies, threshold=0.01, seed=0)
    assert (result.stop_reason, result.fraction < 0.2) == ("noise_floor", True)


@pytest.mark.parametrize("photons", [1, 2])
@pytest.mark.slow
def test_a_signal_of_a_count_or_two_is_a_signal(photons):
    for seed in range(3):
        sample = phantom((50, 30, 30), seed=seed)
        source = PhotonSource(sample, photons=photons, seed=seed)
        result = simulate(source, sample.energies, threshold=0.3, seed=seed)
        assert result.stop_reason in ("threshold", "budget")
        assert true_error(result, sample.clean) <= result.upper < result.noise_floor


def test_a_shut_shutter_with_a_dark_level_is_not_certified():
    dark = 100 + np.random.default_rng(0).normal(size=(40, 20, 20))
    result = simulate(dark, np.arange(40), threshold=0.03, seed=0)
    assert (result.stop_reason, np.isnan(result.upper)) == ("no_signal", True)
    assert "shutter" in result.warnings[0]


@pytest.mark.parametrize("energies", [-1, slice(None)])
def test_an_overflowed_reading_is_not_the_norm(energies):
    sample = phantom((60, 32, 32), seed=3)
    cube = sample.cube.copy()
    cube[energies, 5, 6] = 2**32 - 1
    result = simulate(cube, sample.energies, threshold=0.02, seed=0)
    others = np.ones((32, 32), bool)
    others[5, 6] = False
    error = np.linalg.norm((result.cube - cube)[:, others]) / np.linalg.norm(cube[:, others])
    assert result.stop_reason == "threshold"
    assert result.estimate == pytest.approx(error, rel=0.2)
    assert result.cube[-1, 5, 6] == 2**32 - 1
    assert any("most of the norm" in warning for warning in result.warnings)


def test_a_slowly_falling_spectrum_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 60)))[0] for size in (60, 900))
    cube = ((left * 0.8 ** np.arange(60)) @ right.T).reshape(60, 30, 30)
    result = simulate(cube, np.arange(60), threshold=0.04, seed=0)
    assert result.stop_reason != "noise_floor"
    assert not result.noise_floor > 0.01


def test_eight_energies_are_not_refused_as_noisy(real_file):
    cube = read_cube(real_file("DS4.hdf5"))
    result = simulate(cube.values[10::19], cube.energies[10::19], threshold=0.02, max_fraction=1, seed=0)
    assert result.stop_reason != "noise_floor"


def test_two_readings_of_one_entry_give_the_noise_on_few_energies():
    sample = phantom((8, 40, 40), counts=None)
    result = simulate(
        SimSource(sample.cube, sample.energies, counts=2500), sample.energies, max_fraction=1, seed=0
    )
    noise = np.sqrt(sample.cube.sum() / 2500) / np.linalg.norm(sample.cube)
    assert next(row for row in result.history[::-1] if row["noise_floor"] > 0)[
        "noise_floor"
    ] == pytest.approx(noise, rel=0.4)


def test_a_saturated_grain_keeps_its_other_energies():
    sample = phantom((40, 24, 24), species=2)
    lost = sample.cube > np.quantile(sample.cube, 0.97)
    result = simulate(np.where(lost, np.inf, sample.cube), sample.energies, threshold=0.03, seed=0)
    assert result.stop_reason == "threshold"
    assert not result.excluded.any()
    np.testing.assert_equal(result.saturated, lost & result.measured)
    assert np.isnan(result.cube[result.saturated]).all()
    dense = ~lost & lost.any(axis=0)
    assert np.linalg.norm((result.cube - sample.cube)[dense]) < 0.06 * np.linalg.norm(sample.cube[dense])


def test_a_pixel_that_saturates_in_the_only_image_gets_another():
    sample = phantom((5, 24, 24), species=1)
    cube = sample.cube.copy()
    cube[-1, 5, 6] = np.inf
    assert np.isfinite(
        simulate(cube, sample.energies, threshold=0.05, max_fraction=1, seed=0).cube[:-1]
    ).all()


@pytest.mark.parametrize(("name", "threshold"), [("DS4.hdf5", 0.03), ("als_71214078.hdf5", 0.06)])
def test_the_error_at_each_energy_is_known(real_file, name, threshold):
    """Where no spectrum was read, it is the spline's expected error, and the true one may be far less."""
    cube, visited, others = read_cube(real_file(name)), [], []
    for seed in range(3):
        result = simulate(cube.values, cube.energies, threshold=threshold, drift="ignore", seed=seed)
        true, sizes = (np.linalg.norm(each, axis=(1, 2)) for each in (result.cube - cube.values, cube.values))
        read = result.measured.any(axis=(1, 2))
        ratios = true / sizes / np.maximum(result.error_by_energy, 1e-12)
        visited += ratios[read & ~result.measured.all(axis=(1, 2))].tolist()
        others += ratios[~read].tolist()
    assert np.mean(np.abs(np.log(visited)) < np.log(1.5)) >= 0.9
    assert np.mean(np.array(others) < 1.5) >= 0.9


def test_a_dead_signal_beside_a_good_one_keeps_the_scan_from_being_certified():
    sample = phantom((40, 20, 20))
    result = simulate({"Fe": sample.cube, "Mn": 0 * sample.cube}, sample.energies, threshold=0.03, seed=0)
    assert result.stop_reason == "no_signal"
    assert result.upper <= 0.03
    assert np.isnan(result.signals["Mn"].upper)
