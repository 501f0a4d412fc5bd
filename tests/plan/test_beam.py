"""What the monitor says of the beam, and what the shutter does to it."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ophyd import Component, Device, DeviceStatus, Signal

from bluesky_cur._documents import Quantity, unpack_values
from bluesky_cur._plan.exposure._shot import Shot
from tests.plan.scans import ROOMY, TALL, TINY, Scan, assert_unharmed, kept, simulated, take_shots

MONITORED = {**ROOMY, "signal": {"key": "det", "monitor": "monitor"}}
TRANSMISSION = {**ROOMY, "signal": {"key": "det", "monitor": "monitor", "optical_density": True}}


def monitored(mode="step", dark=0.0, sample=TINY, **conditions):
    scan = Scan(mode, sample=sample, **conditions)
    scan.args[0].append(scan.bl.monitor)
    scan.bl.monitor.dark = dark
    return scan


def expose(scan, monkeypatch, script):
    """Take a point for each (energy, has beam). Return which gave values, and which were withdrawn."""

    def shots(exposer):
        passed = []
        for pixel, (energy, beam) in enumerate(script):
            scan.bl.shutter.put("Open" if beam else "Close")
            values = yield from exposer.take(Shot(energy, pixel, 1, "probe", False), retake=False)
            passed.append(bool(np.isfinite(values[0, 0])))
        return passed, [shot.first for shot in exposer.withdrawn]

    return take_shots(scan, monkeypatch, shots, **MONITORED)


@pytest.mark.parametrize("lost_at", [9, 24])
def test_a_dark_level_is_not_beam(lost_at):
    scan = monitored(dark=0.02, dumps=[lost_at], dump_time=600)
    with pytest.raises(RuntimeError, match="beam may be lost"):
        scan.run(**MONITORED)
    assert kept(scan.callback.result) == lost_at


@pytest.mark.parametrize("dark", [0.02, 1e-6])
@pytest.mark.parametrize(
    "script",
    [
        [(0, False), (0, False), (0, False), (0, True), (0, True), (0, False)],
        [(0, False), (0, False), (0, False), (4, True), (4, True), (4, False)],
        [(0, False), (0, False), (4, False), (4, True), (4, True), (0, False)],
    ],
)
def test_readings_from_before_the_beam_came_are_withdrawn(dark, script, monkeypatch):
    passed, withdrawn = expose(monitored(dark=dark), monkeypatch, script)
    assert withdrawn == [0, 1, 2]
    assert passed[3:] == [True, True, False]


def test_a_beam_lost_during_an_energy_move_is_checked_once(monkeypatch):
    scan = monitored(dark=0.02)
    script = [(0, True), (0, True), (4, False), (4, False), (4, False), (4, True)]
    assert expose(scan, monkeypatch, script) == ([beam for _, beam in script], [])
    assert scan.bl.exposure_count == len(script) + 1


def test_one_spike_of_the_monitor_withdraws_nothing(monkeypatch):
    scan = monitored()
    scan.on_message = lambda msg: setattr(scan.bl.monitor, "dark", 50 * (scan.bl.exposure_count == 3))
    passed, withdrawn = expose(scan, monkeypatch, [(0, True)] * 6)
    assert all(passed[3:])
    assert not withdrawn


@pytest.mark.parametrize("mode", ["step", "array"])
def test_flux_may_change_a_thousandfold_with_energy(mode):
    scan = monitored(mode, sample=TALL, i0=np.where(np.arange(20) % 3, 1e5, 1e2), flicker=0.2)
    assert_unharmed(scan.run(**TRANSMISSION), simulated(TALL, **ROOMY), TALL)


@pytest.mark.parametrize("mode", ["step", "array"])
def test_no_counts_under_a_healthy_monitor_are_saturated(mode, monkeypatch):
    cube = TINY.cube.copy()
    cube[2, 0, :2] = 1e4
    scan = monitored(mode, sample=SimpleNamespace(cube=cube, energies=TINY.energies), i0=np.full(10, 1e5))
    flown = mode == "array"
    shot = Shot(2, 0, 4 if flown else 1, "probe", flown)

    def shots(exposer):
        lit = yield from exposer.take(shot, retake=False)
        scan.bl.shutter.put("Close")
        return lit, (yield from exposer.take(shot, retake=False))

    lit, unlit = take_shots(scan, monkeypatch, shots, **TRANSMISSION)
    np.testing.assert_allclose(lit[0], [np.inf, np.inf, *cube[2, 0, 2:]][: shot.num])
    assert np.isnan(unlit).all()
    if flown:
        np.testing.assert_array_equal(unpack_values(scan.stream("cur_values")[0]["cur_packed"]), lit[0])
    else:
        assert [row["cur_role"] for row in scan.stream("primary")] == ["probe", "discarded"]


def test_only_an_optical_density_saturates():
    readings = {"it": np.array([0, -0.002, np.nan, np.inf, -np.inf, 0]), "i0": np.array([1.0, 1, 1, 1, 1, 0])}
    values = Quantity(["it"], "i0", optical_density=True).derive(readings, 0)
    np.testing.assert_array_equal(values, [np.inf, np.inf, *[np.nan] * 4])
    values = Quantity(["it"], i0=[1.0], optical_density=True).derive(readings, 0)
    np.testing.assert_array_equal(values, [np.inf, np.inf, *[np.nan] * 3, np.inf])
    # Runs of earlier formats were steered by taking those for bad readings.
    earlier = Quantity(["it"], i0=[1.0], optical_density=True, earlier_format=2)
    assert np.isnan(earlier.derive(readings, 0)).all()
    assert replace(earlier, earlier_format=3).derive({"it": np.array([-0.5])}, 0) == np.inf
    np.testing.assert_array_equal(Quantity(["it"], "i0").derive(readings, 0), [0, -0.002, *[np.nan] * 4])


class Enumerated(Signal):
    def describe(self):
        return {self.name: {**super().describe()[self.name], "enum_strs": ("Close", "Open")}}


@pytest.mark.parametrize("commands", [("Open", "Open"), (1, 1.0), (True, 1), ("Open", 1)])
def test_a_shutter_whose_commands_are_the_same_is_refused(commands):
    scan = Scan(sample=TINY)
    with pytest.raises(ValueError, match="would never close"):
        scan.run(shutter=(Enumerated(name="shutter", value=0), *commands))
    assert not scan.documents
    assert not scan.objects("stage")


class TwoButtons(Device):
    """As NSLS-II's TwoButtonShutter: stopping closes it, and resuming opens it if that found it open."""

    status = Component(Signal, value="Close")
    open_str, close_str = "Open", "Close"
    reopen = False

    def set(self, command):
        self.status.put(command)
        status = DeviceStatus(self)
        status.set_finished()
        return status

    def stop(self, *, success=False):
        self.reopen = self.status.get() == "Open"
        self.set("Close")

    def resume(self):
        if self.reopen:
            self.set("Open")


@pytest.mark.parametrize("interruption", ["pause", "suspension"])
def test_a_two_button_shutter_opens_only_when_the_plan_says(interruption):
    scan, shutter, openings = Scan(sample=TINY), TwoButtons(name="shutter"), []
    shutter.status.subscribe(lambda value, **_: openings.append(value == "Open"), run=False)

    def due(msg):
        return msg.command == "trigger" and scan.bl.exposure_count == 5

    def suspend(msg):
        if due(msg):
            scan.on_message = lambda msg: None
            scan.RE.request_suspend(lambda: asyncio.sleep(0))

    if interruption == "pause":
        scan.run_until_pause(due, unit="line", shutter=shutter)
        scan.RE.resume()
    else:
        scan.on_message = suspend
        scan.run(unit="line", shutter=shutter)
        assert scan.objects("_start_suspender")
    assert sum(openings) == sum(msg.obj is shutter and msg.args == ("Open",) for msg in scan.messages)
