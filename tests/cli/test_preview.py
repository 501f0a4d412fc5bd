import re
from pathlib import Path

import numpy as np
import pytest

from bluesky_cur import read_cube, simulate
from bluesky_cur._cli._comparison import verdict
from bluesky_cur._cli._rivals import Rival, Rivals
from bluesky_cur._cli._trials import Trial, suggest
from bluesky_cur._view._wording import percent
from bluesky_cur.core._costs import ASSUMED
from sim_devices import phantom
from tests.cli.commands import command, edge_map, write_stack

SAMPLE = phantom((40, 20, 20), species=2)


@pytest.fixture
def film(tmp_path):
    return write_stack(tmp_path / "film.npz", SAMPLE.cube, SAMPLE.energies)


def table(outcome):
    return [
        re.split(r"\s{2,}", line.strip())
        for line in outcome.out.splitlines()
        if re.match(r" +(\d|none)", line)
    ]


def test_thresholds_come_from_the_data_and_one_is_suggested(film):
    Path("film-preview.png").write_text("mine")
    outcome = command("preview", film, "--seeds", "1")
    *rows, converged = table(outcome)
    thresholds = [float(row[0][:-1]) / 100 for row in rows]
    suggested = float(re.match(r"--threshold ([\d.]+)", outcome.field("Suggested"))[1])
    assert "against this cube, its noise included" in outcome.out and "oise floor" not in outcome.out
    assert len(thresholds) >= 5
    assert 0.003 < min(thresholds) <= suggested + 1e-12 < max(thresholds)
    assert (converged[0], converged[-1]) == ("none", "converged")
    assert "--metric contrast" not in outcome.out
    assert Path(outcome.field("Plot")).read_bytes().startswith(b"\x89PNG")
    assert Path("film-preview.png").read_text() == "mine"


def test_the_figures_are_those_of_simulate_and_need_no_matplotlib(film, without):
    without("matplotlib")
    outcome = command("preview", film, "--seeds", "1", "--thresholds", "4%,0.001", "--dwell", "0.01")
    result = simulate(SAMPLE.cube, SAMPLE.energies, threshold=0.04, seed=0, costs={"dwell": 0.01})
    error = np.linalg.norm(result.cube - SAMPLE.cube) / np.linalg.norm(SAMPLE.cube)
    met, too_low, _ = table(outcome)
    dose, seconds = percent(result.fraction), f"{result.fraction * 160:.0f} s"
    assert met[:7] == ["4%", dose, dose, seconds, seconds, f"{error:.2%}", f"{error:.2%}"]
    assert met[7:] == [percent(result.peak_dose), "threshold"]
    assert too_low[-1] == "noise_floor"
    assert outcome.field("Full scan") == "3 min"
    assert "There will be no plot" in outcome.out
    assert command("preview", film, "-o", "plot.png").refused('pip install ".[view]"')


def test_a_thick_sample_gets_a_hint_and_a_blank_one_a_refusal(tmp_path, without):
    without("matplotlib")
    thick = write_stack(tmp_path / "thick.npz", SAMPLE.cube + 5, SAMPLE.energies)
    assert (
        "Consider --metric contrast" in command("preview", thick, "--seeds", "1", "--thresholds", "0.03").out
    )
    blank = write_stack(tmp_path / "blank.npz", 0 * SAMPLE.cube, SAMPLE.energies)
    assert command("preview", blank, "--seeds", "1").refused("no threshold can be chosen")


def test_the_suggestion_is_never_a_threshold_that_was_missed_or_dear():
    def trial(threshold, dose, error, reason="threshold"):
        return Trial(threshold, [reason], *np.array([[dose], [1], [error], [threshold], [0.01], [1]]))

    trials = [
        trial(0.05, 0.04, 0.03),
        trial(0.04, 0.05, 0.03),
        trial(0.03, 0.06, 0.031),
        trial(0.02, 0.2, 0.015),
    ]
    assert suggest(trials).limit == 0.04
    assert trials[2].outcome == "threshold (1 too early)"
    assert suggest([trial(0.005, 0.1, 0.004, "noise_floor")]) is None


def test_without_costs_the_times_are_at_those_that_a_scan_assumes(film, without):
    without("matplotlib")
    start = "preview", film, "--seeds", 1, "--thresholds", "4%"
    assumed = command(*start)
    assert table(assumed)[0] == table(command(*start, *assumed.field("Assumed costs").split()))[0]


def test_the_other_methods_are_set_beside_the_plan(film, without):
    without("matplotlib")
    outcome = command("preview", film, "--seeds", "2", "--thresholds", "3%")
    rows = [re.split(r"\s{2,}", line) for line in outcome.out.splitlines()]
    (ours,), (_, listed) = ([row for row in rows if row[0] == name] for name in ("this plan", "energy list"))
    expected = Rivals(SAMPLE.cube, SAMPLE.energies, ASSUMED).energy_list(int(listed[1].split()[0]))
    assert listed[4] == f"{expected.error:.2%}"
    assert float(listed[4][:-1]) <= float(ours[4][:-1])
    assert sum(row[0] == "short dwell" for row in rows) == 2
    assert "better choice" in outcome.out or "about as good" in outcome.out


def test_the_verdict_goes_to_whoever_wins_clearly():
    trial = Trial(0.03, ["threshold"] * 2, *np.array([[0.04, 0.06], [600, 840], *[[0.02, 0.02]] * 4]))

    def said(dose, seconds):
        return verdict(trial, [Rival("energy list", "", dose, seconds, 0.02)])[:-1]

    assert said(0.2, 300) == ["The energy list is the better choice for time (5 min against 12 min)."]
    assert said(0.055, 900) == ["The energy list is about as good for dose (5.50% against 5.00%)."]
    assert said(0.2, 900) == ["This plan is the better choice for both dose and time."]


@pytest.mark.slow
def test_a_target_gives_dose_against_tolerance(film):
    outcome = command("preview", film, "--seeds", "1", "--target", "edge:0.333")
    rows = {row[0]: row for row in table(outcome)}
    target = {"kind": "edge", "tolerance": 0.333}
    result = simulate(SAMPLE.cube, SAMPLE.energies, targets=target, seed=0)
    found = result.map()
    error = np.sqrt(np.nanmean((found.value - edge_map(SAMPLE.cube, SAMPLE.energies, found.target)) ** 2))
    assert len(rows) >= 6
    assert float(rows["0.333 eV"][1][:-1]) == pytest.approx(100 * result.fraction, rel=0.006)
    assert float(rows["0.333 eV"][5].split()[0]) == pytest.approx(error, rel=0.02)
    assert outcome.field("Suggested").startswith("--target edge:")
    assert Path(outcome.field("Plot")).stat().st_size


@pytest.mark.slow
def test_a_grid_and_costs_give_a_rough_plan_that_a_real_cube_bears_out(tmp_path, real_file):
    cube, costs = read_cube(real_file("DS4.hdf5")), {"dwell": 0.01, "point_move": 0.05, "energy_move": 10}
    np.savetxt(tmp_path / "energies.txt", cube.energies)
    flags = "--grid 40 40 --seeds 1 --dwell 0.01 --point-move 0.05 --energy-move 10"
    outcome = command("preview", "--energies", tmp_path / "energies.txt", *flags.split())
    low, high = map(int, re.search(r"in (\d+) to (\d+) min", outcome.field("This plan")).groups())
    real = simulate(cube.values, cube.energies, threshold=0.03, costs=costs, seed=0)
    assert low / 2 < real.seconds / 60 < 2 * high
    assert outcome.field("Energy list of 25") == "16.4% of the dose, in 11 min"
    assert outcome.field("Full scan") == "66 min"
    assert "This is rough." in outcome.out


@pytest.fixture
def propose(tmp_path):
    np.savetxt(tmp_path / "energies.txt", np.linspace(7090, 7180, 20))
    grid = (
        f"preview --grid 14 14 --energies {tmp_path / 'energies.txt'} --dwell 0.01 --energy-move 1 --seeds 1"
    )
    return lambda *more: command(*grid.split(), *more)


def test_a_count_rate_says_whether_a_map_can_be_had_at_what_dose_and_in_how_long(propose):
    bright = propose("--count-rate", 1e6, "--target", "edge:0.6", "--max-dose", "60%", "--free-dwell")
    answer = re.match(
        r"(Yes|Perhaps).*: .*% of a full scan's dose, up to (\S+)% at a pixel, in \d",
        bright.field("To 0.6 eV?"),
    )
    assert float(answer[2]) <= 60 and "This is rough" in bright.out
    dim = propose("--count-rate", 1e4, "--target", "edge:0.1")
    assert dim.field("To 0.1 eV?").startswith("No") and "--free-dwell" in dim.out


def test_a_proposal_takes_the_users_references_and_says_what_it_lacks(propose, tmp_path):
    np.savetxt(path := tmp_path / "references.txt", np.c_[SAMPLE.energies, SAMPLE.references])
    outcome = propose("--count-rate", 1e6, "--target", "fractions:0.2", "--references", path)
    assert outcome.status == 0 and "a film of 2 species" in outcome.out and "your references" in outcome.out
    for more, words in {
        "": "one --target",
        "--target edge": "how good the map must be",
        "--target share:0.1": "Name some with --references",
        "--target edge:1 --valences 2,3": "add --target valence",
    }.items():
        assert propose("--count-rate", 1e6, *more.split()).refused(words)
