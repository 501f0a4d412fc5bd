"""The forecast, on a full scan and on a grid alone."""

import ast
import re

import numpy as np
import pytest
from bluesky import RunEngine

from bluesky_cur import adaptive_cur_scan, read_cube, simulate
from bluesky_cur._cli._preview import Trial, suggest
from sim_devices import PhotonSource, SimBeamline, phantom
from tests.cli.commands import command, edge_map, write_stack

SAMPLE = phantom((40, 20, 20), species=2)
COSTS = {"dwell": 0.01, "point_move": 0.05, "line_turnaround": 0.3, "energy_move": 1.0}
FLAGS = [word for name, seconds in COSTS.items() for word in (f"--{name.replace('_', '-')}", seconds)]


@pytest.fixture
def film(tmp_path):
    return write_stack(tmp_path / "film.npz", SAMPLE.cube, SAMPLE.energies)


@pytest.fixture
def forecast(tmp_path):
    def preview(*more, grid=(14, 30), energies=SAMPLE.energies[::2]):
        np.savetxt(path := tmp_path / "energies.txt", energies)
        return command("preview", "--grid", *grid, "--energies", path, "--seeds", 1, *more)

    return preview


def costs_in(outcome):
    return ast.literal_eval(re.search(r"costs=(.*)", outcome.out)[1])


def test_with_no_goal_a_range_is_tried_and_one_is_suggested(film):
    outcome = command("preview", film, "--seeds", "1")
    limits = [float(each) / 100 for each in re.findall(r"this plan, to (\S+)%", outcome.out)]
    suggested = float(re.match(r"--threshold ([\d.]+)", outcome.field("Suggested"))[1])
    converged = outcome.row("this plan  ")
    assert "against this cube, its noise included" in outcome.out and "--metric contrast" not in outcome.out
    assert len(limits) >= 5 and converged["stop reason"] == "converged"
    assert min(limits) < converged["bound"] < max(limits)
    assert 0.003 < min(limits) <= suggested + 1e-12 < max(limits)


@pytest.mark.parametrize("lines", ["--step", "--fly"])
def test_the_figures_are_those_of_simulate_with_the_costs_that_it_prints(film, lines, without):
    without("matplotlib")
    outcome = command("preview", film, "--seeds", 1, "--threshold", "4%", *FLAGS, lines)
    options = {"threshold": 0.04, "seed": 0, "drift": "ignore", "costs": costs_in(outcome)}
    result, ours = simulate(SAMPLE.cube, SAMPLE.energies, **options), outcome.row("this plan")
    error = np.linalg.norm(result.cube - SAMPLE.cube) / np.linalg.norm(SAMPLE.cube)
    assert [ours[key] for key in ("dose", "peak dose", "true error", "bound")] == pytest.approx(
        [result.fraction, result.peak_dose, error, result.upper], rel=0.006
    )
    assert ours["beam time"] == pytest.approx(result.seconds, abs=30)
    assert ours["stop reason"] == "threshold"


def test_a_map_is_scored_against_the_samples_own(film):
    ours = command("preview", film, "--seeds", 1, "--target", "edge:0.333", "--fly", *FLAGS).row("this plan")
    target = {"kind": "edge", "tolerance": 0.333}
    found = simulate(SAMPLE.cube, SAMPLE.energies, targets=target, costs=COSTS, drift="ignore", seed=0).map()
    error = np.sqrt(np.nanmean((found.value - edge_map(SAMPLE.cube, SAMPLE.energies, found.target)) ** 2))
    assert (ours["true error"], ours["bound"]) == pytest.approx((error, found.bound), rel=0.02)


def test_a_thick_sample_gets_a_hint_and_a_blank_one_a_refusal(tmp_path):
    thick = write_stack(tmp_path / "thick.npz", SAMPLE.cube + 5, SAMPLE.energies)
    assert "Consider --metric contrast" in command("preview", thick, "--seeds", 1, "--threshold", 0.03).out
    blank = write_stack(tmp_path / "blank.npz", 0 * SAMPLE.cube, SAMPLE.energies)
    assert command("preview", blank, "--seeds", 1).refused("no goal can be chosen")


def test_the_suggestion_is_never_a_threshold_that_was_missed_or_dear():
    def trial(threshold, dose, error, reason="threshold"):
        return Trial(threshold, [reason], *np.array([[1], [dose], [1], [error], [threshold]]))

    trials = [trial(0.05, 0.04, 0.03), trial(0.04, 0.05, 0.03), trial(0.03, 0.06, 0.031)]
    assert suggest([*trials, trial(0.02, 0.2, 0.015)]).limit == 0.04
    assert trials[2].outcome == "threshold (1 too early)"
    assert suggest([trial(0.005, 0.1, 0.004, "noise_floor")]) is None


@pytest.mark.parametrize("fly", [False, True], ids=["stepped", "flown"])
def test_a_forecast_is_what_the_plans_own_moves_and_exposures_take(forecast, fly):
    """The clock here counts the plan's messages, and knows nothing of the scan's model of time."""
    sample, grid = phantom((12, 10, 20), species=3), (10, 20)
    images = sample.energies[[1, 3, 4, 6, 10]]
    flags = "--images", ",".join(map(str, images)), "--max-fraction", 1, *FLAGS, *["--fly"] * fly
    outcome = forecast(*flags, grid=grid, energies=sample.energies)
    assert outcome.field("Lines").startswith("flown" if fly else "stepped")

    bl, engine, moves = SimBeamline(sample.clean, sample.energies, counts=1e4), RunEngine(), []
    kinds = {"kickoff": "line_turnaround", "set": "energy_move", "trigger": "point_move"}
    devices = {"flyer": bl.flyer("array"), "energy": bl.mono.energy, "det": bl.det}
    engine.msg_hook = lambda msg: msg.obj in devices.values() and moves.append(kinds.get(msg.command))
    options = {"images": images, "max_fraction": 1, "costs": costs_in(outcome), "seed": 0}
    engine(adaptive_cur_scan(*bl.scan_args, fly=devices["flyer"] if fly else None, **options))
    seconds = bl.exposure_count * COSTS["dwell"] + sum(COSTS[each] for each in moves if each)
    assert outcome.row("this plan")["beam time"] == pytest.approx(seconds, rel=0.15)


def test_the_rasters_pay_for_their_lines_as_the_plan_does(forecast):
    for lines, line in ("--step", 30 * 0.05), ("--fly", 0.3):
        outcome = forecast(*FLAGS, "--target", "edge:0.6", lines)
        listed, image = outcome.row("even list"), 14 * (30 * 0.01 + line) + 1
        images = int(listed[""].split()[3].rstrip(","))
        assert listed["beam time"] == pytest.approx(images * image, abs=30)
        assert outcome.row("full raster")["beam time"] == pytest.approx(20 * image, abs=30)
        assert listed["dose"] == pytest.approx(images / 20) and listed["true error"] <= 0.6


def test_a_cost_that_was_measured_stepping_is_not_counted_twice(forecast):
    assumed = forecast("--threshold", "5%")
    costs = costs_in(assumed)
    again = forecast("--threshold", "5%", *(f"--{key.replace('_', '-')}={costs[key]}" for key in costs))
    assert "Assumed costs" in assumed.out and costs_in(again) == costs
    assert again.row("this plan") == assumed.row("this plan")


def test_the_list_has_the_error_of_its_images_and_a_tighter_goal_needs_more(film):
    loose, tight = (command("preview", film, "--seeds", 1, "--threshold", each) for each in (0.08, 0.02))
    assert tight.row("even list")["true error"] <= 0.02 < loose.row("even list")["true error"] <= 0.08
    assert tight.row("even list")["dose"] > loose.row("even list")["dose"]
    assert tight.row("full raster")["true error"] == 0


def test_a_count_rate_says_whether_a_map_can_be_had_at_what_dose(forecast):
    bright = forecast("--count-rate", 1e6, "--target", "edge:0.6", "--max-dose", "60%", "--free-dwell")
    ours = bright.row("this plan")
    assert ours["stop reason"] == "threshold" and ours["dose"] < ours["peak dose"] <= 0.6
    dim = forecast("--count-rate", 1e4, "--target", "edge:0.02")
    assert dim.row("this plan")["stop reason"] == "budget"
    assert dim.row("even list")["stop reason"] == "none is as good"


def test_a_grid_takes_the_users_own_energies_and_windows(forecast):
    target = (
        '{"kind": "edge", "tolerance": 0.5, "pre": [8930, 8960], "edge": [8978, 9002], "post": [9030, 9070]}'
    )
    ours = forecast("--target", target, energies=np.linspace(9070, 8930, 36)).row("this plan")
    assert ours["stop reason"] == "threshold" and ours["true error"] < 0.5


def test_a_grid_is_mixed_from_the_users_references_and_says_what_it_lacks(forecast, tmp_path):
    np.savetxt(path := tmp_path / "references.txt", np.c_[SAMPLE.energies, SAMPLE.references])
    ours = forecast("--target", "fractions:0.2", "--references", path).row("this plan")
    assert ours["stop reason"] == "threshold" and ours["true error"] < 0.2
    assert forecast("--target", "share:0.1").refused("Name some with --references")
    assert forecast("--target", "edge:1", "--valences", "2,3").refused("add --target valence")


@pytest.mark.slow
def test_a_real_cube_bears_a_forecast_out(forecast, real_file):
    cube = read_cube(real_file("DS4.hdf5"))
    outcome = forecast(*FLAGS, "--threshold", "3%", grid=(40, 40), energies=cube.energies)
    source = PhotonSource(cube.values, cube.energies)  # As at a beamline, its noise is not error.
    real = simulate(source, cube.energies, threshold=0.03, costs=costs_in(outcome), seed=0)
    assert 0.5 < real.seconds / outcome.row("this plan")["beam time"] < 2
