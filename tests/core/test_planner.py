import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_cur import simulate
from bluesky_cur.core._analysis import Analysis
from bluesky_cur.core.planner import Situation, decide
from sim_devices import phantom
from tests.benchmarks.trials import true_error
from tests.core.scans import requests

SAMPLE = phantom((60, 32, 30), seed=2)
UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])


def run(sample=SAMPLE, **options):
    return simulate(sample.cube, sample.energies, **{"seed": 0} | options)


@UNITS
@pytest.mark.parametrize("strategy", ["adaptive", "curiss"])
def test_unmeasured_values_change_nothing(unit, strategy):
    options = {"threshold": 0.04, "unit": unit, "strategy": strategy, "seed": 3}
    first = simulate(SAMPLE.cube, SAMPLE.energies, **options)
    second = simulate(np.where(first.measured, SAMPLE.cube, np.nan), SAMPLE.energies, **options)
    np.testing.assert_equal(second.cube, first.cube)
    np.testing.assert_equal(second.history, first.history)


def test_the_probes_that_find_a_layer_have_its_energy_imaged():
    """Probes do have a say in the energies, as the docs tell."""
    peak = np.exp(-((np.arange(60) - 8.0) ** 2) / 8)
    for seed in range(4):
        sample = phantom((60, 32, 30), seed=seed, species=2)
        cube = sample.cube.copy()
        cube[:, 12:17] += 0.6 * peak[:, None, None] * cube[-1, 12:17]
        result = simulate(cube, sample.energies, threshold=0.03, unit="line", seed=seed)
        assert peak[np.searchsorted(sample.energies, result.imaged)].max() > 0.1
        assert true_error(result, cube) <= result.upper <= 0.03


@UNITS
def test_a_new_planner_on_the_same_steps_asks_the_same(unit):
    ledger = run(threshold=0.014, unit=unit)._record.ledger
    for count, step in enumerate(ledger.steps):
        earlier = ledger.copy()
        earlier.steps = ledger.steps[:count]
        assert decide(Situation(Analysis(earlier))).request.to_json() == step.request.to_json()


def test_the_order_of_the_energies_does_not_matter():
    down = simulate(SAMPLE.cube[::-1], SAMPLE.energies[::-1], threshold=0.03, seed=0)
    np.testing.assert_allclose(down.cube[::-1], run(threshold=0.03).cube)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_detectors_units_do_not_matter(scale):
    scaled = simulate(SAMPLE.cube * scale, SAMPLE.energies, threshold=0.03, seed=0)
    np.testing.assert_allclose(scaled.cube / scale, run(threshold=0.03).cube, atol=1e-8)


@UNITS
def test_with_no_threshold_the_scan_ends_near_the_noise(unit):
    result = run(unit=unit)
    assert result.stop_reason == "converged"
    assert result.noise_floor == pytest.approx(0.01, rel=0.15)
    assert true_error(result, SAMPLE.cube) < 0.015
    assert result.fraction < 0.3


def test_a_threshold_below_the_noise_names_one_that_can_be_reached():
    result = run(threshold=0.003)
    assert (result.stop_reason, result.fraction < 0.25) == ("noise_floor", True)
    suggested = float(result.warnings[0].split("A threshold of ")[1].split()[0])
    assert run(threshold=suggested, seed=1).stop_reason == "threshold"


def test_the_budget_ends_a_scan_and_says_how_to_carry_on():
    result = run(threshold=0.0115, max_fraction=0.1)
    assert result.stop_reason == "budget"
    assert result.fraction <= 0.1
    assert "resume_from" in result.warnings[0]


def test_a_tiny_scan_is_measured_completely():
    sample = phantom((4, 2, 2))
    result = run(sample, threshold=0.001, max_fraction=1)
    assert (result.stop_reason, result.fraction, result.upper) == ("complete", 1, 0)
    np.testing.assert_equal(result.cube, sample.cube)


@UNITS
def test_an_empty_sample_is_not_certified(unit):
    result = simulate(np.zeros((40, 20, 20)), np.arange(40), threshold=0.03, unit=unit, seed=0)
    assert (result.stop_reason, np.isnan(result.upper), result.cube.any()) == ("no_signal", True, False)
    assert "Every image is zero" in result.warnings[0]


def test_the_contrast_error_ignores_what_does_not_vary_with_energy():
    thick = SAMPLE.cube + 5 * SAMPLE.cube[-1]
    result = simulate(thick, SAMPLE.energies, threshold=0.05, metric="contrast", seed=0)
    last = result.history[-1]
    assert result.estimate == last["estimate_contrast"] > 5 * last["estimate_total"]
    assert result.estimate == pytest.approx(true_error(result, thick), rel=0.2)


@UNITS
def test_only_the_masked_region_is_measured_and_counted(unit):
    mask = np.hypot(*np.mgrid[-16:16, -15:15]) < 13
    result = run(threshold=0.03, unit=unit, mask=mask)
    assert not result.measured[:, ~mask].any()
    np.testing.assert_equal(np.isnan(result.cube).any(axis=0), ~mask)
    assert result.measured[:, mask].mean() <= result.fraction == pytest.approx(result.dose[mask].mean())
    assert not result.dose[~mask].any()
    assert true_error(result, SAMPLE.cube) < 0.03


def test_probe_weights_steer_the_draw_but_leave_every_pixel_a_chance():
    weights = np.zeros((32, 30))
    weights[:8] = 1
    sweep = requests(run(threshold=0.03, probe_weights=weights), "sweep")[0]
    rows = np.concatenate([sweep.probes, sweep.scattered]) // 30
    assert 0.8 < np.mean(rows < 8) < 1


def test_slow_energy_moves_buy_images_instead_of_sweeps():
    def visits(costs):
        results = [run(threshold=0.016, costs=costs, seed=seed) for seed in range(4)]
        return sum(sweep.energies.size for result in results for sweep in requests(result, "sweep"))

    assert visits({"dwell": 0.001, "energy_move": 10}) < visits({"dwell": 0.001, "line_turnaround": 10})


def test_the_first_sweep_forecasts_the_images_and_time_still_needed():
    misses = []
    for seed in range(8):
        result = run(threshold=0.025, costs={"dwell": 0.01, "energy_move": 0.1}, seed=seed)
        first, last = next(row for row in result.history if row["estimate"] > 0), result.history[-1]
        misses.append(abs(first["n_images"] + first["forecast_images"] - last["n_images"]))
        assert first["forecast_seconds"] >= first["forecast_images"] * (0.1 + 0.01 * 900) > 0
    assert np.median(misses) <= 1


@given(
    shape=st.tuples(st.integers(2, 24), st.integers(2, 14), st.integers(2, 14)),
    unit=st.sampled_from(["pixel", "line"]),
    strategy=st.sampled_from(["adaptive", "curiss"]),
    threshold=st.sampled_from([None, 0.001, 0.05]),
    max_fraction=st.sampled_from([0.5, 0.9, 1]),
    bad=st.sampled_from([0, 0.01]),
    seed=st.integers(0, 99),
)
def test_any_scan_keeps_its_budget_and_its_measurements(shape, bad, seed, **options):
    sample = phantom(shape, seed=seed)
    cube = np.where(np.random.default_rng(seed).random(shape) < bad, np.nan, sample.cube)
    result = simulate(cube, sample.energies, seed=seed, **options)
    assert result.measured.mean() <= result.fraction <= options["max_fraction"]
    np.testing.assert_equal(result.cube[result.measured], cube[result.measured])
    np.testing.assert_equal(np.isnan(result.cube).any(axis=0), result.excluded)
    assert not result.lower > result.estimate
    assert not result.estimate > result.upper
    assert result.stop_reason != "threshold" or result.upper <= options["threshold"]
