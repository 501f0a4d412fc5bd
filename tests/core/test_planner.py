"""What any scan keeps to, and why it ends."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from bluesky_cur import simulate
from bluesky_cur.core._analysis import Analysis
from bluesky_cur.core.planner import Situation, decide
from bluesky_cur.core.readings import Ledger
from sim_devices import PhotonSource, phantom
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


def test_the_seed_fixes_the_scan():
    first, same, other = (
        simulate(PhotonSource(SAMPLE, seed=0), SAMPLE.energies, threshold=0.05, seed=seed)
        for seed in (1, 1, 2)
    )
    np.testing.assert_equal(same.cube, first.cube)
    np.testing.assert_equal(same.history, first.history)
    assert (other.measured != first.measured).any()


@UNITS
def test_a_new_planner_on_the_same_steps_asks_the_same(unit):
    finished = run(threshold=0.02, unit=unit)._record.ledger
    ledger = Ledger(finished.settings)
    for step in finished.steps:
        assert decide(Situation(Analysis(ledger))).request.to_json() == step.request.to_json()
        ledger.steps.append(step)
        for block in step.blocks.values():
            for pixels in *(part.pixels for part in block.passes), np.array(block.looks, int):
                ledger.spend(block.energy, pixels, block.dwell)


@pytest.mark.parametrize(
    ("order", "direction"),
    [(np.arange(60), 1), (np.arange(60)[::-1], -1), (np.random.default_rng(0).permutation(60), 1)],
    ids=["up", "down", "shuffled"],
)
def test_each_step_runs_upward_unless_the_energies_are_given_downward(order, direction):
    result = simulate(SAMPLE.cube[order], SAMPLE.energies[order], threshold=0.03, seed=0)
    for step in range(len(result.history)):
        energies = [visit["energy"] for visit in result.visits if visit["step"] == step]
        assert (direction * np.diff(energies) > 0).all()
    assert result.stop_reason == "threshold"
    assert true_error(result, SAMPLE.cube[order]) <= 0.03


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_detectors_units_do_not_matter(scale):
    scaled = simulate(SAMPLE.cube * scale, SAMPLE.energies, threshold=0.03, seed=0)
    np.testing.assert_allclose(scaled.cube / scale, run(threshold=0.03).cube, atol=1e-8)


@UNITS
def test_with_no_threshold_a_replay_ends_near_the_noise_that_its_array_holds(unit):
    result = run(unit=unit)
    assert (result.stop_reason, result.noise_floor) == ("converged", 0)
    assert true_error(result, SAMPLE.cube) < 0.015
    assert result.fraction < 0.3


def test_the_budget_ends_a_scan_and_says_how_to_carry_on():
    result = run(threshold=0.0115, max_fraction=0.1)
    assert result.stop_reason == "budget"
    assert result.fraction <= 0.1
    assert "resume_from" in result.warnings[0]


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
    rows = requests(run(threshold=0.03, probe_weights=weights), "sweep")[0].probes // 30
    assert 0.8 < np.mean(rows < 8) < 1


@pytest.mark.slow
def test_slow_energy_moves_buy_images_instead_of_sweeps():
    def visits(costs):
        results = [run(threshold=0.016, costs=costs, seed=seed) for seed in range(4)]
        return sum(sweep.energies.size for result in results for sweep in requests(result, "sweep"))

    assert visits({"dwell": 0.001, "energy_move": 10}) < visits({"dwell": 0.001, "line_turnaround": 10})


@pytest.mark.slow
def test_the_first_sweep_forecasts_the_images_and_time_still_needed():
    misses = []
    for seed in range(8):
        result = run(threshold=0.025, costs={"dwell": 0.01, "energy_move": 0.1}, seed=seed)
        first, last = next(row for row in result.history if row["estimate"] > 0), result.history[-1]
        misses.append(abs(first["n_images"] + first["forecast_images"] - last["n_images"]))
        assert first["forecast_seconds"] >= first["forecast_images"] * (0.1 + 0.01 * 900) > 0
    assert np.median(misses) <= 1


@settings(phases=[Phase.generate])  # Shrinking a failure would take minutes.
@given(
    shape=st.tuples(st.integers(2, 24), st.integers(2, 14), st.integers(2, 14)),
    unit=st.sampled_from(["pixel", "line"]),
    strategy=st.sampled_from(["adaptive", "curiss"]),
    threshold=st.sampled_from([None, 0.001, 0.05]),
    max_fraction=st.sampled_from([0.5, 0.9, 1]),
    bad=st.sampled_from([0, 0.01]),
    seed=st.integers(0, 99),
)
def test_any_scan_keeps_its_limits(shape, bad, seed, **options):
    sample = phantom(shape, seed=seed)
    cube = np.where(np.random.default_rng(seed).random(shape) < bad, np.nan, sample.cube)
    result = simulate(cube, sample.energies, seed=seed, **options)
    # Retakes count in the dose, and are not planned.
    assert result.measured.mean() <= result.fraction
    assert result.fraction - result.retakes / cube.size <= options["max_fraction"] + 1e-12
    assert result.retakes or result.peak_dose <= 1
    np.testing.assert_equal(np.isnan(result.cube).any(axis=0), result.excluded)
    assert not result.lower > result.estimate
    assert not result.estimate > result.upper
    assert result.stop_reason != "threshold" or result.upper <= options["threshold"]
