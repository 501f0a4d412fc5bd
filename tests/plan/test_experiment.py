"""Several signals, regions, a prior, a relative scan, and beam time."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur import Fly, simulate
from bluesky_cur._callback import replay
from bluesky_cur._documents import _parts
from bluesky_cur._plan import rel_adaptive_cur_scan
from sim_devices import phantom
from tests.plan.scans import SETTINGS, TINY, Scan, assert_same, readings, rebuilt, simulated
from tests.plan.test_bad_input import assert_refused

SHAPE = (20, 12, 10)
IRON = phantom(SHAPE, species=2, seed=1)
ELEMENTS = SimpleNamespace(
    energies=IRON.energies,
    cube={
        "Fe": IRON.cube,
        "Mn": phantom(SHAPE, species=2, seed=2, edge=0.6).cube,
        "Ca": np.broadcast_to(phantom(SHAPE, seed=3).cube[-1], SHAPE).copy(),
    },
)
THRESHOLDS = {"Fe": 0.04, "Mn": 0.06, "Ca": 0.05}


@pytest.mark.parametrize("mode", ["step", "array"])
@pytest.mark.slow
def test_three_elements_are_certified_together(mode):
    scan, unit = Scan(sample=ELEMENTS), "pixel" if mode == "step" else "line"
    scan.args[0] = [scan.bl.xrf]
    scan.fly = None if mode == "step" else scan.bl.flyer("array", fields=list(THRESHOLDS))
    signal = ["Fe", {"name": "Mn"}, {"key": "Ca"}]
    result = scan.run(signal=signal, threshold=THRESHOLDS, unit=unit)
    expected, loaded = simulated(ELEMENTS, threshold=THRESHOLDS, unit=unit), replay(scan.documents)
    assert result.stop_reason == "threshold"
    for index, (name, each) in enumerate(result.signals.items()):
        assert each.upper == result.history[-1][f"signal_{name}_upper"] <= THRESHOLDS[name]
        assert_same(each, expected.signals[name])
        assert_same(loaded.signals[name], each, exact=True)
        np.testing.assert_allclose(rebuilt(scan, index), each.cube)
    carried = scan.run(signal=signal, threshold=THRESHOLDS, unit=unit, resume_from=loaded)
    np.testing.assert_array_equal(
        *(readings(each.signals["Mn"])[result.measured] for each in (carried, result))
    )


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (["det", "det"], "names must differ"),
        ([{"key": ["det", "monitor"]}], "a dict with a 'name'"),
        ([], "1 to 16 signals"),
        (["det", "nothing"], "'nothing' is unknown"),
        ([{"name": name, "key": "det", "monitor": name} for name in "ab"], "must have the same"),
    ],
)
def test_a_bad_list_of_signals_is_refused(signal, message):
    assert_refused(Scan(), message, signal=signal)


def test_each_region_is_flown_for_its_own_bound():
    labels = np.where(np.arange(10) < 5, 1, 2) * np.ones((12, 1), int)
    scan = Scan("events", sample=IRON)
    result = scan.run(mask=labels, unit="line")
    assert_same(result, simulated(IRON, mask=labels, unit="line"))
    assert replay(scan.documents).regions == result.regions
    np.testing.assert_allclose(rebuilt(scan), result.cube)


def test_a_target_may_be_the_users_own_function():
    scan = Scan("array", sample=IRON)
    result = scan.run(unit="line", targets=np.mean)
    expected = simulated(IRON, unit="line", targets=np.mean).map()
    np.testing.assert_allclose(result.map().value, expected.value)
    assert replay(scan.documents).history[-1]["function_upper"] == pytest.approx(expected.bound)


def test_a_prior_is_stored_in_parts_and_handed_on(monkeypatch):
    monkeypatch.setattr(_parts, "_NUMBERS", 100)
    earlier, scan, later = simulated(IRON), Scan("array", sample=IRON), Scan("array", sample=IRON)
    result = scan.run(prior=earlier, unit="line")
    assert_same(result, simulated(IRON, prior=earlier, unit="line"))
    assert max(row["cur_parts"] for row in scan.stream("cur_state")) > 1
    assert_same(replay(scan.documents), result, exact=True)
    carried = later.run(resume_from=replay(scan.documents), unit="line")
    assert_same(
        carried, simulated(IRON, unit="line", resume_from=simulated(IRON, prior=earlier, unit="line"))
    )
    assert_same(replay(later.documents), carried, exact=True)
    assert_refused(Scan(), "prior must be", prior=7)


@pytest.mark.parametrize("mode", ["step", "array"])
def test_a_relative_scan_comes_home_and_is_carried_on_in_its_own_field(mode):
    scan = Scan(mode, sample=TINY)
    stage, args = scan.bl.stage, list(scan.args)
    args[4:6], args[8:10] = (-2, 3), (-1, 2)
    stage.y.set(2)
    stage.x.set(1)
    options = {**SETTINGS, "unit": "line", "fly": scan.fly}
    result = scan.RE(rel_adaptive_cur_scan(*args, **options)).plan_result
    assert_same(result, simulated(TINY, unit="line"))
    assert (stage.y.position, stage.x.position) == (2, 1)
    assert (result.y[0], result.x[-1]) == (0, 3)
    assert scan.document("start")["plan_name"] == "rel_adaptive_cur_scan"
    stage.y.set(4)
    carried = scan.RE(rel_adaptive_cur_scan(*args, **options, resume_from=result)).plan_result
    assert (carried.stop_reason, stage.y.position) == (result.stop_reason, 4)


def test_flown_lines_take_the_dwell_of_their_energy(tmp_path):
    dwells = np.where(np.arange(10) < 5, 0.001, 0.002)
    costs, scan = {"dwell": dwells.tolist()}, Scan("async fly", tmp_path, sample=TINY)
    assert_refused(scan, "varies with energy", costs=costs, unit="line")
    scan.fly = Fly(scan.bl.stage.x, scan.bl.file_det)
    result = scan.run(costs=costs, unit="line")
    assert_same(result, simulated(TINY, costs=costs, unit="line"))
    flights = [
        msg.args[0] for msg in scan.messages if msg.command == "prepare" and msg.obj is scan.bl.stage.x
    ]
    expected = [4 * dwells[row["cur_energy_index"]] for row in scan.stream("cur_values")]
    np.testing.assert_allclose([info.time_for_move for info in flights], expected)
    assert result.fraction == pytest.approx(sum(expected) / (24 * dwells.sum()))


def test_max_time_is_kept_by_the_clock_with_slow_devices_and_a_pause(monkeypatch):
    """Each exposure takes twice what the costs say. The clock is the beamline's, so nothing waits."""
    sample, costs = phantom((40, 16, 16), species=8, counts=1e10), {"dwell": 0.05, "energy_move": 0.5}
    options = {"costs": costs, "unit": "line", "threshold": 1e-4, "max_time": 300}
    scan, away = Scan("array", sample=sample, clock=(0.1, 1.0)), []
    clock = SimpleNamespace(monotonic=lambda: scan.bl.seconds + sum(away))
    monkeypatch.setattr("bluesky_cur._plan._interruptions.time", clock)
    scan.run_until_pause(lambda msg: scan.bl.exposure_count > 300, **options)
    away.append(1000)
    result = scan.RE.resume().plan_result
    assert result.stop_reason == "max_time"
    assert 200 < scan.bl.seconds <= 300
    assert np.linalg.norm(result.cube - sample.cube) <= result.upper * np.linalg.norm(sample.cube)
    assert simulate(sample.cube, sample.energies, **SETTINGS | options).fraction > 1.3 * result.fraction


def test_max_time_needs_no_costs(monkeypatch):
    sample = phantom((40, 16, 16), species=8, counts=1e10)
    scan = Scan("array", sample=sample, clock=(0.1, 1.0))
    clock = SimpleNamespace(monotonic=lambda: scan.bl.seconds)
    monkeypatch.setattr("bluesky_cur._plan._interruptions.time", clock)
    result = scan.run(unit="line", threshold=None, max_time=300)
    assert result.stop_reason == "max_time"
    assert 200 < scan.bl.seconds <= 300
    assert np.linalg.norm(result.cube - sample.cube) <= result.upper * np.linalg.norm(sample.cube)


def test_seconds_is_the_time_that_passed_and_adds_up():
    scan, began = Scan("array", sample=TINY), time.time()
    first = scan.run(unit="line")
    start, stop = scan.document("start"), scan.document("stop")
    assert scan.documents[-2][1]["time"] - start["time"] <= first.seconds <= stop["time"] - start["time"]
    assert first.seconds < scan.run(unit="line", resume_from=first).seconds < time.time() - began
