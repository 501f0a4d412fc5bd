import re
from pathlib import Path

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur._cli._trials import Trial, suggest
from sim_devices import phantom
from tests.cli.commands import command, write_stack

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
    outcome = command("preview", film, "--seeds", "2")
    *rows, converged = table(outcome)
    thresholds = [float(row[0][:-1]) / 100 for row in rows]
    suggested = float(re.match(r"--threshold ([\d.]+)", outcome.field("Suggested"))[1])
    assert outcome.share("Noise floor") == pytest.approx(0.01, rel=0.15)
    assert len(thresholds) >= 5
    assert outcome.share("Noise floor") < min(thresholds) <= suggested + 1e-12 < max(thresholds)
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
    dose, seconds = f"{result.fraction:.1%}", f"{result.fraction * 160:.0f} s"
    assert met == ["4%", dose, dose, seconds, f"{error:.2%}", f"{error:.2%}", "threshold"]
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
        return Trial(threshold, [reason], *np.array([[dose], [1], [error], [threshold], [0.01]]))

    trials = [
        trial(0.05, 0.04, 0.03),
        trial(0.04, 0.05, 0.03),
        trial(0.03, 0.06, 0.031),
        trial(0.02, 0.2, 0.015),
    ]
    assert suggest(trials).threshold == 0.04
    assert trials[2].outcome == "threshold (1 too early)"
    assert suggest([trial(0.005, 0.1, 0.004, "noise_floor")]) is None
