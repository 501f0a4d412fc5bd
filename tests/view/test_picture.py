import io
import json
import tracemalloc

import numpy as np
import pytest

from bluesky_cur import LiveView, methods_paragraph, simulate
from bluesky_cur._callback import replay
from bluesky_cur._view._glimpse import Glimpse
from bluesky_cur._view._picture import draw
from bluesky_cur._view._report import report
from bluesky_cur._view._style import new_figure
from bluesky_cur.core import _analysis
from bluesky_cur.core._record import Record
from sim_devices import SimSource, phantom
from tests.plan.scans import Scan
from tests.view import runs

pytestmark = pytest.mark.filterwarnings("error")

SAMPLE = phantom((40, 18, 22), seed=1)
RING = np.abs(np.hypot(*np.ogrid[-8:10, -10:12]) - 6) < 3


def scan(cube=SAMPLE.cube, energies=SAMPLE.energies, **options):
    return simulate(cube, energies, **{"threshold": 0.03, "seed": 0, **options})


def drawn(result, targets=None):
    figure = new_figure()
    draw(figure, result, "A scan", targets)
    assert runs.collisions(figure) == []
    return figure


def glimpse(result):
    return Glimpse(result._record, 0)


def words(figure):
    return " ".join(" ".join(runs.texts(figure)).split())


def pixels(axes):
    return axes.images[0].get_array().filled(np.nan)


def line(axes, label):
    return next(line for line in axes.lines if line.get_label().startswith(label))


@pytest.mark.parametrize(
    "options",
    [
        {"cube": SAMPLE.cube[::-1], "energies": SAMPLE.energies[::-1]},
        {"unit": "line", "mask": RING, "max_fraction": 0.8, "metric": "contrast", "threshold": 0.1},
        {"strategy": "curiss", "threshold": 0.1},
    ],
    ids=["descending", "masked lines", "curiss"],
)
def test_the_panels_show_the_result(options):
    result = scan(**options)
    image, mean, error, _, by_energy, _ = drawn(result).axes
    order = np.argsort(result.energies)
    imaged = result.measured.sum(axis=(1, 2)) == np.isfinite(result.cube[0]).sum()
    swept = {row["energy"] for row in result.visits if row["kind"] == "sweep"}

    energy = glimpse(result).energy
    assert not imaged[energy]
    assert f"Reconstructed map at {result.energies[energy]:.5g}" == image.get_title("left")
    np.testing.assert_array_equal(pixels(image), result.cube[energy])
    np.testing.assert_allclose(
        line(mean, "reconstructed").get_xydata().T,
        [result.energies[order], np.nanmean(result.cube, axis=(1, 2))[order]],
    )
    assert sorted(line(mean, "imaged").get_xdata()) == sorted(result.energies[imaged])
    assert set(line(mean, "spectra").get_xdata()) == swept
    assert line(error, "estimate").get_xydata()[-1] == pytest.approx(
        [100 * result.fraction, 100 * result.estimate]
    )
    assert line(by_energy, "image").get_ydata().max() == 100 * result.error_by_energy.max()
    assert line(error, "threshold").get_ydata()[0] == 100 * result.threshold
    assert result.noise_floor == 0 and not any("full scan" in each.get_label() for each in error.lines)


def test_the_panel_is_marked_and_bad_ones_are_crossed():
    cube = SAMPLE.cube.copy()
    cube[:, 3, 5] = np.nan
    result = scan(cube, spectra_at=np.arange(18 * 22).reshape(18, 22) % 100 == 7)
    figure = drawn(result)
    marks = {each.get_label().split()[0]: each.get_offsets().tolist() for each in figure.axes[0].collections}
    assert marks["excluded"] == [[5, 3]]
    between = ~np.isin(result.energies, result.imaged)
    in_panel = result.measured[between].sum(axis=0) > 1  # The check may read other pixels at one energy.
    assert sorted(marks["chosen"] + marks["probes"]) == np.argwhere(in_panel.T).tolist()
    assert result.warnings[0] in words(figure)


@pytest.mark.parametrize("unit", ["pixel", "line"])
def test_a_probes_prediction_has_not_seen_that_probe(unit):
    result = scan(unit=unit)
    worst, median = glimpse(result).probes
    assert np.nansum((worst.measured - worst.predicted) ** 2) > np.nansum(
        (median.measured - median.predicted) ** 2
    )
    read = np.isfinite(worst.measured)
    np.testing.assert_allclose(worst.measured[read], SAMPLE.cube.reshape(40, -1)[read, worst.pixel])
    fitted = result.cube.reshape(40, -1)[:, worst.pixel]
    assert np.nansum((worst.measured - worst.predicted) ** 2) > np.nansum((worst.measured - fitted) ** 2)

    # Spoil the probe at an energy that was not imaged, and fit again. Only the noise levels see it.
    energy, ledger = (
        np.flatnonzero(read & ~np.isin(result.energies, result.imaged))[-1],
        result._record.ledger,
    )
    for block in ledger.blocks():
        for part in block.passes if block.energy == energy else ():
            part.values[0, part.pixels == worst.pixel] += 1
    spoilt = Glimpse(Record(ledger, None), 0).probes[0]
    assert spoilt.pixel == worst.pixel
    assert spoilt.measured[energy] == pytest.approx(worst.measured[energy] + 1)
    np.testing.assert_allclose(spoilt.predicted[read], worst.predicted[read], atol=0.1)


def test_a_target_is_drawn_beside_its_uncertainty_and_its_bound_and_nothing_is_fitted(monkeypatch):
    sample = phantom((40, 18, 22), seed=1, fill=0.6)
    result = scan(sample.cube, targets=[{"kind": "edge", "tolerance": 0.5}, "share"], test_images=1)
    result.units["energy"], found = "eV", result.map()
    monkeypatch.setattr(_analysis.Analysis, "__init__", None)
    figure = drawn(result)
    value, width, error, *_, by_energy, _ = figure.axes
    np.testing.assert_array_equal(pixels(value), found.value)
    np.testing.assert_allclose(pixels(width), found.upper - found.value, rtol=1e-6)
    assert (value.images[0].cmap.name, width.images[0].cmap.name) == ("viridis", "magma")
    alpha, present = value.images[0].get_alpha(), np.isfinite(found.value)
    assert alpha[present].min() < 0.6 and alpha.flat[found.amount.argmax()] == 1
    assert (np.diff(alpha[present][np.argsort(found.amount[present])]) >= 0).all()
    assert line(error, "estimate").get_xydata()[-1] == pytest.approx([100 * result.fraction, found.estimate])
    assert line(error, "tolerance, 0.5 eV").get_ydata()[0] == 0.5
    assert f"at most {found.bound:.3g} eV" in words(figure) and "Map of share: error" in words(figure)
    assert line(by_energy, "test: found").get_xydata().tolist() == [
        [result.imaged[-1], 100 * result.history[-1]["test_error"]]
    ]


def test_a_target_that_the_scan_never_had_is_drawn_or_refused():
    result, target = scan(), {"kind": "fractions", "references": SAMPLE.cube[:, [0, 9, 4], [0, 11, 20]]}
    figure = drawn(result, target)
    layer = int(words(figure).split("Fraction of reference ")[1][0]) - 1
    np.testing.assert_array_equal(pixels(figure.axes[0]), result._map(target).value[layer])
    with pytest.raises(ValueError, match="kind"):
        draw(figure, result, "A scan", "egde")


def test_a_function_that_documents_do_not_hold_still_shows_its_bound():
    figure = drawn(replay(runs.of_a_function()))
    assert "A function is not in the documents" in words(figure)
    assert figure.axes[1].images and line(figure.axes[2], "estimate")


def test_the_first_images_give_a_map_before_there_is_a_bound():
    documents = runs.documents(targets="edge")
    ends = (at for at, (_, doc) in enumerate(documents) if "gaussian_upper" in doc.get("data", {}))
    result = replay(documents[: next(ends) + 1])
    value, width, *_ = drawn(result).axes
    assert not result.sweeps and value.get_title("left").endswith("from the images alone")
    np.testing.assert_array_equal(pixels(value), result.map().value)
    assert np.isfinite(pixels(value)).any() and not width.images
    assert "only interpolates the images" in methods_paragraph(result)


@pytest.mark.parametrize("drift", ["register", "follow"])
def test_a_moving_probes_readings_belong_to_its_prediction(drift):
    sample = phantom((40, 36, 36), species=2, seed=1)
    source = SimSource(sample.clean, sample.energies, counts=1e4, margin=4, runout=(3, 2))
    result = scan(source, sample.energies, threshold=0.06, drift=drift)
    assert result.registered
    for probe in glimpse(result).probes:
        assert np.nanmedian(np.abs(probe.measured / probe.predicted - 1)) < 0.05
    assert line(drawn(result).axes[2], "a full scan's").get_ydata()[0] == 100 * result.noise_floor


def test_shifts_gains_and_retakes_are_shown():
    sample = phantom((40, 36, 36), species=2, seed=1)
    faults = {"runout": (2, 1), "flown_gain": 1.04, "nan_rate": 0.002, "hot_readings": [300]}
    source = SimSource(sample.clean, sample.energies, counts=1e4, margin=4, **faults)
    result = scan(source, sample.energies, threshold=0.06, drift="follow")
    figure, visits = drawn(result), result.visits
    shifts = figure.axes[-1]
    for label, key in {"y found": "drift_y", "x steered": "steered_x"}.items():
        np.testing.assert_array_equal(line(shifts, label).get_ydata(), [row[key] for row in visits])
    assert line(shifts.child_axes[0], "gain").get_ydata()[0] == pytest.approx(4, abs=1.5)
    assert f"{result.retakes} retakes" in words(figure) and "0 second looks" not in words(figure)
    assert shifts.get_title("right") == "registered"


def test_steering_is_shown_while_its_sweep_is_under_way():
    running = Scan("array", sample=phantom((20, 30, 24), species=2, seed=3), runout=(2, 1), margin=4)

    def steered(_):
        return running.documents and running.documents[-1][1].get("data", {}).get("cur_y_shift")

    running.run_until_pause(steered, unit="line", drift="follow")
    result, latest = running.callback.result, running.stream("cur_values")[-1]
    running.RE.abort()
    assert not result.sweeps
    assert line(drawn(result).axes[-1], "y steered").get_ydata()[-1] == latest["cur_y_shift"] != 0


def test_a_withheld_bound_is_not_shown_and_its_cause_is():
    source = SimSource(SAMPLE.clean, SAMPLE.energies, counts=1e4, top_up=0.3, top_up_period=7)
    result = scan(source, threshold=0.02, targets="edge")
    figure = drawn(result)
    assert np.isnan(result.upper)
    assert "at most" not in words(figure) and "the bound is withheld" in words(figure)
    assert result.warnings[0] in words(figure)
    assert not figure.axes[1].images
    assert line(figure.axes[5], "no bound").get_xdata()[-1] == 100 * result.fraction


def test_each_region_and_signal_has_its_bound_and_long_numbers_do_not_collide():
    labels = np.repeat([[1] * 10 + [7] * 12], 18, axis=0)
    cubes = {"Fe": 3e7 * SAMPLE.cube, "$Mn_{$": 1e-6 * phantom(SAMPLE.cube.shape, seed=2).cube}
    both = scan(cubes, threshold=0.05, mask=labels, targets="edge")
    for (name, result), other in zip(both.signals.items(), reversed(cubes), strict=True):
        result.x, result.y = 12345.6 + 0.005 * result.x, -1234.5 - 0.05 * result.y
        figure = drawn(result)
        error = figure.axes[5]
        assert f"A scan: {name}" in runs.texts(figure)
        assert line(error, "estimate").get_ydata()[-1] == 100 * result.estimate
        assert line(error, "region 7").get_ydata()[-1] == 100 * result.regions[7].upper
        assert line(error, other).get_ydata()[-1] == 100 * both.signals[other].upper
        assert {"1", "7"} <= {text.get_text() for text in figure.axes[3].texts}


@pytest.mark.parametrize("kind", ["masked", "killed_in_sweep", "inconsistent"])
def test_a_run_in_format_1_is_drawn(kind):
    result = replay(runs.in_format_1(kind))
    figure = drawn(result)
    assert f"Ended: {result.stop_reason}" in words(figure)
    assert kind != "inconsistent" or line(figure.axes[2], "no bound").get_xdata()[-1] == 100 * result.fraction
    np.testing.assert_array_equal(pixels(figure.axes[0]), result.cube[glimpse(result).energy])


@pytest.mark.parametrize(
    ("cube", "options"),
    [
        (np.zeros((12, 8, 9)), {}),
        (np.full((12, 8, 9), np.nan), {}),
        (SAMPLE.cube[:2, :2, :2], {"max_fraction": 1}),
    ],
    ids=["blank", "all bad", "tiny"],
)
def test_a_degenerate_scan_is_drawn(cube, options):
    result = scan(cube, SAMPLE.energies[: len(cube)], targets="edge", **options)
    assert any(text.startswith(f"Ended: {result.stop_reason}") for text in runs.texts(drawn(result)))


@pytest.mark.parametrize(
    ("kind", "more", "expected"),
    [("image", 0, "No reading"), ("image", 8, "Measured image"), ("sweep", 12, "unfinished")],
)
def test_a_scan_cut_short_claims_no_estimate(kind, more, expected):
    documents = runs.documents(targets="edge")
    logs = ((index, doc.get("data", {})) for index, (_, doc) in enumerate(documents))
    requests = (
        (index, json.loads(row["cur_detail"])) for index, row in logs if row.get("cur_kind") == "request"
    )
    kept = next(index for index, request in requests if request["kind"] == kind) + more
    texts = words(drawn(replay(documents[:kept])))
    assert expected in texts
    assert "Ended: interrupted" in texts
    assert "There is no estimate of the error." in texts


def test_a_users_text_is_not_mathtext():
    (_, start), *rest = runs.documents()
    units = dict.fromkeys(["energy", "y", "x", "value"], r"$\bad{$")
    start = {**start, "sample": "$x_{$\x1b[2J", "cur": {**start["cur"], "units": units}}
    figure = runs.feed(LiveView(), [("start", start), *rest]).snapshot()
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    assert f"Scan 1 [{start['uid'][:8]}] of $x_{{$ [2J" in runs.texts(figure)


def test_the_dense_cube_is_never_formed():
    sample = phantom((400, 100, 100), lazy=True)
    result = scan(sample.cube, sample.energies, threshold=0.05)
    tracemalloc.start()
    try:
        draw(new_figure(), result, "A scan")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < np.prod(result.shape) * 8 / 3


def test_damage_is_drawn_against_the_dose_received_with_its_law():
    result = runs.damaged(replay(runs.documents(targets="edge")))
    (panel,) = (axes for axes in drawn(result).axes if axes.get_title("left") == "Damage, corrected")
    (law,) = (line for line in panel.lines if line.get_label() == "fitted law")
    np.testing.assert_allclose(law.get_xydata(), np.multiply(result.damage.law, [100, 1]))
    np.testing.assert_allclose(
        panel.containers[0][0].get_xydata(), np.array(result.damage.points)[:, :2] * [100, 1]
    )
    assert panel.get_ylabel() == "Change in edge (eV)"
    assert "critical dose 40.0%" in words(panel.figure)
    linear = runs.damaged(result, upper=np.inf, target="cube")
    assert "critical dose above 30.0%" in words(report(linear)) and "40.0%" not in methods_paragraph(linear)
