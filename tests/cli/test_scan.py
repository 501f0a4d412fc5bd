import os
import signal
from pathlib import Path

import numpy as np
import pytest
from databroker import Broker

from bluesky_cur import LiveProgress, load_result, open_catalog, simulate
from bluesky_cur._cli import _scan
from bluesky_cur._cli._truth import Truth
from sim_devices import phantom
from tests.cli.commands import QUICK, SAMPLE, command, write_stack


@pytest.mark.parametrize("goal", ["--threshold 0.03", "--target edge:0.2"])
def test_replay_of_ds4_meets_its_goal_at_a_small_dose_and_databroker_finds_its_estimates(goal, real_file):
    real_file("DS4.hdf5")
    outcome = command("replay", "DS4", *goal.split(), "--fly")
    assert outcome.status == 0
    assert outcome.field("Stop reason").startswith("threshold")
    assert outcome.share("Dose") < 0.08

    (header,) = Broker(open_catalog("runs"))(sample="DS4")
    assert header.start["plan_name"] == "adaptive_cur_scan"
    last = header.table("blind_error").iloc[-1]
    assert (last.estimate, last.fraction) == pytest.approx(
        (outcome.share("Cube"), outcome.share("Dose")), rel=0.006
    )
    if "edge" in goal:
        last = header.table("target_error").iloc[-1]
        assert outcome.field("Map edge").count(f"about {last.estimate:.3g} eV") and last.upper <= 0.2
        assert float(outcome.field("True edge error").split()[0]) < 0.2
    else:
        assert header.table("error_interval").iloc[-1].upper <= 0.03
        assert outcome.share("True error") < 0.03


def test_a_list_of_images_a_cap_and_a_time_limit_need_no_free_dwell_and_no_costs(tmp_path):
    sample = phantom((30, 10, 8), species=2, seed=3)
    stack, wanted = write_stack(tmp_path / "film.npz", sample.cube, sample.energies), sample.energies[3::8]
    limits = "--images", ",".join(map(str, wanted)), "--max-dose", "60%", "--max-time", "1h"
    outcome = command("replay", stack, "--fly", *limits)
    result = load_result(open_catalog("runs")[-1])
    assert outcome.field("Stop reason").startswith("complete")
    np.testing.assert_array_equal(result.imaged, wanted)
    assert result.peak_dose <= 0.6 and result.settings["max_time"] == 3600
    assert outcome.share("True error") < result.upper


def test_the_demo_runs_without_the_catalog_extra_and_says_so(without, monkeypatch):
    monkeypatch.setattr(_scan, "_DEMO_SHAPE", (30, 24, 16))
    without("tiled.client")
    outcome = command("demo", "--unit", "line")
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.field("Stop reason").startswith("threshold")
    assert float(outcome.field("True edge error").split()[0]) < 0.2
    assert 'not be stored, because tiled.client is not installed. Run pip install ".[catalog]"' in outcome.out
    assert command("demo", "--catalog", "runs").refused('pip install ".[catalog]"')
    assert not list(Path().iterdir())


def test_transmission_is_replayed_as_optical_density_with_every_option(tmp_path):
    stack = write_stack(tmp_path / "stxm.npz", 1000 * np.exp(-SAMPLE.cube), np.arange(12) + 700.0)
    np.savetxt(tmp_path / "energies.txt", SAMPLE.energies)
    np.savetxt(tmp_path / "i0.txt", np.c_[SAMPLE.energies, np.full(12, 1000)])
    np.savetxt(tmp_path / "references.txt", np.c_[SAMPLE.energies, SAMPLE.references][:-3])
    files = [
        word for name in ("energies", "i0", "references") for word in (f"--{name}", tmp_path / f"{name}.txt")
    ]
    options = "--threshold 20% --metric contrast --confidence 0.9 --seed 7 --energy-move 2 --strategy curiss"
    outcome = command("replay", stack, *QUICK, *files, *options.split(), "--catalog", "my runs")

    assert outcome.status == 0
    assert "Note: Transmission data: modelling optical density" in outcome.out
    assert outcome.err.startswith("Warning: ")
    assert all(line.startswith("Warning: ") for line in outcome.err.splitlines())
    run = open_catalog("my runs")[-1]
    result, cur = load_result(run), run.metadata["start"]["cur"]
    assert f"bluesky-cur show {result.uid[:8]} --catalog 'my runs'" in outcome.out
    keys = "threshold", "metric", "confidence", "seed", "strategy", "unit", "max_fraction"
    assert [cur[key] for key in keys] == [0.2, "contrast", 0.9, 7, "curiss", "line", 0.9]
    assert cur["costs"]["energy_move"] == 2
    assert cur["references"]
    assert result.units == {"energy": "eV", "y": "", "x": "", "value": "optical density"}
    np.testing.assert_allclose(result.energies, SAMPLE.energies)
    imaged = np.isin(result.energies, result.imaged)
    np.testing.assert_allclose(result.cube[imaged], SAMPLE.cube[imaged], atol=1e-9)
    truth = np.linalg.norm(result.cube - SAMPLE.cube) / np.linalg.norm(SAMPLE.cube - SAMPLE.cube.mean(axis=0))
    assert outcome.share("True error") == pytest.approx(truth, rel=0.006)


def test_ctrl_c_ends_the_run_and_keeps_its_data(stack, monkeypatch):
    class Impatient(LiveProgress):
        def __call__(self, name, doc):
            super().__call__(name, doc)
            if name == "descriptor" and doc["name"] == "error_interval":
                os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(_scan, "LiveProgress", Impatient)
    before = signal.getsignal(signal.SIGINT)
    outcome = command("replay", stack, "--max-fraction", "0.9")
    assert (outcome.status, outcome.err) == (130, "")
    assert signal.getsignal(signal.SIGINT) is before
    assert outcome.field("Stop reason").startswith("interrupted")
    result = load_result(open_catalog("runs")[-1])
    assert result.stop_reason == "interrupted"
    assert result.measured.all(axis=(1, 2)).any()
    assert outcome.share("Dose") == pytest.approx(result.fraction, rel=0.006)


def test_a_large_field_is_scored_on_part_of_it():
    sample = phantom((20, 300, 200), species=3)
    result = simulate(sample.cube, sample.energies, threshold=0.05, seed=0)
    truth, error = Truth(sample.cube, sample.energies), np.linalg.norm(result.cube - sample.cube)
    assert truth.pixels.size < 20_000
    assert truth.of(result) == pytest.approx(error / np.linalg.norm(sample.cube), rel=0.1)


def test_the_true_error_leaves_out_what_the_full_scan_lacks():
    cube = SAMPLE.cube.copy()
    cube[:, 1, 2] = cube[4, 5, 6] = np.nan
    result = simulate(cube, SAMPLE.energies, threshold=0.05, seed=0, max_fraction=0.9)
    known = np.isfinite(cube + result.cube)
    expected = np.linalg.norm((cube - result.cube)[known]) / np.linalg.norm(cube[known])
    assert Truth(cube, SAMPLE.energies).of(result) == pytest.approx(expected)
