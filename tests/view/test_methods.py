"""The methods paragraph."""

import re
from importlib.metadata import version
from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur import CURResult, methods_paragraph, simulate
from bluesky_cur._callback import replay
from bluesky_cur._view._wording import map_error, percent
from sim_devices import SimSource, phantom
from tests.plan.counting import counted
from tests.view import runs

pytestmark = pytest.mark.filterwarnings("error")

SAMPLE = phantom((40, 36, 36), species=2, seed=1)


def scan(*, options=None, **faults):
    source = SimSource(SAMPLE.clean, SAMPLE.energies, counts=1e4, margin=4, **faults)
    return simulate(source, SAMPLE.energies, **{"threshold": 0.04, "seed": 0, **(options or {})})


def test_the_methods_are_the_runs_own_figures_and_all_on_the_page():
    result = scan(options={"targets": "edge", "test_images": 1, "costs": {"dwell": 0.1}}, flown_gain=1.04)
    text, found = methods_paragraph(result), result.map()
    for fact in (
        "28 x 28 pixels and 40 energies",
        "in a simulation",
        f"{result.imaged.size} images",
        f"{percent(result.fraction)} of the dose",
        "(modelled)",
        "The dwell was 100 ms",
        f"bluesky-cur {version('bluesky-cur')}",
        "each was predicted by a fit that left it out, and the final model was fitted to all readings",
        "Images were scaled",
        f"a panel of {result.history[-1]['n_probes']} pixels (drawn at random with known probabilities)",
        "regressed on the denoised images",
        "against the sample without noise",
        f"own noise would be {percent(result.noise_floor)}",
        f"as {percent(result.estimate)}, and is at most {percent(result.upper)} with 95% confidence",
        f"pre {found.target['pre'][0]:.6g} to",
        f"about {found.estimate:.3g} eV (root mean square), and by at most {found.bound:.3g} eV",
        f"by {percent(result.history[-1]['test_error'])}",
        "[2] L. Lazzarino, K. J. Pearce and N. Pritchard",
    ):
        assert fact in text
    assert "Drift" not in text and "held out" not in text and "kept out" not in text


def test_the_methods_claim_no_more_than_the_run_shows():
    withheld = methods_paragraph(scan(top_up=0.3, top_up_period=7), "edge")
    assert "at most" not in withheld and "withheld" in withheld and "inconsistent" in withheld
    early = methods_paragraph(replay(runs.documents()[:1]))
    assert "error of the reconstruction is unknown" in early and "interrupted" in early
    assert "CUR (low-rank)" not in early
    moved = re.search(r"range of ([\d.]+) pixels.*the still sample", methods_paragraph(scan(runout=(2, 1))))
    assert float(moved[1]) == pytest.approx(2, abs=0.7)
    long = phantom((80, 24, 24), species=2, seed=1)
    result = simulate(long.cube, long.energies, threshold=0.05, seed=0)
    text, unvisited = methods_paragraph(result), np.sum(~result.measured.any(axis=(1, 2)))
    assert (
        f"a spline filled in the remaining {unvisited} energies" in text and "spline's expected error" in text
    )
    assert "denoised" not in text and "showed no noise" in text
    listed = methods_paragraph(simulate(long.cube, long.energies, images=long.energies[5::20], seed=0))
    assert "4 images at energies given beforehand" in listed
    complete = methods_paragraph(simulate(np.ones((2, 2, 2)), [1, 2], images=[1, 2], max_fraction=1))
    assert "probes" not in complete and "spline" not in complete


def test_a_correction_for_a_change_is_stated():
    result = scan(warming=0.5)
    assert any("was corrected" in text for text in result.warnings)
    assert "were corrected to its start" in methods_paragraph(result)


@pytest.mark.parametrize("kind", ["masked", "killed_in_sweep"])
def test_a_run_of_an_earlier_release_is_not_described_by_todays_method(kind):
    text = methods_paragraph(replay(runs.in_format_1(kind)))
    assert "panel" not in text and "spline" not in text
    assert kind != "masked" or ("1 sweep of the energy" in text and "against a full scan" in text)


@pytest.mark.parametrize("targets", [None, "edge"])
def test_a_free_dwell_is_reported_with_its_peak_and_the_error_that_is_meant(targets):
    scan = counted()
    text, peak = methods_paragraph(scan.result, targets), percent(scan.result.peak_dose)
    assert f"dwells of {1e3 * min(scan.dwells):.3g} to {1e3 * max(scan.dwells):.3g} ms" in text
    assert f"most exposed pixel got {peak}" in text and "against the sample without noise" in text
    assert "against a full scan" not in text


def test_the_peak_dose_is_the_results_and_says_when_it_has_the_beam_between_readings(monkeypatch):
    result = runs.result()
    for stray, said in (np.nan, False), (0, False), (0.3, True):
        monkeypatch.setattr(CURResult, "stray_dose", np.full(result.shape[1:], stray))
        text = methods_paragraph(result)
        assert f"most exposed pixel got {percent(result.peak_dose)}" in text
        assert ("with the beam between readings" in text) == said


def test_a_map_is_stated_by_its_own_figures_with_the_shift_that_was_found():
    result = runs.result()
    found = result.map("edge")
    whole = SimpleNamespace(
        **vars(found) | {"estimate": 1.25, "bound": 2.5, "shift": -0.314, "shift_error": 0.05}
    )
    assert re.search(r"shifted by -0\.31 . 0\.05 eV.* 1\.25 eV.*at most 2\.5 eV", map_error(whole, "eV"))
    assert "shifted" not in map_error(found, "eV") and map_error(found, "eV") in methods_paragraph(
        result, "edge"
    )
