"""demo, replay and preview with a dwell that the scan chooses, and the rivals that count photons too."""

import re
from pathlib import Path

import numpy as np
import pytest

from bluesky_cur import load_result, open_catalog, read_cube
from bluesky_cur._cli import _scan
from bluesky_cur._cli._counting_rivals import CountingRivals
from bluesky_cur._cli._goals import Threshold
from bluesky_cur._cli._noiseless import Noiseless
from bluesky_cur._cli._trials import Trial, choose_limits
from bluesky_cur.core._costs import Costs
from bluesky_cur.core._dwell import Dwell
from sim_devices import phantom
from tests.cli.commands import command, write_stack

SAMPLE = phantom((30, 20, 20), species=2, seed=1)
#: The RunEngine steps every exposure.
SMALL = (10, 8, 8)
FREE = ("--free-dwell", "--dwell", 0.02, "--point-move", 0.1, "--energy-move", 0.5)
COSTS, DWELL = Costs(0.01, 0.05, 0.3, 10), Dwell(0.01, 1e-4, 0.1)


def rows(outcome):
    return [re.split(r"\s{2,}", line.strip()) for line in outcome.out.splitlines()]


def share(text):
    return float(text.removesuffix("%")) / 100


def test_the_demo_keeps_to_its_dwells_and_cap_and_is_scored_without_noise(monkeypatch):
    shape = (20, 12, 12)
    monkeypatch.setattr(_scan, "_DEMO_SHAPE", shape)
    limits = (
        "--min-dwell 0.001 --max-dwell 0.05 --max-dose 240kGy --dose-rate 1e6 --threshold 10% --photons 2000"
    )
    outcome = command("demo", *FREE, *limits.split())
    assert outcome.status == 0
    result, clean = load_result(open_catalog("runs")[-1]), phantom(shape, species=3).clean
    assert result.settings["dwell"] == {"full": 0.02, "min": 0.001, "max": 0.05}
    assert result.settings["max_dose"] == pytest.approx(0.6) and result.dose.max() <= 0.6
    assert outcome.field("Peak dose").endswith(f"({400 * result.peak_dose:.3g} kGy)")
    assert outcome.share("Peak dose") == pytest.approx(result.dose.max(), rel=0.006)
    error = np.linalg.norm(result.cube - clean) / np.linalg.norm(clean)
    assert outcome.share("True error") == pytest.approx(error, rel=0.006)
    assert error < 0.1
    assert "against the sample without noise" in outcome.field("True error")
    assert "fresh photons, 2,000 per unit of signal" in outcome.out


def test_a_transmission_stack_is_counted_afresh(tmp_path, without):
    without("tiled.client")
    sample = phantom((30, 16, 16), species=2, transmission=True)
    stack = write_stack(tmp_path / "stxm.npz", 1e4 * np.exp(-sample.cube), sample.energies, i0=[1e4] * 30)
    outcome = command("replay", stack, *FREE, "--threshold", "15%", "--photons", 9000)
    assert (outcome.status, outcome.err) == (0, "")
    assert "9,000 in the open beam" in outcome.out
    shortest = float(re.search(r"The shortest dwell is (\S+) s", outcome.out)[1])
    assert shortest / 0.02 * 9000 * np.exp(-sample.clean.max()) == pytest.approx(5, rel=0.3)
    assert outcome.field("Stop reason").startswith("threshold")
    assert outcome.share("True error") < 0.15


@pytest.mark.slow
def test_a_series_counts_the_sample_as_it_is_at_each_step(monkeypatch, without):
    without("tiled.client")
    without("matplotlib")
    monkeypatch.setattr(_scan, "_DEMO_SHAPE", SMALL)
    monkeypatch.setattr("bluesky_cur._cli._series._POTENTIALS", (0.0, 1.0))
    limits = "--threshold 5% --target edge --max-dose 80% --min-dwell 0.002 --photons 1e5"
    outcome = command("demo", "--series", *FREE, *limits.split())
    first, last = (phantom(SMALL, species=3, progress=progress).clean for progress in (0, 1))
    errors = [share(row[5]) for row in rows(outcome) if row[0] in ("0 V", "1 V")]
    assert len(errors) == 2
    assert max(errors) < np.linalg.norm(last - first) / np.linalg.norm(last) / 2
    assert outcome.share("Dose") < outcome.share("Peak dose") <= 1.6


@pytest.mark.slow
def test_a_preview_keeps_the_cap_and_sets_counting_rivals_beside_the_plan(tmp_path):
    stack = write_stack(tmp_path / "film.npz", SAMPLE.cube, SAMPLE.energies)
    outcome = command("preview", stack, "--free-dwell", "--max-dose", 0.3, "--seeds", 1, "--thresholds", "5%")
    found = {row[0]: row for row in rows(outcome)}
    assert (outcome.status, found["5%"][-1]) == (0, "threshold")
    assert share(found["5%"][1]) < share(found["5%"][-2]) <= 0.3
    assert outcome.share("Full scan's noise") == pytest.approx(0.01, rel=0.25)
    for rival in "quickest energy list", "gentlest energy list", "short dwell":
        assert share(found[rival][4]) <= share(found["this plan"][4])
    assert Path(outcome.field("Plot")).read_bytes().startswith(b"\x89PNG")


def test_the_thresholds_of_a_preview_surround_where_a_scan_converges_even_below_the_noise():
    converged = Trial(None, ["converged"], *np.array([[0.05, 60, 0.01, 0.01, 0.02, 0.2]]).T)
    limits = choose_limits(Threshold("total"), converged)
    assert (limits[0], limits[-1]) == pytest.approx((0.007, 0.03), rel=0.1)


def test_a_grid_alone_takes_a_free_dwell(tmp_path):
    np.savetxt(tmp_path / "energies.txt", SAMPLE.energies)
    grid = "--grid", 12, 12, "--energies", tmp_path / "energies.txt", "--seeds", 1, "--thresholds", "10%"
    samples = [
        row for row in rows(command("preview", *grid, *FREE, "--max-dose", 0.4)) if "species" in row[0]
    ]
    assert len(samples) == 3
    assert all(share(row[2]) < share(row[-2]) <= 0.4 for row in samples)


def test_a_cube_with_no_noise_needs_its_photons(tmp_path):
    stack = write_stack(tmp_path / "flat.npz", np.ones((8, 4, 4)), np.arange(8.0) + 700)
    assert command("preview", stack, "--free-dwell").refused("Give --photons")


def test_the_photons_of_ds4_give_its_own_noise(real_file):
    sample = Noiseless.of_scan(read_cube(real_file("DS4.hdf5")))
    noise = np.sqrt(sample.variance(sample.cube).sum()) / np.linalg.norm(sample.cube)
    assert noise == pytest.approx(0.014, rel=0.05)


@pytest.mark.parametrize("dose", [0.02, 0.2])
def test_the_short_dwell_is_as_good_as_pca_of_a_real_one_and_better_when_smoothed(dose):
    rivals = CountingRivals(Noiseless.of_phantom(SAMPLE), DWELL, COSTS)
    real, clean = phantom((30, 20, 20), species=2, seed=1, counts=dose * 10_000).cube, SAMPLE.clean
    left, values, right = np.linalg.svd(real.reshape(30, -1), full_matrices=False)
    fits = (((left[:, :rank] * values[:rank]) @ right[:rank]).reshape(clean.shape) for rank in range(1, 6))
    best = min(np.linalg.norm(fit - clean) for fit in fits) / np.linalg.norm(clean)
    plain = rivals.short_dwell(dose, smooth=False)
    assert 0.8 * best < plain.error < 1.1 * best
    assert rivals.short_dwell(dose).error < plain.error
    assert plain.seconds == pytest.approx(30 * (dose * 4 + 6 + 10))


def test_each_rival_is_the_cheapest_of_its_kind_and_one_that_cannot_is_left_out():
    rivals = CountingRivals(Noiseless.of_phantom(SAMPLE), DWELL, COSTS)
    quickest, gentlest, short = found = rivals.at_error(0.02)
    assert all(each.error <= 0.02 for each in found)
    assert quickest.seconds <= gentlest.seconds and gentlest.dose <= quickest.dose
    assert rivals.short_dwell(0.8 * short.dose).error > 0.02
    assert rivals.at_error(1e-5) == []
