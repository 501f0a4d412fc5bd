"""A scan that chooses its dwell, on stepped devices."""

from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.preprocessors import relative_set_wrapper
from bluesky.utils import FailedStatus
from ophyd import Signal, SoftPositioner

from bluesky_cur import simulate
from bluesky_cur._callback import replay
from sim_devices import PhotonSource, phantom
from tests.plan.scans import Scan, assert_same

FULL = 0.01
DWELL = {"full": FULL, "min": 1e-4, "max": 0.05}
FREE = {"dwell": DWELL, "threshold": 0.1, "max_dose": 0.6, "max_fraction": 1.0, "seed": 1}
SAMPLE = phantom((10, 6, 7), species=2, seed=3)
PHOTONS = 3000
#: What the user had set: no dwell that the scan would choose.
BEFORE = 0.0777


class Counting(Scan):
    """A beamline that counts photons, and a scan that sets how long."""

    def __init__(self, mode="step", sample=SAMPLE, counts=PHOTONS, **conditions):
        clean = SimpleNamespace(cube=sample.clean, energies=sample.energies)
        super().__init__(mode, sample=clean, counts=counts, seed=5, **conditions)
        self.bl.count_time.put(BEFORE)
        #: What count_time held at each trigger.
        self.dwells = []

    def plan(self, **options):
        return super().plan(**{**FREE, "count_time": self.bl.count_time, **options})

    def _hear(self, msg):
        if msg.command == "trigger" and msg.obj is self.bl.det:
            self.dwells.append(self.bl.count_time.get())
        super()._hear(msg)

    def due(self, count):
        return lambda msg: msg.command == "trigger" and self.bl.exposure_count == count


class Listening(PhotonSource):
    def __init__(self):
        super().__init__(SAMPLE, photons=PHOTONS, seed=5)
        self.taken = []

    def read(self, energy_index, y, x, dwell=None):
        self.taken += [(energy_index, *place, dwell) for place in zip(y, x, strict=True)]
        return super().read(energy_index, y, x, dwell)


def places(rows):
    return [
        tuple(row[f"cur_{key}"] for key in ("energy_index", "y_index", "x_index", "dwell")) for row in rows
    ]


@pytest.fixture(scope="module")
def whole():
    scan = Counting()
    scan.result = scan.run()
    return scan


def test_the_plan_and_simulate_take_the_same_readings_at_the_same_dwells(whole):
    source = Listening()
    expected, rows = simulate(source, SAMPLE.energies, **FREE), whole.stream("primary")
    np.testing.assert_allclose(places(rows), source.taken, rtol=1e-9)
    assert [row["cur_dwell"] for row in rows] == whole.dwells
    assert len(set(whole.dwells)) > 1 and "again" in {row["cur_role"] for row in rows}
    assert_same(whole.result, expected)


def test_the_dose_reported_is_the_dose_that_the_sample_counted(whole):
    result = whole.result
    np.testing.assert_allclose(result.dose, whole.bl.dose)
    assert result.fraction == pytest.approx(whole.bl.dose.mean())
    assert whole.bl.dose.max() <= FREE["max_dose"]
    assert result.stop_reason == "threshold"
    assert np.linalg.norm(result.cube - SAMPLE.clean) < result.upper * np.linalg.norm(SAMPLE.clean)
    assert whole.bl.count_time.get() == BEFORE
    assert whole.document("start")["cur"]["count_time"] == ["count_time"]


def test_the_stored_run_gives_the_same_cube_and_dose(whole):
    stored = replay(whole.documents)
    assert_same(stored, whole.result, exact=True)
    np.testing.assert_array_equal(stored.dose, whole.result.dose)


@pytest.mark.parametrize("role", ["image", "again", "scattered"])
def test_an_aborted_run_is_carried_on_from_the_very_point(whole, role):
    rows, scan = whole.stream("primary"), Counting()
    count = [index for index, row in enumerate(rows) if row["cur_role"] == role][1]
    scan.run_until_pause(lambda msg: msg.command == "checkpoint" and scan.bl.exposure_count == count)
    scan.RE.abort()
    assert scan.bl.count_time.get() == BEFORE
    parent = replay(scan.documents)
    scan.documents.clear()
    result = scan.run(resume_from=parent)
    np.testing.assert_allclose(places(scan.stream("primary")), places(rows[count:]))
    assert_same(result, whole.result)
    np.testing.assert_allclose(result.dose, scan.bl.dose)
    assert_same(replay(scan.documents), result, exact=True)


@pytest.mark.parametrize("ending", ["stop", "halt", "failure"])
def test_count_time_is_put_back_however_the_scan_ends(ending):
    scan, second = Counting(failing_move=8 if ending == "failure" else None), Signal(name="preset", value=2.0)
    if ending == "failure":
        with pytest.raises(FailedStatus):
            scan.run(count_time=[scan.bl.count_time, second])
    else:
        scan.run_until_pause(scan.due(3), count_time=[scan.bl.count_time, second])
        assert second.get() == scan.bl.count_time.get() != BEFORE
        getattr(scan.RE, ending)()
    assert scan.dwells and BEFORE not in scan.dwells
    if second._set_thread is not None:  # A halted plan cannot wait for it.
        second._set_thread.join()
    assert (scan.bl.count_time.get(), second.get()) == (BEFORE, 2.0)


def test_the_dwell_is_set_again_after_a_pause_and_after_the_hook():
    scan, seen = Counting(nan_rate=0.05, dead_pixels=[(5, 6)]), []

    def hook(energy):
        seen.append(scan.bl.count_time.get())
        yield from bps.mv(scan.bl.count_time, 0.5)

    scan.run_until_pause(scan.due(5), per_energy=hook)
    scan.bl.count_time.put(0.3)
    result = scan.RE.resume().plan_result
    assert set(seen) == {BEFORE} and scan.bl.count_time.get() == BEFORE
    rows = scan.stream("primary")
    assert result.retakes > 3 and any(
        row["cur_role"] == "discarded" and not row["cur_planned"] for row in rows
    )
    # The exposure that the pause fell in may have left no event.
    assert [row["cur_dwell"] for row in rows] in (scan.dwells, scan.dwells[:5] + scan.dwells[6:])


@pytest.mark.parametrize("follows", [True, False])
def test_a_monitor_is_scaled_as_the_user_says(whole, follows):
    scan = Counting()
    scan.args[0].append(scan.bl.monitor if follows else Signal(name="monitor", value=1.0))
    result = scan.run(signal={"key": "det", "monitor": "monitor", "monitor_follows_dwell": follows})
    assert_same(result, whole.result)
    assert not result.retakes


def test_a_signal_in_an_array_is_scaled_too():
    scan = Counting(counts=None)
    scan.args[0] = [scan.bl.mca]
    result = scan.run(signal={"key": "mca", "channels": list(scan.bl.mca.window)})
    first = next(result._record.ledger.blocks())
    assert first.dwell != 1
    np.testing.assert_allclose(first.values[0], SAMPLE.clean[first.energy].ravel(), rtol=1e-6)


def test_a_device_that_takes_another_dwell_stops_the_scan():
    class Slow(SoftPositioner):
        def move(self, position, **kwargs):
            return super().move(max(position, 0.06), **kwargs)

    scan, preset = Counting(), Slow(name="preset", init_pos=1.0)
    with pytest.raises(RuntimeError, match=r"preset was set to .* but reads 0\.06"):
        scan.run(count_time=preset)
    assert (scan.bl.exposure_count, preset.position) == (0, 1.0)


def assert_refused(scan, message, plan):
    with pytest.raises(ValueError, match=message):
        scan.RE(plan)
    assert not scan.documents and not scan.objects("stage")
    assert {device.name for device in scan.objects("set")} <= {"cur_origin"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count_time": None}, "dwell needs count_time"),
        ({"count_time": []}, "dwell needs count_time"),
        ({"count_time": 0.01}, "must be a signal"),
        ({"dwell": None, "max_dose": None}, "count_time needs dwell"),
        ({"count_time": Signal(name="unset", value=None)}, "could not be put back"),
        ({"count_time": SoftPositioner(name="slow", init_pos=1, limits=(0.001, 9))}, "slow refuses"),
        ({"signal": {"key": "det", "monitor": "monitor"}}, "monitor_follows_dwell"),
        ({"signal": {"key": "det", "monitor_follows_dwell": True}}, "needs a 'monitor'"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_moves(changes, message):
    scan = Counting()
    assert_refused(scan, message, scan.plan(**changes))


def test_flown_lines_a_motor_and_relative_sets_are_refused():
    scan = Counting("array")
    assert_refused(scan, "Flown lines cannot", scan.plan())
    scan = Counting()
    assert_refused(scan, "one of the motors", scan.plan(count_time=scan.bl.stage.x))
    assert_refused(scan, "would add to count_time", relative_set_wrapper(scan.plan()))


def test_a_run_is_carried_on_only_at_its_own_full_dwell_and_within_max_dose(whole):
    scan, peak = Counting(), whole.result.dose.max()
    for changes, message in [
        ({"dwell": None, "max_dose": None, "count_time": None}, "Give dwell with that 'full'"),
        ({"dwell": DWELL | {"full": 0.02}}, "full dwell of 0.01 seconds"),
        ({"max_dose": 0.99 * peak}, "Raise max_dose"),
    ]:
        assert_refused(scan, message, scan.plan(resume_from=whole.result, **changes))
    assert scan.run(resume_from=whole.result, max_dose=peak).dose.max() == pytest.approx(peak)


def test_an_open_step_is_finished_only_at_its_own_dwell():
    scan = Counting()
    scan.run_until_pause(scan.due(3))
    scan.RE.abort()
    narrow = DWELL | {"min": 1.1 * scan.dwells[0]}
    with pytest.raises(ValueError, match="Widen dwell"):
        simulate(Listening(), SAMPLE.energies, **FREE | {"dwell": narrow}, resume_from=scan.callback.result)
