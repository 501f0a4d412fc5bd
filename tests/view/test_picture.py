"""The live view's picture."""

import io
import json
import re
import tracemalloc

import numpy as np
import pytest

from bluesky_cur import LiveProgress, LiveView, methods_paragraph, simulate, write_report
from bluesky_cur._callback import replay
from bluesky_cur._view._picture import draw
from bluesky_cur._view._scene import Scene
from bluesky_cur._view._style import new_figure
from bluesky_cur._view._wording import percent
from bluesky_cur.core.targets import _kinds
from bluesky_cur.core.targets._edge import Edge
from sim_devices import SimSource, phantom
from tests.plan.counting import counted
from tests.view import runs

pytestmark = pytest.mark.filterwarnings("error")

SAMPLE = phantom((40, 18, 22), seed=1)
RING = np.abs(np.hypot(*np.ogrid[-8:10, -10:12]) - 6) < 3


def scan(cube=SAMPLE.cube, energies=SAMPLE.energies, **options):
    return simulate(cube, energies, **{"threshold": 0.03, "seed": 0, **options})


def drawn(result, targets=None):
    figure = new_figure()
    draw(figure, Scene(result, targets), "A scan")
    assert runs.collisions(figure) == []
    return figure


def live(documents):
    figure = runs.feed(LiveView(), documents).snapshot()
    assert runs.collisions(figure) == []
    return figure


def words(figure):
    return " ".join(" ".join(runs.texts(figure)).split())


def largest(figure):
    return max(figure.axes, key=lambda axes: axes.bbox.width * axes.bbox.height)


def pixels(axes):
    return axes.images[0].get_array().filled(np.nan)


def plots(figure):
    return {axes.get_title("left"): axes for axes in figure.axes if not axes.images}


def line(axes, label):
    return next(line for line in axes.lines if line.get_label().startswith(label))


@pytest.mark.parametrize("targets", [None, "edge"])
def test_a_large_map_leads_with_its_error_even_if_none_was_asked_for(targets):
    documents = runs.documents(targets=targets) if targets else runs.documents()
    figure, found = live(documents), replay(documents).map("edge")
    np.testing.assert_array_equal(pixels(largest(figure)), found.value)
    assert largest(figure).bbox.height > 0.6 * figure.bbox.height
    assert re.search(f"about {found.estimate:.3g} eV.*at most {found.bound:.3g} eV with 95%", words(figure))
    assert list(plots(figure)) == ["Mean spectrum", "The cube's error"]


def test_a_running_scan_has_the_time_left_that_the_terminal_has():
    (name, start), *rest = runs.documents(targets="edge")
    slow = [(name, start)] + [
        (name, doc | {"time": (start["time"] + 0 * np.array(doc["time"]) + 7 * at).tolist()})
        for at, (name, doc) in enumerate(rest)
    ]
    ends = [at for at, (_, doc) in enumerate(slow) if "gaussian_upper" in doc.get("data", {})]
    runs.feed(LiveProgress(file=(printed := io.StringIO())), slow[: ends[1] + 1])
    left = re.findall(r"\d+ (?:s|min)$", printed.getvalue(), re.MULTILINE)[-1]
    assert left != "0 s" and f"About {left} left." in words(live(slow[: ends[1] + 1]))


@pytest.mark.parametrize(
    "options",
    [
        {"cube": SAMPLE.cube[::-1], "energies": SAMPLE.energies[::-1]},
        {"unit": "line", "mask": RING, "max_fraction": 0.8, "metric": "contrast", "threshold": 0.1},
        {"strategy": "curiss", "threshold": 0.1},
    ],
    ids=["descending", "masked lines", "curiss"],
)
def test_the_plots_show_the_result(options):
    result = scan(**options)
    mean, error = plots(drawn(result)).values()
    order = np.argsort(result.energies)
    imaged = result.measured.sum(axis=(1, 2)) == np.isfinite(result.cube[0]).sum()
    swept = {row["energy"] for row in result.visits if row["kind"] == "sweep"}
    np.testing.assert_allclose(
        mean.lines[0].get_xydata().T, [result.energies[order], np.nanmean(result.cube, axis=(1, 2))[order]]
    )
    assert sorted(line(mean, "imaged").get_xdata()) == sorted(result.energies[imaged])
    assert set(line(mean, "spectra").get_xdata()) == swept
    for label, figure in ("estimate", result.estimate), ("bound", result.upper):
        assert line(error, label).get_xydata()[-1] == pytest.approx([100 * result.fraction, 100 * figure])
    assert line(error, "goal").get_ydata()[0] == 100 * result.threshold


def test_every_target_has_its_error_and_the_first_its_course():
    cube = phantom((40, 18, 22), seed=1, fill=0.6).cube
    cube[:, 3, 5] = np.nan
    other = {"kind": "edge", "name": "narrow", "edge": [7112, 7126]}
    result = scan(cube, targets=[{"kind": "edge", "tolerance": 0.5}, other])
    figure, found = drawn(result), result.map()
    np.testing.assert_array_equal(pixels(largest(figure)), found.value)
    error = plots(figure)["Error of the map of edge"]
    assert line(error, "estimate").get_xydata()[-1] == pytest.approx([100 * result.fraction, found.estimate])
    assert line(error, "goal, 0.5 eV").get_ydata()[0] == 0.5
    for bound in f"{found.bound:.3g} eV", f"{result.map('narrow').bound:.3g} eV", percent(result.upper):
        assert f"at most {bound}" in words(figure)
    assert result.warnings[0] in words(figure)


def test_fractions_that_the_scan_never_had_are_a_composite_over_their_layers():
    result, target = scan(), {"kind": "fractions", "references": SAMPLE.cube[:, [0, 9, 4], [0, 11, 20]]}
    figure, found = drawn(result, target), result._map(target)
    assert pixels(largest(figure)).shape == (18, 22, 3)
    np.testing.assert_array_equal([pixels(axes) for axes in figure.axes[:3]], found.value)
    with pytest.raises(ValueError, match="kind"):
        Scene(result, "egde")


def test_a_new_kind_of_target_needs_only_its_class_and_an_entry(monkeypatch, tmp_path):
    monkeypatch.setitem(_kinds.KINDS, "onset", type("Onset", (Edge,), {}))
    documents = runs.documents(targets="onset")
    result = replay(documents)
    bound = f"at most {result.map().bound:.3g}"
    np.testing.assert_array_equal(pixels(largest(figure := live(documents))), result.map().value)
    assert bound in words(figure) and bound in methods_paragraph(result)
    assert bound in write_report(result, tmp_path / "a.html").read_text()


@pytest.mark.parametrize("targets", [None, "edge"])
def test_where_the_map_is_refused_the_image_with_most_contrast_leads(targets, monkeypatch):
    def refuse(*_):
        raise ValueError("These energies have no edge.")

    result = scan(targets=targets)
    monkeypatch.setattr("bluesky_cur._result.chemical_map", refuse)
    figure, images = drawn(result), result.cube[np.isin(result.energies, result.imaged)]
    np.testing.assert_array_equal(pixels(largest(figure)), images[images.std(axis=(1, 2)).argmax()])
    assert largest(figure).get_title("left").startswith("Image at")
    assert f"at most {percent(result.upper)}" in words(figure)
    assert ("These energies have no edge." in words(figure)) == bool(targets)


def test_a_function_that_documents_do_not_hold_still_shows_its_bound():
    result = replay(runs.of_a_function())
    bound = result.history[-1]["edge_upper"]
    assert re.search(f"cannot be drawn without its function.*at most {bound:.3g} with", words(drawn(result)))


def test_the_first_images_give_a_map_before_there_is_a_bound():
    documents = runs.documents(targets="edge")
    ends = (at for at, (_, doc) in enumerate(documents) if "gaussian_upper" in doc.get("data", {}))
    result = replay(documents[: next(ends) + 1])
    figure = drawn(result)
    assert not result.sweeps and "its error is not known" in words(figure) and "at most" not in words(figure)
    np.testing.assert_array_equal(pixels(largest(figure)), result.map().value)
    assert np.isfinite(pixels(largest(figure))).any()
    assert "only interpolates the images" in methods_paragraph(result)


def test_drift_is_shown_with_its_steering():
    sample = phantom((40, 36, 36), species=2, seed=1)
    source = SimSource(sample.clean, sample.energies, counts=1e4, margin=4, runout=(2, 1))
    result = scan(source, sample.energies, threshold=0.06, drift="follow")
    shifts = plots(drawn(result))["Drift, corrected"]
    for label, key in {"y found": "drift_y", "x steered": "steered_x"}.items():
        np.testing.assert_array_equal(line(shifts, label).get_ydata(), [row[key] for row in result.visits])


def test_a_withheld_bound_is_not_shown_and_its_cause_is():
    source = SimSource(SAMPLE.clean, SAMPLE.energies, counts=1e4, top_up=0.3, top_up_period=7)
    result = scan(source, threshold=0.02, targets="edge")
    figure = drawn(result)
    assert np.isnan(result.upper)
    assert "at most" not in words(figure) and "the bound is withheld" in words(figure)
    assert result.warnings[0] in words(figure)
    assert line(plots(figure)["The cube's error"], "no bound").get_xdata()[-1] == 100 * result.fraction


def test_each_region_and_signal_has_its_bound_and_long_numbers_do_not_collide():
    labels = np.repeat([[1] * 10 + [7] * 12], 18, axis=0)
    cubes = {"Fe": 3e7 * SAMPLE.cube, "$Mn_{$": 1e-6 * phantom(SAMPLE.cube.shape, seed=2).cube}
    both = scan(cubes, threshold=0.05, mask=labels, targets="edge")
    for (name, result), other in zip(both.signals.items(), reversed(cubes), strict=True):
        result.x, result.y = 12345.6 + 0.005 * result.x, -1234.5 - 0.05 * result.y
        figure = drawn(result)
        assert f"A scan, signal {name}" in runs.texts(figure)
        assert line(plots(figure)["The cube's error"], "estimate").get_ydata()[-1] == 100 * result.estimate
        for text in words(figure), methods_paragraph(result):
            assert f"{percent(result.regions[7].upper)} for region 7" in text
            assert f"{percent(both.signals[other].upper)} for {other}" in text


@pytest.mark.parametrize("kind", ["masked", "killed_in_sweep", "inconsistent"])
def test_a_run_in_format_1_is_drawn(kind):
    result = replay(runs.in_format_1(kind))
    figure = drawn(result)
    assert f": {result.stop_reason} (" in words(figure)
    assert np.isfinite(pixels(largest(figure))).any()
    if kind == "inconsistent":
        assert line(plots(figure)["The cube's error"], "no bound").get_xdata()[-1] == 100 * result.fraction
        assert "at most" not in words(figure)


@pytest.mark.parametrize(
    ("cube", "options"),
    [
        (np.zeros((12, 8, 9)), {}),
        (np.full((12, 8, 9), np.nan), {}),
        (SAMPLE.cube[:2, :2, :2], {"max_fraction": 1}),
    ],
    ids=["blank", "all bad", "tiny"],
)
def test_a_degenerate_scan_is_drawn_and_reported(cube, options, tmp_path):
    result = scan(cube, SAMPLE.energies[: len(cube)], targets="edge", **options)
    assert f"Ended: {result.stop_reason}" in words(drawn(result))
    assert f"Ended: {result.stop_reason}" in write_report(result, tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("kind", "more", "expected"),
    [("image", 0, "No image"), ("image", 8, "Image at"), ("sweep", 12, "Map of")],
)
def test_a_scan_cut_short_claims_no_estimate(kind, more, expected):
    documents = runs.documents(targets="edge")
    logs = ((index, doc.get("data", {})) for index, (_, doc) in enumerate(documents))
    requests = (
        (index, json.loads(row["cur_detail"])) for index, row in logs if row.get("cur_kind") == "request"
    )
    kept = next(index for index, request in requests if request["kind"] == kind) + more
    texts = words(drawn(replay(documents[:kept])))
    assert expected in texts and ": interrupted (" in texts
    assert "There is no estimate of the error." in texts and "off by" not in texts


def test_a_free_dwell_is_drawn_at_any_stage_with_its_peak():
    scan = counted()
    for kept in 1, 20, len(scan.documents) // 2:
        live(scan.documents[:kept])
    assert f"peak of {percent(scan.result.peak_dose)}" in words(live(scan.documents))


def test_a_users_text_is_not_mathtext_and_stays_on_the_figure():
    units = dict.fromkeys(["energy", "y", "x", "value"], r"$\bad{$")
    (_, start), *rest = runs.with_header(runs.documents(), units=units)
    documents = [("start", {**start, "sample": "$x_{$\x1b[2J \udcff" + "W" * 500}), *rest]
    assert f"Scan 1 [{start['uid'][:8]}] of $x_{{$ [2J" in words(live(documents))
    result = replay(documents)
    result.warnings = ["$^$ and more " * 200] * 3
    assert "$^$ and more" in words(drawn(result))


@pytest.mark.parametrize(("targets", "side"), [("edge", 100), (None, 140)])
def test_the_dense_cube_is_never_formed(targets, side):
    """A map that the scan did not have needs a fit, which takes some 10 MB on any grid."""
    sample = phantom((400, side, side), lazy=True)
    result = scan(sample.cube, sample.energies, threshold=0.05, targets=targets)
    drawn(runs.result())  # What matplotlib loads on first use does not count.
    tracemalloc.start()
    try:
        draw(new_figure(), Scene(result), "A scan")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < np.prod(result.shape) * 8 / 3


def test_damage_is_drawn_against_the_dose_received_with_its_law():
    result = runs.damaged(replay(runs.documents(targets="edge")))
    panel = plots(drawn(result))["Damage, corrected"]
    np.testing.assert_allclose(
        line(panel, "fitted law").get_xydata(), np.multiply(result.damage.law, [100, 1])
    )
    np.testing.assert_allclose(
        panel.containers[0][0].get_xydata(), np.array(result.damage.points)[:, :2] * [100, 1]
    )
    assert panel.get_ylabel() == "Change in edge (eV)"
    linear = methods_paragraph(runs.damaged(result, upper=np.inf, target="cube"))
    assert "critical dose is above 30.0%" in linear and "40.0%" not in linear
