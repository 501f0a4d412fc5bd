"""demo, replay and preview with a dwell that the scan chooses."""

import re

import numpy as np
import pytest

from bluesky_cur import load_result, open_catalog, read_cube
from bluesky_cur._cli import _scan
from bluesky_cur._cli._noiseless import Noiseless
from sim_devices import phantom
from tests.cli.commands import command, write_stack

SAMPLE = phantom((30, 20, 20), species=2, seed=1)
FREE = ("--free-dwell", "--dwell", 0.02, "--point-move", 0.1, "--energy-move", 0.5)


@pytest.mark.slow
def test_the_demo_keeps_to_its_dwells_and_cap_and_is_scored_without_noise(monkeypatch):
    shape = (20, 12, 12)
    monkeypatch.setattr(_scan, "_DEMO_SHAPE", shape)
    # Beside a dwell of seconds, the computer's own time is no beam to speak of.
    costs = "--free-dwell --dwell 2 --point-move 10 --line-turnaround 30 --energy-move 50 --count-rate 1e3"
    limits = "--min-dwell 0.1 --max-dwell 5 --max-dose 240kGy --dose-rate 1e4 --threshold 10%"
    outcome = command("demo", *costs.split(), *limits.split())
    assert outcome.status == 0
    result, clean = load_result(open_catalog("runs")[-1]), phantom(shape, species=3).clean
    assert result.settings["dwell"] == {"full": 2, "min": 0.1, "max": 5}
    assert result.settings["max_dose"] == pytest.approx(0.6) and result.peak_dose <= 0.6
    assert outcome.field("Peak dose").endswith(f"({400 * result.peak_dose:.3g} kGy)")
    assert outcome.share("Peak dose") == pytest.approx(result.peak_dose, rel=0.006)
    error = np.linalg.norm(result.cube - clean) / np.linalg.norm(clean)
    assert outcome.share("True error") == pytest.approx(error, rel=0.006)
    assert error < 0.1
    assert "against the sample without noise" in outcome.field("True error")
    assert "fresh photons, 2,000 per unit of signal" in outcome.out


@pytest.mark.slow
def test_a_transmission_stack_is_counted_afresh(tmp_path, without):
    without("tiled.client")
    sample = phantom((30, 16, 16), species=2, transmission=True)
    stack = write_stack(tmp_path / "stxm.npz", 1e4 * np.exp(-sample.cube), sample.energies, i0=[1e4] * 30)
    outcome = command("replay", stack, *FREE, "--threshold", "15%", "--count-rate", 4.5e5)
    assert (outcome.status, outcome.err) == (0, "")
    assert "9,000 in the open beam" in outcome.out
    shortest = float(re.search(r"The shortest dwell is (\S+) s", outcome.out)[1])
    assert shortest / 0.02 * 9000 * np.exp(-sample.clean.max()) == pytest.approx(5, rel=0.3)
    assert outcome.field("Stop reason").startswith("threshold")
    assert outcome.share("True error") < 0.15


def test_a_preview_keeps_the_cap_and_lets_the_list_choose_its_dwell_too(tmp_path):
    stack = write_stack(tmp_path / "film.npz", SAMPLE.cube, SAMPLE.energies)
    outcome = command("preview", stack, "--free-dwell", "--max-dose", 0.3, "--seeds", 1, "--threshold", "5%")
    ours, listed = outcome.row("this plan"), outcome.row("even list")
    assert (outcome.status, ours["stop reason"]) == (0, "threshold")
    assert ours["dose"] < ours["peak dose"] <= 0.3
    images, dwell = map(float, re.match(r"even list of (\d+) x (\S+) dwell", listed[""]).groups())
    assert dwell < 1 and listed["dose"] == pytest.approx(dwell * images / 30, rel=0.02)
    assert outcome.row("full raster")["true error"] < listed["true error"] <= 0.05


def test_a_cube_with_no_noise_needs_its_photons(tmp_path):
    stack = write_stack(tmp_path / "flat.npz", np.ones((8, 4, 4)), np.arange(8.0) + 700)
    assert command("preview", stack, "--free-dwell").refused("Give --count-rate")


def test_the_photons_of_ds4_give_its_own_noise(real_file):
    sample = Noiseless.of_scan(read_cube(real_file("DS4.hdf5")))
    noise = np.sqrt(sample.variance(sample.cube).sum()) / np.linalg.norm(sample.cube)
    assert noise == pytest.approx(0.014, rel=0.05)
