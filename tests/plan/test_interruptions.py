from contextlib import suppress

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.suspenders import SuspendFloor
from bluesky.utils import FailedStatus, RunEngineInterrupted

from bluesky_cur import Fly
from bluesky_cur._callback import replay
from bluesky_cur._plan import _interruptions
from tests.plan.scans import (
    ROOMY,
    SAMPLE,
    TALL,
    TINY,
    Scan,
    assert_read,
    assert_same,
    assert_unharmed,
    assert_unstaged,
    kept,
    readings,
    rebuilt,
    simulated,
)


def after(scan, exposures):
    return lambda msg: scan.bl.exposure_count >= exposures


@pytest.mark.parametrize(
    ("mode", "sample", "unit", "chance"),
    [
        ("step", SAMPLE, "pixel", 0.05),
        ("async file", TALL, "line", 0.04),
        ("array", TALL, "line", 0.04),
        ("file", TALL, "line", 0.04),
        ("async fly", TALL, "line", 0.025),
    ],
)
@pytest.mark.slow
def test_hundreds_of_pauses_change_nothing_but_the_check(mode, sample, unit, chance, tmp_path):
    expected = simulated(sample, unit=unit, max_dose=5)
    scan, rng, pauses = Scan(mode, tmp_path, sample=sample), np.random.default_rng(7), 0
    scan.on_message = lambda msg: rng.random() < chance and scan.pause(int(rng.integers(6)))
    with suppress(RunEngineInterrupted):
        scan.run(unit=unit, max_dose=5, shutter=scan.bl.shutter)
    while scan.RE.state == "paused":
        pauses += 1
        if len(scan.documents) > 1 and scan.documents[-1][0] != "stop":
            assert scan.bl.shutter_log[-1] == "Close"
        with suppress(RunEngineInterrupted):
            scan.RE.resume()
    result = scan.callback.result
    assert pauses >= 100
    assert_unharmed(result, expected, sample)
    assert_same(replay(scan.documents), result, exact=True)
    assert result.retakes > 0
    assert [row["step"] for row in scan.stream("blind_error")] == list(range(len(result.history)))
    assert scan.bl.energy_moves_in_beam == 0


def test_a_deferred_pause_costs_no_exposure():
    scan = Scan(sample=TINY)

    def defer(msg):
        if msg.command == "trigger" and scan.bl.exposure_count == 30:
            scan.RE.loop.create_task(scan.RE._request_pause_coro(defer=True))

    scan.on_message = defer
    with pytest.raises(RunEngineInterrupted):
        scan.run(unit="line")
    result = scan.RE.resume().plan_result
    assert result.retakes == 0
    assert scan.bl.exposures.mean() == pytest.approx(result.fraction)


def test_motors_moved_by_hand_during_a_pause_are_put_back():
    scan = Scan(sample=TINY)
    scan.run_until_pause(after(scan, 42), **ROOMY)
    for motor in (scan.bl.mono.energy, scan.bl.stage.y, scan.bl.stage.x):
        motor.set(motor.limits[1])
    assert_unharmed(scan.RE.resume().plan_result, simulated(TINY, **ROOMY), TINY)


def test_an_energy_raised_by_hand_comes_back_from_below():
    scan = Scan(sample=TINY, backlash=5.0)
    mono = scan.bl.mono.energy
    scan.run_until_pause(lambda msg: msg.command == "save" and mono.position == TINY.energies[3], **ROOMY)
    mono.set(mono.limits[1])
    result = scan.RE.resume().plan_result
    read = result.measured[1:]  # The lowest energy has none below it.
    np.testing.assert_allclose(readings(result)[1:][read], TINY.cube[1:][read], rtol=1e-10)


def test_a_pause_inside_the_energy_hook_runs_it_again():
    scan, finished = Scan(sample=TINY), []

    def refocus(energy):
        yield from bps.sleep(0)
        finished.append(energy)

    scan.run_until_pause(lambda msg: msg.command == "sleep" and msg.args == (0,), **ROOMY, per_energy=refocus)
    assert_unharmed(scan.RE.resume().plan_result, simulated(TINY, **ROOMY), TINY)
    assert finished[0] == finished[1]


@pytest.mark.parametrize("mode", ["step", "pages", "async fly"])
def test_a_beam_dump_with_a_suspender_changes_nothing(mode, tmp_path):
    expected = simulated(TINY, **ROOMY)
    scan = Scan(mode, tmp_path, sample=TINY, dumps=[10, 130], dump_time=0.4, dwell=0.0002)
    scan.RE.install_suspender(SuspendFloor(scan.bl.ring_current, 100))
    result = scan.run(**ROOMY, shutter=scan.bl.shutter)
    assert len(scan.objects("_start_suspender")) == 2
    assert result.retakes >= 2
    assert_unharmed(result, expected, TINY)


def test_a_flight_that_never_lands_after_a_pause_is_flown_again(tmp_path, monkeypatch):
    monkeypatch.setattr(_interruptions, "PATIENCE", 0.3)
    scan = Scan("async fly", tmp_path, dwell=0.001)
    scan.fly = Fly(scan.bl.file_det, scan.bl.stage.x, dwell=0.002, trigger="external_edge")
    scan.run_until_pause(
        lambda msg: msg.command == "complete" and scan.bl.exposure_count > 20,
        **ROOMY,
        per_energy=lambda: bps.mv(scan.bl.stage.x, 0),  # A pause stops only motors that have been moved.
    )
    result = scan.RE.resume().plan_result
    assert len(list(tmp_path.iterdir())) == 2
    assert_unharmed(result, simulated(**ROOMY), SAMPLE)


@pytest.mark.parametrize("ending", ["stop", "abort", "halt"])
@pytest.mark.parametrize("command", ["trigger", "create"])
def test_ending_early_leaves_a_usable_result(ending, command):
    scan = Scan("step")
    late = 70
    scan.run_until_pause(
        lambda msg: after(scan, late)(msg) and msg.command == command, shutter=scan.bl.shutter
    )
    getattr(scan.RE, ending)()
    result = scan.callback.result
    assert result.stop_reason == "interrupted"
    assert kept(result) >= late - 1
    assert_read(result, SAMPLE.cube)
    assert result.fraction == pytest.approx(scan.bl.exposures.mean(), abs=(ending == "halt") / 600)
    assert bool(scan.stream("cur_model")) == (ending != "halt")
    assert_same(replay(scan.documents), result, exact=True)
    assert scan.bl.shutter_log[-1] == "Close"
    assert scan.bl.stage._staged.value == "no"
    assert scan.RE.rewindable


def test_an_abort_while_the_model_is_emitted_leaves_it_whole_and_stored_once():
    scan = Scan("array")
    scan.run_until_pause(
        lambda msg: msg.command == "create" and len(scan.stream("cur_model")) == 3, unit="line"
    )
    scan.RE.abort()
    parts = [(row["cur_name"], row["cur_part"]) for row in scan.stream("cur_model")]
    assert len(set(parts)) == len(parts) > 3
    np.testing.assert_allclose(rebuilt(scan), simulated(unit="line").cube, atol=1e-8)


def test_a_halt_in_full_flow_closes_the_shutter():
    scan = Scan()

    def halt(msg):
        if msg.command == "trigger" and scan.bl.exposure_count == 30:
            scan.RE.loop.create_task(scan.RE._halt_coro())

    scan.on_message = halt
    with pytest.raises(RunEngineInterrupted):
        scan.run(shutter=scan.bl.shutter)
    assert scan.bl.shutter_log[-2:] == ["Open", "Close"]


def test_a_failed_move_fails_the_run_and_keeps_the_data():
    scan = Scan(failing_move=120)
    with pytest.raises(FailedStatus):
        scan.run(shutter=scan.bl.shutter)
    result = replay(scan.documents)
    assert result.stop_reason == scan.callback.result.stop_reason == "failed"
    np.testing.assert_array_equal(result.measured, scan.bl.exposures > 0)
    assert round(result.fraction * result.measured.size) == scan.bl.exposure_count > 56
    assert scan.stream("cur_model")
    assert scan.bl.shutter_log[-1] == "Close"
    assert_unstaged(scan)


@pytest.mark.parametrize("for_good", [False, True])
def test_a_failing_subscriber_fails_the_run(for_good):
    scan = Scan()

    def fragile(name, doc):
        if len(scan.documents) == 100 or (for_good and len(scan.documents) > 100):
            raise OSError("disk full")

    scan.RE.subscribe(fragile)
    with pytest.raises(OSError, match="disk full"):
        scan.run(shutter=scan.bl.shutter)
    for result in (scan.callback.result, replay(scan.documents)):
        assert result.stop_reason == "failed"
        assert kept(result) > 56
    assert scan.bl.shutter_log[-1] == "Close"
    assert_unstaged(scan)


@pytest.mark.filterwarnings("ignore:.*was raised during the processing")
def test_the_scan_does_not_go_on_blind_when_its_callback_fails_quietly():
    scan = Scan()
    scan.RE.ignore_callback_exceptions = True

    class Broken(type(scan.callback)):
        def __call__(self, name, doc):
            if scan.bl.exposure_count == 10:
                raise KeyError("oops")
            super().__call__(name, doc)

    with pytest.raises(RuntimeError, match="callback has missed a document"):
        scan.run(callback=Broken())
    assert len({row["cur_energy_index"] for row in scan.stream("primary")}) == 1


def test_later_plans_rewind_as_usual():
    scan = Scan("array")

    def both():
        yield from scan.plan(unit="line")
        yield from bps.checkpoint()
        yield from bps.sleep(0)
        yield from bps.pause()

    with pytest.raises(RunEngineInterrupted):
        scan.RE(both())
    scan.RE.resume()
    assert [msg.args for msg in scan.messages if msg.command == "sleep"].count((0,)) == 2
