import io
import tracemalloc

import numpy as np
import pytest

from bluesky_cur import LiveView, simulate
from bluesky_cur._callback import replay
from bluesky_cur._view._picture import draw
from bluesky_cur._view._scene import Scene
from bluesky_cur._view._style import new_figure
from sim_devices import phantom
from tests.view import runs

pytestmark = pytest.mark.filterwarnings("error")

SAMPLE = phantom((40, 18, 22), seed=1)
RING = np.abs(np.hypot(*np.ogrid[-8:10, -10:12]) - 6) < 3


def scan(cube=SAMPLE.cube, energies=SAMPLE.energies, **options):
    return simulate(cube, energies, **{"threshold": 0.03, "seed": 0, **options})


def drawn(result):
    figure = new_figure()
    draw(figure, result, "A scan")
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return figure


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
    image, mean, _, error = drawn(result).axes
    order = np.argsort(result.energies)
    imaged = result.measured.sum(axis=(1, 2)) == np.isfinite(result.cube[0]).sum()

    energy = Scene(result).map_energy
    assert not imaged[energy]
    assert f"Reconstructed map at {result.energies[energy]:.5g}" == image.get_title("left")
    np.testing.assert_array_equal(image.images[0].get_array().filled(np.nan), result.cube[energy])
    np.testing.assert_allclose(
        line(mean, "reconstructed").get_xydata().T,
        [result.energies[order], np.nanmean(result.cube, axis=(1, 2))[order]],
    )
    assert sorted(line(mean, "imaged").get_xdata()) == sorted(result.energies[imaged])
    assert line(error, "estimate").get_xydata()[-1] == pytest.approx(
        [100 * result.fraction, 100 * result.estimate]
    )
    assert line(error, "threshold").get_ydata()[0] == 100 * result.threshold
    assert line(error, "noise floor").get_ydata()[0] == 100 * result.noise_floor


def test_every_measured_pixel_is_marked_and_bad_ones_are_crossed():
    cube = SAMPLE.cube.copy()
    cube[:, 3, 5] = np.nan
    result = scan(cube)
    figure = drawn(result)
    marks = {each.get_label().split()[0]: each.get_offsets().tolist() for each in figure.axes[0].collections}
    assert marks["excluded"] == [[5, 3]]
    assert sorted(marks["skeleton"] + marks["probes"]) == np.argwhere(result.measured.all(axis=0).T).tolist()
    assert any(result.warnings[0] in text for text in runs.texts(figure))


@pytest.mark.parametrize("unit", ["pixel", "line"])
def test_a_probes_prediction_has_not_seen_that_probe(unit):
    result = scan(unit=unit)
    scene = Scene(result)
    worst, median = scene.probes
    squares = [np.sum(np.delete(p.measured - p.predicted, scene.imaged) ** 2) for p in (worst, median)]
    assert squares[0] > squares[1]

    # Spoil the probe at an energy that was not imaged. The scan's own fit would follow it.
    energy = scene.map_energy
    for step in result._ledger.steps:
        if step.request.kind == "sweep":
            step.values[step.row(energy), step.pixels == worst.pixel] += 1000
    spoilt = Scene(result).probes[0]
    assert spoilt.pixel == worst.pixel
    assert spoilt.measured[energy] == worst.measured[energy] + 1000
    np.testing.assert_array_equal(spoilt.predicted, worst.predicted)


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
    result = scan(cube, SAMPLE.energies[: len(cube)], **options)
    assert any(text.startswith(f"Ended: {result.stop_reason}") for text in runs.texts(drawn(result)))


@pytest.mark.parametrize(
    ("kept", "expected"), [(1, "No reading"), (20, "Measured image"), (60, "unfinished")]
)
def test_a_scan_cut_short_claims_no_estimate(kept, expected):
    texts = " | ".join(runs.texts(drawn(replay(runs.documents()[:kept]))))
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
