"""The costs that a result reports. The clock is the test's own, and only the devices move it."""

import time

import numpy as np
import pytest
from bluesky import plan_stubs as bps

from bluesky_cur import Fly, simulate
from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.plan.counting import DWELL
from tests.plan.scans import Scan, simulated

SAMPLE = phantom((14, 8, 8), species=2, seed=3)
EXPOSURE, MOVE, TURN, ENERGY = 0.01, 0.07, 0.4, 3.0
OPTIONS = {"threshold": 0.2, "max_fraction": 0.6, "max_dose": 5}


class Clocked(Scan):
    def __init__(self, monkeypatch, mode):
        super().__init__(mode, sample=SAMPLE, full_dwell=EXPOSURE, counts=1e4)
        self.now, self._moving = 1e9, False
        self.bl.count_time.put(EXPOSURE)
        monkeypatch.setattr(time, "time", lambda: self.now)

    def _hear(self, msg):
        if msg.command == "set" and msg.obj is self.bl.mono.energy:
            self.now += ENERGY
        elif msg.command == "set" and msg.obj.parent is self.bl.stage:
            self._moving = True  # y and x move together.
        elif msg.command == "trigger" and msg.obj is self.bl.det:
            self.now += MOVE * self._moving + self.bl.count_time.get()
            self._moving = False
        elif msg.command == "prepare":
            self.now += TURN + msg.args[0].num * (msg.args[0].dwell or EXPOSURE)
            self._moving = False
        super()._hear(msg)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize(("mode", "line"), [("step", 8 * MOVE), ("array", TURN)])
def test_the_costs_are_the_devices_own_whatever_a_pause_took(mode, line, free, monkeypatch):
    scan = Clocked(monkeypatch, mode)
    options = OPTIONS | ({"dwell": DWELL, "count_time": scan.bl.count_time} if free else {})
    scan.run_until_pause(lambda msg: scan.bl.exposure_count > 40, **options)
    scan.now += 1000
    result = scan.RE.resume().plan_result
    expected = {"dwell": EXPOSURE, "point_move": MOVE, "line_turnaround": line, "energy_move": ENERGY}
    assert result.costs == pytest.approx(expected, rel=1e-3)
    assert replay(scan.documents).costs == result.costs
    assert simulated(costs=result.costs).costs == result.costs
    scan.run(**options | {"max_fraction": 0.1}, costs=result.costs)


@pytest.mark.parametrize("told", [False, True])
def test_a_line_has_the_dwell_of_a_flyer_that_keeps_its_own(told, monkeypatch):
    scan = Clocked(monkeypatch, "array")
    result = scan.run(**OPTIONS, unit="line", fly=Fly(scan.fly, dwell=EXPOSURE) if told else scan.fly)
    costs = result.costs
    assert costs["dwell"] == EXPOSURE * told
    assert costs["line_turnaround"] + 8 * costs["dwell"] == pytest.approx(TURN + 8 * EXPOSURE, rel=1e-3)
    assert costs["energy_move"] == pytest.approx(ENERGY, rel=1e-3)


def test_an_image_routines_time_is_shared_among_its_lines(monkeypatch):
    scan = Clocked(monkeypatch, "step")

    def routine(area):
        scan.now += area.y.size * (TURN + area.x.size * EXPOSURE)
        yield from bps.null()
        image = SAMPLE.cube[SAMPLE.energies == area.energy][0]
        return {"det": image[np.ix_(area.y.astype(int), area.x.astype(int))]}

    costs = scan.run(**OPTIONS, unit="line", fly=Fly(image=routine, dwell=EXPOSURE)).costs
    assert [costs["line_turnaround"], costs["energy_move"]] == pytest.approx([TURN, ENERGY], rel=0.1)


def test_the_hook_counts_as_a_part_of_the_energy_move(monkeypatch):
    scan = Clocked(monkeypatch, "array")

    def settle(energy):
        scan.now += 2
        yield from bps.null()

    assert scan.run(**OPTIONS, per_energy=settle).costs["energy_move"] == pytest.approx(ENERGY + 2, rel=0.25)


def test_simulate_gives_back_what_it_was_given():
    assert simulated().costs is None
    given = {"dwell": np.linspace(0.01, 0.02, 14).tolist(), "energy_move": 2.0}
    result = simulate(SAMPLE.cube, SAMPLE.energies, costs=given, **OPTIONS)
    assert result.costs == given | {"point_move": 0, "line_turnaround": 0}
