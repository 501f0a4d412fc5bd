"""No certificate without evidence, and no bad reading kept as data."""

from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.plan.scans import ROOMY, Scan, assert_same, assert_unharmed, kept, readings, simulated
from tests.plan.test_beam import MONITORED, TRANSMISSION, monitored

SAMPLE = phantom((20, 12, 10), species=2, seed=1)
I0 = np.full(20, 1e5)


def error(result):
    known = np.isfinite(result.cube)
    return np.linalg.norm((result.cube - SAMPLE.cube)[known]) / np.linalg.norm(SAMPLE.cube[known])


def test_a_closed_shutter_certifies_nothing():
    scan = Scan("array", sample=SAMPLE)
    scan.bl.shutter.put("Close")
    result = scan.run(unit="line")
    assert result.stop_reason == "no_signal"
    assert np.isnan(result.upper)
    assert "shutter" in " ".join(result.warnings)


def test_another_sample_is_not_certified_by_the_first_ones_readings():
    first = Scan("array", sample=SAMPLE).run(unit="line")
    other = Scan("array", sample=phantom(SAMPLE.cube.shape, species=2, seed=5))
    result = other.run(unit="line", resume_from=first)
    assert first.stop_reason == "threshold"
    for each in result, replay(other.documents):
        assert each.stop_reason == "inconsistent"
        assert np.isnan([each.lower, each.upper]).all()


def test_an_inconsistent_run_is_salvaged_when_the_beam_is_back():
    whole = Scan("array", sample=SAMPLE)
    whole.run(unit="line")
    checks = sum(row["cur_count"] for row in whole.stream("cur_values") if row["cur_role"] == "repeat")
    dark = Scan("array", sample=SAMPLE, dips=[(whole.bl.exposure_count - checks, 10**6, 0.0)])
    spoilt = dark.run(unit="line")
    assert spoilt.stop_reason == "inconsistent"
    assert np.isnan(spoilt.upper)
    result = Scan("array", sample=SAMPLE).run(unit="line", resume_from=replay(dark.documents))
    assert result.stop_reason == "threshold"
    assert error(result) <= result.upper <= 0.05


@pytest.mark.parametrize(("mode", "dark"), [("step", 7), ("array", 30), ("array", 120), ("array", 150)])
@pytest.mark.slow
def test_a_beam_that_comes_late_costs_only_retakes(mode, dark):
    """An image has 120 pixels, so the later ones have closed a step by then."""
    scan = monitored(mode, sample=SAMPLE, dips=[(0, dark, 0.01)], noise=0.0)
    result = scan.run(**MONITORED)
    expected = simulated(SAMPLE, **ROOMY)
    assert_unharmed(result, expected, SAMPLE)
    assert round(result.fraction * SAMPLE.cube.size) == scan.bl.exposure_count
    assert scan.bl.exposure_count - kept(result) >= result.retakes >= dark
    assert "withdrawn" in [row["cur_kind"] for row in scan.stream("cur_log")]
    assert_same(replay(scan.documents), result, exact=True)


@pytest.mark.parametrize("mode", ["step", "array"])
@pytest.mark.parametrize("rows", [6, 12])
@pytest.mark.slow
def test_saturated_pixels_keep_their_other_energies(mode, rows):
    cube, white = SAMPLE.cube.copy(), int(SAMPLE.cube.sum(axis=(1, 2)).argmax())
    cube[white, :rows] = 1e4
    scan = monitored(mode, sample=SimpleNamespace(cube=cube, energies=SAMPLE.energies), i0=I0)
    result = scan.run(**TRANSMISSION)
    assert not result.excluded.any()
    np.testing.assert_array_equal(result.saturated, result.measured & (cube == 1e4))
    assert result.saturated.any()
    assert np.isfinite(np.delete(result.cube, white, axis=0)).all()
    np.testing.assert_array_equal(replay(scan.documents).saturated, result.saturated)


@pytest.mark.parametrize("dies_at", [0, 100, 300])
@pytest.mark.slow
def test_a_dead_detector_is_not_an_opaque_sample(dies_at):
    scan = monitored(sample=SAMPLE, i0=I0)
    read, dead = scan.bl.det.read, {"det": {"value": 0.0, "timestamp": 0.0}}
    scan.bl.det.read = lambda: dead if scan.bl.exposure_count > dies_at else read()
    with pytest.raises(RuntimeError, match=r"every place gives saturated.*resume_from"):
        scan.run(**TRANSMISSION)
    failed = replay(scan.documents)
    assert not failed.saturated.any()
    assert kept(failed) == dies_at
    result = monitored("array", sample=SAMPLE, i0=I0).run(**TRANSMISSION, resume_from=failed)
    assert_unharmed(result, simulated(SAMPLE, **ROOMY), SAMPLE)


def test_a_hot_reading_gets_a_second_look():
    scan = Scan("array", sample=SAMPLE, hot_readings=[55])
    result = scan.run()
    (look,) = (row for row in scan.stream("cur_points") if row["cur_role"] == "look")
    entry = tuple(look[f"cur_{axis}_index"] for axis in ("energy", "y", "x"))
    assert readings(result)[entry] == pytest.approx(SAMPLE.cube[entry])
    assert result.stop_reason == "threshold" and error(result) <= result.threshold
    names = {doc["uid"]: doc["name"] for name, doc in scan.documents if name == "descriptor"}
    points_first = sorted(scan.documents[1:-1], key=lambda named: (
        named[0] != "descriptor", names.get(named[1].get("descriptor")) != "cur_points"
    ))  # fmt: skip
    assert_same(replay([scan.documents[0], *points_first, scan.documents[-1]]), result, exact=True)
