"""The beam on the sample between readings. The shutters' clock is the test's own, so nothing is timed."""

from types import SimpleNamespace

import numpy as np
import pytest
from ophyd import Signal

from bluesky_cur._callback import replay
from bluesky_cur._plan.devices import _shutter
from sim_devices._ophyd_devices import Control
from tests.plan.counting import BEFORE, DWELL, FREE, SAMPLE, Counting

FULL_SCAN = DWELL["full"] * SAMPLE.energies.size
BRIEF = {"max_fraction": 0.05}


class Timed(Counting):
    """Moves and exposures take time, and `beam` is the seconds for which the sample was really lit."""

    def __init__(self, monkeypatch, move, mode="step", **conditions):
        super().__init__(mode, **conditions)
        self.now, self.beam, self._move = 0.0, 0.0, move
        #: The same for each pixel, with a move laid on the pixel that it leads to.
        self.given = np.zeros(self.bl.exposures.shape[1:])
        self.fast = Control(lambda value: None, name="fast", value=1)
        monkeypatch.setattr(_shutter, "time", SimpleNamespace(monotonic=lambda: self.now))

    def plan(self, **options):
        return super().plan(**{"shutter": self.bl.shutter, "fast_shutter": None, **options})

    def _hear(self, msg):
        seconds = 0.0
        if msg.command == "set":
            seconds = self._move if msg.obj is self.bl.stage.x else 1.0 * (msg.obj is self.bl.mono.energy)
        elif msg.command == "trigger" and msg.obj is self.bl.det:
            seconds = self.bl.count_time.get()
        elif msg.command == "kickoff":
            seconds = self.fly._dwell * len(self.fly._centres)
        self.now += seconds
        lit = seconds * (self.bl.shutter.get() == "Open") * self.fast.get()
        self.beam += lit
        place = [
            self.bl.stage.y.position,
            msg.args[0] if msg.obj is self.bl.stage.x and msg.args else self.bl.stage.x.position,
        ]
        self.given[*np.rint(place).astype(int)] += lit
        super()._hear(msg)


def test_with_no_fast_shutter_it_is_reported_and_is_in_the_peak(monkeypatch):
    scan = Timed(monkeypatch, move=0.02)
    result = scan.run(max_dose=None)
    assert result.stop_reason == "threshold"
    np.testing.assert_allclose(result.dose + result.stray_dose, scan.given / FULL_SCAN)
    assert scan.stream("blind_error")[-1]["peak_dose"] == pytest.approx(result.peak_dose)
    assert result.peak_dose == pytest.approx(scan.given.max() / FULL_SCAN) and result.peak_dose > 1
    np.testing.assert_array_equal(replay(scan.documents).stray_dose, result.stray_dose)

    child = Timed(monkeypatch, move=0.0).run(resume_from=result, max_dose=None)
    np.testing.assert_allclose(child.stray_dose, result.stray_dose, atol=1e-9)


@pytest.mark.parametrize(
    ("move", "reason"), [(1e-4, "threshold"), (0.002, None), (0.004, "budget"), (0.02, "budget")]
)
def test_max_dose_holds_for_the_readings_and_the_moves_together(move, reason, monkeypatch):
    scan = Timed(monkeypatch, move=move)
    result = scan.run()
    assert result.peak_dose == pytest.approx(scan.given.max() / FULL_SCAN)
    assert result.peak_dose <= FREE["max_dose"] and reason in (None, result.stop_reason)
    if reason == "budget":
        assert "between readings" in result.warnings[0] and "Give shutter" in result.warnings[0]


@pytest.mark.parametrize("costs", [None, {"dwell": BEFORE}])
def test_it_holds_at_a_fixed_dwell_too(costs, monkeypatch):
    scan = Timed(monkeypatch, move=2 * BEFORE)
    result = scan.run(dwell=None, count_time=None, max_dose=1.5, costs=costs)
    assert result.stop_reason == "budget" and "between readings" in result.warnings[0]
    assert result.peak_dose == pytest.approx(scan.given.max() / BEFORE / SAMPLE.energies.size)
    assert result.peak_dose <= 1.5


@pytest.mark.parametrize("mode", ["step", "array"])
def test_a_fast_shutter_is_open_for_the_readings_alone(mode, monkeypatch, caplog):
    scan = Timed(monkeypatch, move=0.02, mode=mode)
    result = scan.run(**BRIEF, fast_shutter=scan.fast)
    assert scan.beam == pytest.approx(result.dose.sum() * FULL_SCAN)
    assert result.stray_dose.max() < 1e-9 and "between readings" not in caplog.text
    assert (scan.fast.get(), scan.bl.shutter.get()) == (0, "Close")


def test_a_fast_shutter_that_stays_open_too_long_is_not_its_own_remedy(monkeypatch):
    scan = Timed(monkeypatch, move=0.0)
    scan.on_message = lambda msg: setattr(scan, "now", scan.now + 0.02 * (msg.command == "trigger"))
    warning = scan.run(fast_shutter=scan.fast).warnings[0]
    assert "fast_shutter=True" in warning and "Give shutter" not in warning


def test_a_pause_closes_the_fast_shutter_and_its_exposure_is_counted():
    scan, fast = Counting(), Signal(name="fast", value=0)
    scan.run_until_pause(scan.due(3), **BRIEF, max_dose=None, fast_shutter=fast)
    assert fast.get() == 0
    result = scan.RE.resume().plan_result
    np.testing.assert_allclose(result.dose, scan.bl.dose)


def test_a_dwell_that_is_changed_while_the_fast_shutter_opens_is_never_exposed():
    scan = Counting()

    def opening(msg):
        return msg.obj is scan.bl.shutter and msg.args == ("Open",) and scan.bl.exposure_count == 3

    scan.run_until_pause(opening, **BRIEF, max_dose=None, fast_shutter=scan.bl.shutter)
    scan.bl.count_time.put(0.5)
    result = scan.RE.resume().plan_result
    assert 0.5 not in scan.dwells
    np.testing.assert_allclose(result.dose, scan.bl.dose)


def test_a_shutter_that_the_detector_works_is_taken_at_its_word(monkeypatch):
    assert not Timed(monkeypatch, move=0.02).run(**BRIEF, fast_shutter=True).stray_dose.any()


def test_with_no_shutter_at_all_the_first_energy_move_past_the_limit_ends_the_scan(monkeypatch, caplog):
    scan = Timed(monkeypatch, move=0.0)
    result = scan.run(include=SAMPLE.energies[:2], shutter=None)
    assert "With no shutter" in caplog.records[0].message
    assert result.stop_reason == "budget" and "between readings" in result.warnings[0]
    assert np.count_nonzero(result.stray_dose > FREE["max_dose"]) == 1 and result.peak_dose > 1 / FULL_SCAN
