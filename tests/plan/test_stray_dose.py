"""The beam on the sample between readings. The shutters' clock is the test's own, so nothing is timed."""

from types import SimpleNamespace

import numpy as np
import pytest
from ophyd import Signal

from bluesky_cur._callback import replay
from bluesky_cur._plan.devices import _shutter
from sim_devices import phantom
from sim_devices._ophyd_devices import Control
from tests.plan.counting import DWELL, FREE, SAMPLE, Counting, assert_sound

FULL_SCAN = DWELL["full"] * SAMPLE.energies.size
BRIEF = {"max_fraction": 0.05}


class Timed(Counting):
    """Moves and exposures take time, and `beam` is the seconds for which the sample was really lit."""

    def __init__(self, monkeypatch, move, mode="step", **conditions):
        super().__init__(mode, **conditions)
        self.now, self.beam, self._move = 0.0, 0.0, move
        self.fast = Control(lambda value: None, name="fast", value=1)
        monkeypatch.setattr(_shutter, "time", SimpleNamespace(monotonic=lambda: self.now))

    def plan(self, **options):
        return super().plan(**{"shutter": self.bl.shutter, **options})

    def _hear(self, msg):
        seconds = 0.0
        if msg.command == "set":
            seconds = self._move if msg.obj is self.bl.stage.x else 1.0 * (msg.obj is self.bl.mono.energy)
        elif msg.command == "trigger" and msg.obj is self.bl.det:
            seconds = self.bl.count_time.get()
        elif msg.command == "kickoff":
            seconds = self.fly._dwell * len(self.fly._centres)
        self.now += seconds
        self.beam += seconds * (self.bl.shutter.get() == "Open") * self.fast.get()
        super()._hear(msg)


def test_with_no_fast_shutter_it_is_reported_and_warned_of_early(monkeypatch, caplog):
    scan, warned = Timed(monkeypatch, move=0.02), []
    scan.on_message = lambda msg: warned.append(scan.bl.exposure_count) if caplog.records else None
    result = scan.run()
    assert_sound(scan, result, scan.bl.dose)
    assert (result.dose + result.stray_dose).sum() * FULL_SCAN == pytest.approx(scan.beam)
    assert warned[0] <= 10 and "0.02 s between readings" in caplog.records[0].message
    assert any("more than max_dose" in warning for warning in result.warnings)
    np.testing.assert_array_equal(replay(scan.documents).stray_dose, result.stray_dose)

    child = Timed(monkeypatch, move=0.0).run(resume_from=result)
    np.testing.assert_allclose(child.stray_dose, result.stray_dose, atol=1e-9)


@pytest.mark.parametrize("mode", ["step", "array"])
def test_a_fast_shutter_is_open_for_the_readings_alone(mode, monkeypatch, caplog):
    scan = Timed(monkeypatch, move=0.02, mode=mode)
    result = scan.run(**BRIEF, fast_shutter=scan.fast)
    assert scan.beam == pytest.approx(result.dose.sum() * FULL_SCAN)
    assert result.stray_dose.max() < 1e-9 and "between readings" not in caplog.text
    assert (scan.fast.get(), scan.bl.shutter.get()) == (0, "Close")


def test_a_fast_shutter_that_stays_open_too_long_is_not_its_own_remedy(monkeypatch, caplog):
    scan = Timed(monkeypatch, move=0.0)
    scan.on_message = lambda msg: setattr(scan, "now", scan.now + 0.02 * (msg.command == "trigger"))
    scan.run(**BRIEF, fast_shutter=scan.fast)
    assert "fast_shutter=True" in caplog.text and "Give shutter" not in caplog.text


def test_a_pause_closes_the_fast_shutter_and_its_exposure_is_counted():
    scan, fast = Counting(), Signal(name="fast", value=0)
    scan.run_until_pause(scan.due(3), **BRIEF, fast_shutter=fast)
    assert fast.get() == 0
    result = scan.RE.resume().plan_result
    np.testing.assert_allclose(result.dose, scan.bl.dose)


def test_a_dwell_that_is_changed_while_the_fast_shutter_opens_is_never_exposed():
    scan = Counting()

    def opening(msg):
        return msg.obj is scan.bl.shutter and msg.args == ("Open",) and scan.bl.exposure_count == 3

    scan.run_until_pause(opening, **BRIEF, fast_shutter=scan.bl.shutter)
    scan.bl.count_time.put(0.5)
    result = scan.RE.resume().plan_result
    assert 0.5 not in scan.dwells
    np.testing.assert_allclose(result.dose, scan.bl.dose)


def test_a_shutter_that_the_detector_works_is_taken_at_its_word(monkeypatch):
    assert not Timed(monkeypatch, move=0.02).run(**BRIEF, fast_shutter=True).stray_dose.any()


def test_with_no_shutter_at_all_the_energy_moves_count(monkeypatch, caplog):
    scan = Timed(monkeypatch, move=0.0)
    result = scan.run(max_fraction=0.3, include=SAMPLE.energies[:2], shutter=None, costs={"energy_move": 1})
    assert result.stray_dose.max() >= 1 / FULL_SCAN
    assert "By the costs" in caplog.records[0].message


def test_given_costs_the_limit_holds_for_the_readings_and_the_moves_together(monkeypatch):
    options = {"max_dose": 0.4, "threshold": 0.02, "costs": {"point_move": 4e-4, "dead_time": 4e-4}}
    peaks = []
    for fast in True, None:  # The first scan is told that its moves are spared.
        result = (scan := Timed(monkeypatch, move=4e-4)).run(**options, fast_shutter=fast)
        moves = np.zeros(result.shape[1:])
        for row in scan.stream("primary"):  # A second reading needs no move.
            moves[row["cur_y_index"], row["cur_x_index"]] += (row["cur_role"] != "again") * 4e-4 / FULL_SCAN
        peaks.append((result.dose + moves).max())
    assert peaks[1] <= 0.4 < peaks[0]
    assert not any("between readings" in warning for warning in result.warnings)


def test_given_costs_spectra_are_flown_if_stepping_would_break_the_limit(monkeypatch, caplog):
    sample = phantom((6, 5, 12), species=2, seed=3)
    options = {"costs": {"point_move": 0.05, "line_turnaround": 0.002}, "threshold": 0.2}
    result = (scan := Timed(monkeypatch, 0.002, "array", sample=sample)).run(**options)
    assert result.settings["unit"] == "line" and "they are flown" in caplog.text
    assert result.sweeps and not scan.objects("trigger")
    assert (result.dose + result.stray_dose).max() <= FREE["max_dose"]
    further = Timed(monkeypatch, 0.002, "array", sample=sample).run(
        **options, max_dose=30, resume_from=result
    )
    assert further.settings["unit"] == "line"
