"""Motors that report done, and are somewhere else."""

import asyncio

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.preprocessors import relative_set_wrapper
from ophyd import (
    Component,
    Device,
    PseudoPositioner,
    PseudoSingle,
    PVPositionerIsClose,
    Signal,
    SoftPositioner,
)
from ophyd.pseudopos import pseudo_position_argument, real_position_argument

from bluesky_cur._callback import replay
from bluesky_cur._plan.exposure import _mover
from bluesky_cur._plan.exposure._shot import Shot
from sim_devices import soft_ioc
from tests.plan.scans import (
    ROOMY,
    TINY,
    Scan,
    assert_read,
    assert_same,
    assert_unharmed,
    simulated,
    take_shots,
)

AXES = {"energy": 1, "y": 3, "x": 7}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(_mover, "SETTLING", (0.002, 0.005, 0.05, 0.2))


def assert_right(scan, result):
    assert_unharmed(result, simulated(TINY, **ROOMY), TINY)
    assert_same(replay(scan.documents), result, exact=True)


@pytest.mark.parametrize(
    ("mode", "axis"), [*(("step", axis) for axis in AXES), ("array", "energy"), ("array", "y")]
)
@pytest.mark.parametrize(("short", "reach"), [({1, 3, 4, 9}, 0.0), ({2, 4, 9}, 0.7)])
def test_a_move_that_falls_short_is_made_again(mode, axis, short, reach):
    scan = Scan(mode, sample=TINY)
    scan.args[AXES[axis]].misbehave(short=short, reach=reach)
    result = scan.run(**ROOMY, shutter=scan.bl.shutter)
    assert_right(scan, result)
    assert scan.bl.energy_moves_in_beam == 0


def test_a_lagging_motor_is_waited_for():
    scan = Scan("array", sample=TINY)
    scan.bl.mono.energy.misbehave(lag=0.001)
    scan.bl.stage.y.misbehave(lag=0.001)
    assert_right(scan, scan.run(**ROOMY))


@pytest.mark.parametrize("axis", AXES)
def test_a_motor_that_stays_stuck_fails_the_run_and_spoils_nothing(axis):
    scan, mended = Scan(sample=TINY), Scan(sample=TINY)
    motor = scan.args[AXES[axis]]
    motor.misbehave(short=range(4, 10**6))
    with pytest.raises(RuntimeError, match=rf"{motor.name} reads .* from where it was sent.*resume_from"):
        scan.run(**ROOMY, shutter=scan.bl.shutter)
    failed = scan.callback.result
    assert failed.measured.any()
    assert_read(failed, TINY.cube, rtol=0)
    assert scan.bl.shutter_log[-1] == "Close"
    assert_unharmed(mended.run(**ROOMY, resume_from=failed), simulated(TINY, **ROOMY), TINY)


@pytest.mark.parametrize(("mode", "axis"), [*(("step", axis) for axis in AXES), ("array", "energy")])
def test_a_motor_that_slips_after_arriving_is_put_back(mode, axis):
    scan = Scan(mode, sample=TINY)
    motor = scan.args[AXES[axis]]

    def slip(msg):
        if msg.command == ("trigger" if mode == "step" else "checkpoint") and scan.bl.exposure_count >= 5:
            scan.on_message = lambda msg: None
            motor.arrive(max(motor.limits, key=lambda end: abs(end - motor.position)))

    scan.on_message = slip
    result = scan.run(**ROOMY)
    assert_right(scan, result)
    assert result.retakes == (mode == "step")


@pytest.mark.parametrize("fault", [{"deadband": 0.3}, {"encoder_noise": 0.15}])
def test_deadbands_and_encoder_noise_do_not_fail_a_good_scan(fault):
    scan = Scan(sample=TINY)
    spacing = {"energy": np.diff(TINY.energies).min(), "y": 1, "x": 1}
    for axis, place in AXES.items():
        scan.args[place].misbehave(**{name: share * spacing[axis] for name, share in fault.items()})
    result = scan.run(**ROOMY, threshold=0.3)
    assert scan.document("stop")["exit_status"] == "success"
    assert result.retakes <= 2
    assert len(scan.objects("set")) < 2 * scan.bl.exposure_count


def test_a_motor_may_declare_its_tolerance(caplog):
    scan = Scan(sample=TINY)
    scan.bl.stage.x.misbehave(encoder_noise=100)
    with pytest.raises(RuntimeError, match="`tolerance`"):
        scan.run(**ROOMY)
    for tolerance, warnings in ((np.inf, 0), (1000, 1)):
        scan.bl.stage.x.tolerance = tolerance
        assert_same(scan.run(**ROOMY), simulated(TINY, **ROOMY))
        assert caplog.text.count("over half a step") == warnings


def test_a_motor_with_any_tolerance_is_put_back_after_a_pause():
    scan = Scan(sample=TINY)
    scan.bl.stage.y.tolerance = np.inf
    scan.run_until_pause(lambda msg: scan.bl.exposure_count == 6, **ROOMY)
    scan.bl.stage.y.set(5)
    assert_read(scan.RE.resume().plan_result, TINY.cube, rtol=0)


def test_the_hook_may_correct_the_energy():
    scan = Scan(sample=TINY)
    scan.args[2] = TINY.energies + 20
    result = scan.run(**ROOMY, per_energy=lambda energy: bps.mv(scan.bl.mono.energy, energy - 20))
    assert_read(result, TINY.cube, rtol=0)
    assert result.retakes == 0


@pytest.mark.parametrize("mode", ["step", "async"])
def test_relative_positions_are_checked_as_such(mode):
    scan = Scan(mode, sample=TINY)
    scan.args[8:10] = -2, 1
    scan.RE(bps.mv(scan.bl.stage.x, 2))
    result = scan.RE(relative_set_wrapper(scan.plan(**ROOMY), [scan.bl.stage.x])).plan_result
    assert_right(scan, result)


class Piezo(Device):
    """Its fields have names of their own, and it reports done wherever it got to."""

    wanted = Component(Signal, value=0.0)
    sensor = Component(Signal, value=0.0)

    def __init__(self, motor, reach):
        super().__init__(name="piezo")
        self._motor, self._reach = motor, reach

    def set(self, value):
        self.wanted.put(value)
        self.sensor.put(min(value, self._reach))
        return self._motor.set(self.sensor.get())


@pytest.mark.parametrize(("reach", "has_position"), [(3, False), (0, True)])
def test_a_readback_with_a_name_of_its_own_is_checked(reach, has_position):
    scan = Scan(sample=TINY)
    kind = (
        type("Told", (Piezo,), {"position": property(lambda self: self.sensor.get())})
        if has_position
        else Piezo
    )
    scan.args[3] = kind(scan.bl.stage.y, reach)
    with pytest.raises(RuntimeError, match=rf"piezo reads {reach}, which is 1 from"):
        scan.run(**ROOMY)
    assert_read(scan.callback.result, TINY.cube, rtol=0)


class Setpoint(Signal):
    """As a process variable, it is silent unless its value changes."""

    def put(self, value, **kwargs):
        if value != self.get():
            super().put(value)
            self.parent.moved(value)


class Mono(PVPositionerIsClose):
    setpoint = Component(Setpoint, value=0.0)
    readback = Component(Signal, value=0.0)


@pytest.mark.parametrize("off", [0.0, 0.3])
def test_no_move_is_sent_to_the_present_setpoint(off):
    """Not at the start, nor for a second step at one energy, nor after a pause, nor to try again."""
    scan, step = Scan(sample=TINY), np.diff(TINY.energies).min()
    scan.args[1] = mono = Mono("", name="mono", timeout=2)
    mono.done_comparator = lambda readback, setpoint: abs(readback - setpoint) < 0.4 * step
    mono.moved = lambda value: (scan.bl.mono.energy.arrive(value), mono.readback.put(value + off * step))
    mono.setpoint.put(TINY.energies[-1])
    scan.run_until_pause(lambda msg: scan.bl.exposure_count == 5, **ROOMY)
    assert_unharmed(scan.RE.resume().plan_result, simulated(TINY, **ROOMY), TINY)


@pytest.mark.slow
def test_epics_motors_that_fall_short():
    scan = Scan(sample=TINY)
    motors = {"energy": {"short": {2, 5}, "reach": 0.3}, "x": {"short": {7}, "encoder_noise": 0.02}}
    with soft_ioc(TINY.cube, TINY.energies, motors=motors) as bl:
        scan.args = bl.scan_args
        assert_right(scan, scan.run(**ROOMY))


class Slow(SoftPositioner):
    def _setup_move(self, position, status):
        def arrive():
            self._set_position(position)
            self._done_moving()

        if self.position is None:
            arrive()
        else:
            asyncio.get_running_loop().call_later(0.001, arrive)


class Rotated(PseudoPositioner):
    y = Component(PseudoSingle)
    x = Component(PseudoSingle)
    u = Component(Slow, init_pos=0.0)
    v = Component(Slow, init_pos=0.0)

    @pseudo_position_argument
    def forward(self, position):
        return self.RealPosition(position.x + position.y, position.x - position.y)

    @real_position_argument
    def inverse(self, position):
        return self.PseudoPosition((position.u - position.v) / 2, (position.u + position.v) / 2)


def test_x_and_y_as_axes_of_one_pseudo_positioner():
    scan, table = Scan(sample=TINY), Rotated(name="table")
    scan.args[3], scan.args[7] = table.y, table.x

    def follow(msg):
        if msg.command == "trigger":
            scan.bl.stage.y.arrive(table.position.y)
            scan.bl.stage.x.arrive(table.position.x)

    scan.on_message = follow
    assert_right(scan, scan.run(**ROOMY))
    commands = [msg.command for msg in scan.messages if msg.command != "set" or msg.obj.parent is table]
    assert "set wait sleep set" in " ".join(commands)
    assert "set wait set" not in " ".join(commands)


@pytest.mark.parametrize("mode", ["step", "array"])
def test_a_shot_is_steered_in_pixels(mode, monkeypatch):
    scan = Scan(mode, sample=TINY, y=np.arange(6) * -2.0, x=np.arange(4) * 0.5)
    flown = mode == "array"
    shot = Shot(3, 8, 1 + flown, "probe", flown, shift=(1.0, 2.0))
    values = take_shots(scan, monkeypatch, lambda exposer: exposer.take(shot, retake=False), **ROOMY)
    np.testing.assert_allclose(values[0], TINY.cube[3, 3, 2 : 3 + flown])
    row = scan.stream("cur_values" if flown else "primary")[0]
    assert (row["cur_y_offset"], row["cur_x_offset"]) == (-2.0, 1.0)


def test_tuning_moves_the_energy_alone(monkeypatch):
    scan, hooked = Scan(sample=TINY), []

    def script(exposer):
        yield from exposer.take(Shot(3, 0, 1, "probe", False), retake=False)
        yield from exposer.mover.tune(2)
        there = scan.bl.mono.energy.position, scan.bl.shutter.get()
        return there, (yield from exposer.take(Shot(3, 1, 1, "probe", False), retake=False))

    there, values = take_shots(scan, monkeypatch, script, shutter=scan.bl.shutter, per_energy=hooked.append)
    assert there == (TINY.energies[2], "Close")
    assert values == TINY.cube[3, 0, 1]
    assert hooked == [TINY.energies[3]] * 2
    assert scan.bl.energy_moves_in_beam == 0
