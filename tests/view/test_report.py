import re
from importlib.metadata import version

import numpy as np
import pytest
from matplotlib.image import imread

from bluesky_cur import methods_paragraph, simulate, write_report
from bluesky_cur._callback import replay
from bluesky_cur._view._picture import draw
from bluesky_cur._view._report import report
from bluesky_cur._view._style import new_figure
from bluesky_cur._view._wording import percent
from sim_devices import SimSource, phantom
from tests.plan.counting import counted
from tests.view import runs

pytestmark = pytest.mark.filterwarnings("error")

SAMPLE = phantom((40, 36, 36), species=2, seed=1)


def scan(*, options=None, **faults):
    source = SimSource(SAMPLE.clean, SAMPLE.energies, counts=1e4, margin=4, **faults)
    return simulate(source, SAMPLE.energies, **{"threshold": 0.04, "seed": 0, **(options or {})})


def test_the_suffix_gives_one_a4_page_and_nothing_is_overwritten_unasked(tmp_path):
    result = runs.result()
    pdf = write_report(result, tmp_path / "a.PDF").read_bytes()
    assert len(re.findall(rb"/Type /Page\b", pdf)) == 1 and b"/MediaBox [ 0 0 595" in pdf
    (tmp_path / "a.png").write_text("mine")
    with pytest.raises(FileExistsError):
        write_report(result, tmp_path / "a.png")
    with pytest.raises(ValueError, match="kind"):
        write_report(result, tmp_path / "a.png", targets="egde", overwrite=True)
    assert (tmp_path / "a.png").read_text() == "mine"
    assert imread(write_report(result, tmp_path / "a.png", overwrite=True)).shape[:2] == (2338, 1654)
    with pytest.raises(ValueError, match=r"\.pdf or \.png"):
        write_report(result, tmp_path / "a.docx")
    with pytest.raises(FileNotFoundError, match="no such folder"):
        write_report(result, tmp_path / "absent" / "a.pdf")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.PDF", "a.png"]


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
        f"error of {found.estimate:.3g}, at most {found.bound:.3g}",
        f"by {percent(result.history[-1]['test_error'])}",
        "[2] L. Lazzarino, K. J. Pearce and N. Pritchard",
    ):
        assert fact in text
    assert "Drift" not in text and "held out" not in text and "kept out" not in text
    figure = report(result)
    assert runs.collisions(figure) == []
    page = "".join("".join(runs.texts(figure)).split())
    assert all("".join(part.split()) in page for part in text.splitlines())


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
    text, peak = methods_paragraph(scan.result, targets), percent(scan.bl.dose.max())
    assert f"dwells of {1e3 * min(scan.dwells):.3g} to {1e3 * max(scan.dwells):.3g} ms" in text
    assert f"most exposed pixel got {peak}" in text and "against the sample without noise" in text
    assert "against a full scan" not in text
    figure = report(scan.result, targets)
    assert runs.collisions(figure) == []
    assert any(f"peak of {peak}" in each and "noiseless" in each for each in runs.texts(figure))
    (panel,) = (axes for axes in figure.axes if axes.get_title("left").startswith("Dose"))
    np.testing.assert_allclose(panel.images[0].get_array(), 100 * scan.bl.dose)


def test_a_free_dwell_is_drawn_at_any_stage():
    documents = counted().documents
    for kept in 1, 20, len(documents) // 2:
        draw(figure := new_figure((12, 8)), replay(documents[:kept]), "Scan")
        assert runs.collisions(figure) == []
        assert any(text.startswith("Dose, of 60") for text in runs.texts(figure))


def test_a_users_text_stays_text_and_on_the_page():
    units = dict.fromkeys(["energy", "y", "x", "value"], r"$\bad{$")
    (_, start), *rest = runs.with_header(runs.documents(targets="edge"), units=units)
    result = replay([("start", {**start, "sample": "$x_{$ \udcff" + "W" * 500}), *rest])
    result.warnings = ["$^$ and more " * 200] * 3
    figure = report(result)
    assert runs.collisions(figure) == []
    assert any(text.startswith(f"Scan [{result.uid[:8]}] of $x_{{$") for text in runs.texts(figure))
    assert any(result.uid in text for text in runs.texts(figure))
