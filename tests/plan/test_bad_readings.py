from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.plan.scans import ROOMY, SAMPLE, Scan, assert_same, assert_unharmed, kept, simulated


@pytest.mark.parametrize("unit", ["pixel", "line"])
def test_one_reading_in_400_is_nan(unit):
    sample = phantom((20, 20, 30), species=3)
    scan = Scan("array", sample=sample, nan_rate=1 / 400)
    result = scan.run(unit=unit, threshold=0.04)
    assert result.stop_reason == "threshold"
    assert np.linalg.norm(result.cube - sample.cube) < 0.04 * np.linalg.norm(sample.cube)
    assert round(result.fraction * sample.cube.size) == scan.bl.exposure_count
    assert result.retakes >= scan.bl.exposure_count - kept(result) > 0
    assert replay(scan.documents).retakes == result.retakes


@pytest.mark.parametrize("mode", ["step", "array"])
def test_pixels_that_stay_bad_are_excluded_and_reported(mode, caplog):
    sample = phantom((10, 8, 12), species=2)
    dead = np.zeros((8, 12), bool)
    dead[:2], dead[7, 11] = True, True  # A block long enough to look like a lost beam, and the last pixel.
    scan = Scan(mode, sample=sample, dead_pixels=np.argwhere(dead).tolist())
    result = scan.run(**ROOMY)
    holed = SimpleNamespace(cube=np.where(dead, np.nan, sample.cube), energies=sample.energies)
    assert_unharmed(result, simulated(holed, **ROOMY), holed)
    np.testing.assert_array_equal(result.excluded, dead)
    # Four tries, and a second reading where the line has one.
    assert set(scan.bl.exposures[:, :2].sum(axis=0).flat) <= {4, 5}
    assert "excluded" in " ".join(replay(scan.documents).warnings)
    assert "excluded" in caplog.text


@pytest.mark.parametrize(
    ("key", "value", "options"),
    [
        ("det", np.inf, {}),
        ("monitor", 0.0, {}),
        ("monitor", 1e-4, {}),
        ("monitor", 0.3, {"monitor_min": 0.5}),
    ],
)
def test_a_spoilt_reading_is_taken_again(key, value, options):
    sample = phantom((8, 5, 4), species=2)
    scan = Scan(sample=sample)
    scan.args[0].append(scan.bl.monitor)
    device = getattr(scan.bl, key)
    read = device.read
    device.read = lambda: {key: {"value": value, "timestamp": 0.0}} if scan.bl.exposure_count == 9 else read()
    result = scan.run(**ROOMY, signal={"monitor": "monitor", **options})
    assert_unharmed(result, simulated(sample, **ROOMY), sample)
    assert_same(replay(scan.documents), result, exact=True)
    assert result.retakes == 1
    assert scan.stream("primary")[8][key] == value


@pytest.mark.parametrize(("mode", "lost_at"), [("step", 0), ("step", 55), ("array", 150)])
def test_a_lost_beam_fails_the_run_and_excludes_nothing(mode, lost_at):
    options = {**ROOMY, "signal": {"monitor": "monitor"}}
    scan, refilled = Scan(mode, dumps=[lost_at], dump_time=600), Scan("array")
    for each in (scan, refilled):
        each.args[0].append(each.bl.monitor)
    with pytest.raises(RuntimeError, match=r"beam may be lost.*resume_from"):
        scan.run(**options)
    failed = scan.callback.result
    assert failed.stop_reason == "failed"
    assert not failed.excluded.any()
    assert kept(failed) == lost_at
    assert scan.bl.exposure_count < lost_at + 120
    assert_unharmed(refilled.run(**options, resume_from=failed), simulated(**ROOMY), SAMPLE)


@pytest.mark.parametrize("mode", ["step", "array"])
def test_max_dose_holds_at_a_fixed_dwell(mode):
    """A dead pixel would be tried four times, and the limit pays for three."""
    scan = Scan(mode, dead_pixels=[(1, 1)])
    result = scan.run(max_dose=3 / 12)
    np.testing.assert_allclose(result.dose, scan.bl.exposures.mean(axis=0))
    assert scan.bl.exposures.sum(axis=0).max() == 3
    assert result.stop_reason == "budget" and "Retakes have used up" in result.warnings[0]


def test_a_mostly_dead_field_fails_rather_than_being_excluded():
    dead = np.argwhere(np.ones(SAMPLE.cube.shape[1:]))[3:]
    with pytest.raises(RuntimeError, match="More than half of the pixels"):
        Scan("array", dead_pixels=dead.tolist()).run()


@pytest.mark.parametrize(("pixels", "reason"), [(0, "threshold"), (3, "inconsistent")])
def test_a_drifting_sample_is_not_certified_when_positions_are_trusted(pixels, reason):
    sample = phantom((24, 24, 24), species=2, counts=None)
    scan = Scan("array", sample=sample, noise=0.01, drift=(pixels / 3500, 0))
    result = scan.run(unit="line", threshold=0.05, drift="ignore")
    assert result.stop_reason == replay(scan.documents).stop_reason == reason
    assert any("disagree" in warning for warning in result.warnings) == bool(pixels)
    assert np.isnan(result.upper) == bool(pixels)
