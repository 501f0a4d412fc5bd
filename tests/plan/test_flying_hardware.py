"""Flights on ophyd-async's own Motor, area detector and PandA."""

from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.preprocessors import relative_set_wrapper
from ophyd_async.core import DetectorTrigger, FlyMotorInfo, TriggerInfo, set_mock_value
from ophyd_async.epics.adcore import ADWriterFactory
from ophyd_async.epics.adsimdetector import SimDetector
from ophyd_async.plan_stubs import ensure_connected

from bluesky_cur import Fly
from tests.plan.hardware import COUNTS, Hardware
from tests.plan.scans import TINY, Scan, assert_same, readings, simulated

DWELL = 0.002
#: Enough for an image or two, flown in both directions.
BRIEF = {"unit": "line", "snake": True, "max_fraction": 0.6}
#: Linear along x, so that interpolating loses nothing.
RAMPS = SimpleNamespace(cube=TINY.cube[:, :, :1] * np.linspace(1, 2, 4), energies=TINY.energies)


def assert_true_values(result, pixels=1e-6):
    """The measured values are the sample's, from within so many pixels of their centres."""
    assert result.measured.all(axis=(1, 2)).any()
    steepest = np.abs(np.diff(TINY.cube)).max()
    assert np.abs(readings(result) - TINY.cube)[result.measured].max() <= pixels * steepest


def assert_refused(scan, message, **options):
    with pytest.raises(ValueError, match=message):
        scan.run(**options)
    assert not scan.documents
    assert not [msg for msg in scan.messages if msg.command in ("stage", "prepare") or msg.obj is scan.x]


def test_a_flight_with_a_run_up_gives_the_stepped_scans_cube(tmp_path):
    signal = {"key": "camera", "monitor": "I0"}  # The monitor is an NDAttribute.
    stepped = Hardware(tmp_path, flicker=0.1).run(signal=signal, max_fraction=0.6)
    scan = Hardware(tmp_path, flicker=0.1)
    flown = scan.run(signal=signal, max_fraction=0.6, snake=True, fly=Fly(scan.camera, scan.x, dwell=DWELL))
    assert_same(flown, stepped)
    assert_true_values(flown)
    assert scan.value(scan.x.velocity) == 50


@pytest.mark.parametrize("trigger", ["internal", "external_edge"])
def test_the_simulated_stage_has_a_run_up_too(trigger, tmp_path):
    scan = Scan("async fly", tmp_path, sample=TINY, acceleration_time=0.01)
    deadtime = 0.0005 * (trigger == "internal")
    fly = Fly(scan.bl.file_det, scan.bl.stage.x, dwell=DWELL, deadtime=deadtime, trigger=trigger)
    assert_true_values(scan.run(**BRIEF, fly=fly))


@pytest.mark.parametrize("trigger", [DetectorTrigger.INTERNAL, DetectorTrigger.EXTERNAL_EDGE])
def test_the_order_of_kickoff_follows_what_the_users_hook_prepared(trigger, tmp_path):
    scan = Scan("async fly", tmp_path, sample=TINY, acceleration_time=0.01)
    det, x = scan.bl.file_det, scan.bl.stage.x

    def prepare(line):
        edges = {"start_position": line.start - line.step / 2, "end_position": line.stop + line.step / 2}
        yield from bps.prepare(x, FlyMotorInfo(**edges, time_for_move=0.01), wait=True)
        yield from bps.prepare(det, TriggerInfo(number_of_events=line.num, trigger=trigger), wait=True)

    assert_true_values(scan.run(**BRIEF, fly=Fly(det, x, prepare=prepare)))
    assert scan.objects("kickoff")[:2] == ([x, det] if trigger == DetectorTrigger.INTERNAL else [det, x])


def test_a_dead_time_of_zero_still_sets_the_period(tmp_path):
    scan = Hardware(tmp_path)
    camera = SimDetector("SIM:", ADWriterFactory.hdf(scan.paths), name="camera")  # It names no dead time.
    scan.RE(ensure_connected(camera, mock=True))
    set_mock_value(camera.hdf.file_path_exists, True)
    set_mock_value(camera.driver.acquire_period, 0.1)
    scan.args[0] = [camera]

    def stop_at_kickoff(msg):
        if msg.command == "kickoff":
            raise InterruptedError

    scan.on_message = stop_at_kickoff
    with pytest.raises(InterruptedError):
        scan.run(fly=Fly(camera, scan.x, dwell=DWELL))
    assert scan.value(camera.driver.acquire_time) == DWELL
    assert scan.value(camera.driver.acquire_period) == pytest.approx(DWELL)


def test_a_camera_that_cannot_keep_up_fails_before_it_exposes(tmp_path):
    scan = Hardware(tmp_path, shortest_period=0.003)
    with pytest.raises(ValueError, match=r"a frame every 0\.003 s"):
        scan.run(fly=Fly(scan.camera, scan.x, dwell=DWELL))
    assert scan.bl.exposure_count == 0


@pytest.mark.parametrize(("gate", "trigger"), [("pcomp", "external_level"), ("seq", "external_edge")])
def test_a_panda_gates_the_camera_by_position(gate, trigger, tmp_path):
    scan = Hardware(tmp_path, flicker=0.1)
    flyers = (scan.x, getattr(scan, gate), scan.camera, scan.panda)
    fly = Fly(*flyers, dwell=DWELL, trigger=trigger, counts=COUNTS)
    # One is a capture of the PandA, and the other an attribute in the camera's file.
    result = scan.run(**BRIEF, signal={"key": "diode", "monitor": "I0"}, fly=fly)
    assert_true_values(result, pixels=abs(COUNTS[0]))  # A gate begins on a whole count.
    assert scan.gap >= 0.00095 - 1e-12  # The Pilatus's readout.


def test_the_pandas_encoder_puts_late_frames_in_their_place(tmp_path):
    results = {}
    for encoder in (None, "x_enc"):
        scan = Hardware(tmp_path, sample=RAMPS, latency=0.6 * DWELL)
        scale = SimpleNamespace(val_scale=scan.x.offset, val_offset=scan.x.deadband)  # As panda.inenc[1].
        for signal, value in zip(vars(scale).values(), COUNTS, strict=True):
            set_mock_value(signal, value)
        options = {"dwell": DWELL, "trigger": "external_level", "counts": scale, "overscan": 1}
        fly = Fly(scan.camera, scan.panda, scan.pcomp, scan.x, **options, encoder=encoder)
        results[encoder] = scan.run(**BRIEF, fly=fly)
    # The simulated sample ends at its outer pixels, so only the inner ones are on a ramp.
    late, placed = (
        np.abs(readings(each) / RAMPS.cube - 1)[..., 1:3][each.measured[..., 1:3]]
        for each in results.values()
    )
    assert late.min() > 0.1
    assert placed.max() < 1e-9
    assert not np.any(results["x_enc"].excluded)


def test_set_ups_that_would_misplace_frames_are_refused(tmp_path):
    scan = Hardware(tmp_path)
    gated = (scan.camera, scan.panda, scan.pcomp, scan.x)
    options = {"dwell": DWELL, "trigger": "external_level"}
    assert_refused(scan, "own clock", fly=Fly(*gated, dwell=DWELL, counts=COUNTS))
    assert_refused(scan, "counts=", fly=Fly(*gated, **options))
    assert_refused(scan, "whole number", fly=Fly(*gated, **options, counts=(0.3, 0)))
    assert_refused(scan, "to read out", fly=Fly(scan.camera, scan.x, dwell=0.0005))
    assert_refused(
        scan, "'x_encoder' is unknown", fly=Fly(*gated, **options, counts=COUNTS, encoder="x_encoder")
    )
    assert_refused(scan, "'IO' is unknown.*I0", signal={"key": "camera", "monitor": "IO"})
    scan.args[0] = [scan.panda]
    assert_refused(scan, "cannot be stepped", signal="diode", fly=Fly(*gated, **options, counts=COUNTS))
    set_mock_value(scan.x.max_velocity, 100)
    assert_refused(
        scan, "at most 100", unit="line", fly=Fly(scan.camera, scan.x, dwell=DWELL), signal="camera"
    )


def test_the_limits_include_the_run_up(tmp_path):
    scan = Hardware(tmp_path)
    fly = Fly(scan.camera, scan.x, dwell=DWELL)
    scan.set_limits(-1, 10)  # The line's edge is at -0.5, and the run-up is 1.5 long.
    assert_refused(scan, "run-up.*outside the limits of x", fly=fly)
    scan.set_limits(-2.25, 5.25)
    assert_true_values(scan.run(**BRIEF, fly=fly))


@pytest.mark.parametrize("origin", [0.0, 101.0])
def test_a_relative_scan_flies_where_it_steps(origin, tmp_path):
    scan = Hardware(tmp_path, x=origin - 1 + np.arange(4))
    scan.place_x(origin)
    scan.set_limits(origin - 4, origin + 5)
    scan.args[8:10] = -1, 2
    plan = scan.plan(fly=Fly(scan.camera, scan.x, dwell=DWELL), snake=True)
    result = scan.RE(relative_set_wrapper(plan, [scan.x, scan.x.velocity])).plan_result
    assert_same(result, simulated(TINY))
    assert scan.value(scan.x.velocity) == 50


@pytest.mark.parametrize("command", ["kickoff", "collect"])
def test_a_pause_in_a_gated_flight_changes_nothing(command, tmp_path):
    scan = Hardware(tmp_path)
    flyers = (scan.camera, scan.panda, scan.pcomp, scan.x)
    fly = Fly(*flyers, dwell=DWELL, trigger="external_level", counts=COUNTS, encoder="x_enc")
    scan.run_until_pause(lambda msg: msg.command == command and scan.bl.exposure_count > 8, **BRIEF, fly=fly)
    result = scan.RE.resume().plan_result
    assert_true_values(result, pixels=abs(COUNTS[0]))
    # Frames that an interrupted collect leaves behind spoil the next flight too, which is not used either.
    spoilt = [
        row
        for row in scan.stream("cur_values")
        if row["cur_role"] == "discarded" or row["cur_delivered"] != 4
    ]
    # A second reading that is merely bad is not taken again.
    retaken = [row for row in spoilt if row["cur_role"] != "again"]
    assert result.retakes == 4 * len(retaken) > 0
