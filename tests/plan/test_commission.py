"""The commissioning plan finds the faults that were put in."""

from types import SimpleNamespace

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from scipy.ndimage import gaussian_filter1d

from bluesky_cur import Fly
from bluesky_cur._plan import commission_fly_scan
from bluesky_cur._plan.commissioning._line_match import match_lines
from tests.plan.hardware import Hardware
from tests.plan.scans import Scan
from tests.plan.test_flying import OneWay, astray

NUM = 40


def pattern(seed=0, num=NUM):
    bars = np.random.default_rng(seed).integers(2, size=(1, 2, num // 2)).repeat(2, axis=2)
    return SimpleNamespace(cube=1 + gaussian_filter1d(1.0 * bars, 1), energies=np.array([7100.0]))


def commission(scan, fly, num=NUM, y=(0, 1), **options):
    detectors, mono, _, y_motor, *_, x_motor, _, _, _ = scan.args
    plan = commission_fly_scan(
        detectors,
        mono,
        7100,
        y_motor,
        y,
        x_motor,
        0,
        num - 1,
        num,
        fly=fly,
        shutter=scan.bl.shutter,
        **options,
    )
    return scan.RE(plan).plan_result


def loosen(scan, play):
    """Give the stage backlash: the sample trails the motor by half of `play`."""
    replay, arrive = scan.bl._replay, scan.bl._replay.arrive

    def trailing(axis, position):
        slack = play / 2 * (axis == "x")
        arrive(axis, float(np.clip(replay.position[axis], position - slack, position + slack)))

    replay.arrive = trailing


def test_a_sound_stage_passes(capsys):
    scan = Scan("array", sample=pattern(), noise=0.01)
    report = commission(scan, scan.fly)
    assert report.passed and abs(report.scatter) < 0.1
    assert "Passed" in capsys.readouterr().out
    assert scan.bl.shutter_log == ["Close", "Open", "Close"]
    assert scan.bl.exposure_count == 5 * 2 * NUM


def test_lag_offset_gain_and_backlash_are_told_apart():
    scan = Scan("pages", sample=pattern(), noise=0.01)
    loosen(scan, 0.6)

    def path(centres):
        way = np.sign(centres[-1] - centres[0])
        return centres.mean() + 1.05 * (centres - centres.mean()) + (1.4 - 0.6 / 2) * way - 0.8

    report = commission(scan, Fly(astray(scan.fly, path), encoder=False))
    assert (report.direction, report.passed) == ("right", False)
    assert [report.lag, report.offset, report.backlash] == pytest.approx([1.4, -0.8, 0.6], abs=0.1)
    assert report.gain == pytest.approx(1.05, abs=0.005)


def test_a_fixed_lag_of_points_behind_flown_lines_is_reported():
    scan = Scan("array", sample=pattern(), lag=0.4)
    report = commission(scan, scan.fly)
    assert abs(report.scatter) == pytest.approx(0.4, abs=0.05)
    assert f"{report.scatter:+.2f} pixels, from lines to scattered points" in str(report)


def test_so_is_one_that_only_long_moves_have():
    scan = Scan(sample=pattern())
    replay, arrive = scan.bl._replay, scan.bl._replay.arrive

    def overshooting(axis, position):
        arrive(axis, position + 0.3 * (axis == "x" and abs(position - replay.position[axis]) > 2))

    replay.arrive = overshooting
    report = commission(scan, None)
    assert [report.scatter, report.backlash] == pytest.approx([0.3, 0], abs=0.05)


@pytest.mark.parametrize("fault", [None, "dark level", "dwell ignored", "monitor's own exposure"])
def test_counts_must_be_in_proportion_to_the_dwell(fault):
    scan = Scan("array", sample=pattern(2, 24), counts=1e5, full_dwell=0.01)
    scan.bl.det.dark = 0.05 * (fault == "dark level")
    options = {"dwell": {"full": 0.01, "min": 0.001, "max": 0.02}, "count_time": scan.bl.count_time}
    if fault == "dwell ignored":
        options["count_time"] = Signal(name="unheeded", value=1.0)
    elif fault == "monitor's own exposure":
        scan.args[0].append(Signal(name="i0", value=1.0))
        options["signal"] = {"key": "det", "monitor": "i0", "monitor_follows_dwell": True}
    report = commission(scan, None if fault else scan.fly, num=24, y=[0], **options)
    assert report.passed == (fault is None) == ("Passed: counts are in proportion" in str(report))
    assert ("flown at 0.001 s" in report.linearity) == (fault is None)
    assert scan.bl.count_time.get() == 0.01


def test_a_flyer_that_ignores_the_direction_is_found_out():
    scan = Scan("events", sample=pattern())
    report = commission(scan, Fly(astray(scan.fly, np.sort), encoder=False))
    assert (report.direction, report.passed) == ("mirrored when flown backwards", False)


def test_a_flyer_without_prepare_is_flown_one_way():
    scan = Scan("events", sample=pattern())
    report = commission(scan, OneWay(scan.fly, NUM))
    assert report.passed
    assert np.isnan(report.lag)


def test_a_late_start_shows_as_lag_on_real_device_classes(tmp_path):
    scan = Hardware(tmp_path, sample=pattern(2, 24), latency=0.003)
    report = commission(scan, Fly(scan.camera, scan.x, dwell=0.002), num=24, y=[0])
    assert [report.lag, report.offset, report.backlash] == pytest.approx([1.5, 0, 0], abs=0.1)
    assert scan.value(scan.x.velocity) == 50


@pytest.mark.parametrize(
    "profile", [np.ones(NUM), np.linspace(1, 2, NUM), 1.0 + (abs(np.arange(NUM) - 17) < 5)]
)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_lines_that_are_flat_even_or_symmetric_never_pass(profile, noise):
    scan = Scan(
        "array", sample=SimpleNamespace(cube=np.tile(profile, (1, 2, 1)), energies=[7100]), noise=noise
    )
    report = commission(scan, scan.fly)
    assert not report.passed
    assert "could not be matched" in str(report)


def test_noise_does_not_draw_the_shift_off_zero():
    rng = np.random.default_rng(0)
    for seed in range(5):
        lines = pattern(seed, 100).cube[0]
        match = match_lines(*(lines + rng.normal(0, 0.05, (2, *lines.shape))))
        assert abs(match.shift) < 0.15


def test_a_pause_closes_the_shutter_and_spoils_nothing():
    scan = Scan("array", sample=pattern())

    def pause_once(msg):
        if msg.command == "trigger" and scan.bl.exposure_count == 5:
            scan.on_message = lambda msg: None
            scan.pause()

    scan.on_message = pause_once
    with pytest.raises(RunEngineInterrupted):
        commission(scan, scan.fly)
    assert scan.bl.shutter_log[-1] == "Close"
    assert scan.RE.resume().plan_result.passed


@pytest.mark.parametrize(
    ("changes", "message"), [({"num": 8}, "x_num"), ({"y": []}, "y_positions"), ({"y": [99]}, "limits")]
)
def test_bad_arguments_are_refused(changes, message):
    scan = Scan("array", sample=pattern())
    with pytest.raises(ValueError, match=message):
        commission(scan, scan.fly, **changes)
    assert not scan.objects("set")
