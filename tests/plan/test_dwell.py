"""A scan that chooses its dwell, on stepped devices."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.preprocessors import relative_set_wrapper
from bluesky.simulators import summarize_plan
from bluesky.utils import FailedStatus
from ophyd import Component, Signal, SoftPositioner
from ophyd.mca import SoftDXPTrigger

from bluesky_cur import load_result, rel_adaptive_cur_scan, simulate
from bluesky_cur._callback import replay
from bluesky_cur._catalog._journal import JournalWriter
from sim_devices import PhotonSource, phantom
from sim_devices._ophyd_devices import Control
from tests.plan.counting import BEFORE, DWELL, FREE, PHOTONS, SAMPLE, Counting, assert_sound, counted
from tests.plan.scans import assert_same, rebuilt


class Listening:
    shape = SAMPLE.clean.shape

    def __init__(self):
        self.taken = []

    def read(self, energy_index, y, x, dwell=None):
        self.taken += [(energy_index, *place, dwell) for place in zip(y, x, strict=True)]
        return SAMPLE.clean[energy_index, y.astype(int), x.astype(int)]


def places(rows):
    return [
        tuple(row[f"cur_{key}"] for key in ("energy_index", "y_index", "x_index", "dwell"))
        for row in rows
        if row["cur_role"] != "trial"
    ]


@pytest.fixture(scope="module")
def whole():
    return counted()


def test_the_plan_and_simulate_take_the_same_readings_at_the_same_dwells():
    """With no noise: a stepped image reads each point again at once, and `simulate` each line."""
    source, scan = Listening(), Counting(counts=None)
    result, expected = scan.run(), simulate(source, SAMPLE.energies, **FREE)
    np.testing.assert_allclose(sorted(places(scan.stream("primary"))), sorted(source.taken), rtol=1e-9)
    assert_same(result, expected)


def test_each_reading_says_for_how_long_it_counted(whole):
    rows = whole.stream("primary")
    assert [row["cur_dwell"] for row in rows] == whole.dwells
    assert len(set(whole.dwells)) > 1 and "again" in {row["cur_role"] for row in rows}


def test_the_dose_reported_is_the_dose_that_the_sample_counted(whole):
    result = whole.result
    assert_sound(whole, result, whole.bl.dose)
    assert result.fraction == pytest.approx(whole.bl.dose.mean())
    assert np.linalg.norm(result.cube - SAMPLE.clean) < result.upper * np.linalg.norm(SAMPLE.clean)
    assert (
        whole.stream("blind_error")[-1]["peak_dose"] == result.peak_dose == pytest.approx(whole.bl.dose.max())
    )
    assert whole.document("start")["cur"]["error_against"] == result.error_against == "noiseless sample"
    assert whole.bl.count_time.get() == BEFORE
    assert whole.document("start")["cur"]["count_time"] == ["count_time"]


def test_the_manuals_recipe_rebuilds_the_cube_from_the_documents(whole):
    np.testing.assert_allclose(rebuilt(whole), whole.result.cube)


def test_several_signals_in_regions_with_a_prior_are_stored_and_rebuilt():
    shape = (10, 8, 8)
    cubes = {name: phantom(shape, species=2, seed=seed).clean for seed, name in enumerate(["Fe", "Mn"])}
    energies, labels = phantom(shape).energies, np.where(np.tri(8), 1, 2)
    scan = Counting(sample=SimpleNamespace(clean=cubes, energies=energies))
    scan.args[0] = [scan.bl.xrf]
    prior = simulate(cubes["Fe"], energies, threshold=0.05, max_fraction=1, seed=0)
    result = scan.run(signal=list(cubes), mask=labels, prior=prior, drift="ignore", threshold=0.15)
    stored = replay(scan.documents)
    for index, (name, each) in enumerate(result.signals.items()):
        assert_same(stored.signals[name], each, exact=True)
        np.testing.assert_allclose(rebuilt(scan, index), each.cube)


@pytest.mark.parametrize("role", ["image", "probe"])
def test_a_killed_run_loads_as_it_last_stood_and_is_carried_on(whole, role, tmp_path):
    documents = whole.documents
    cut = max(at for at, (_, doc) in enumerate(documents) if doc.get("data", {}).get("cur_role") == role)
    journal = JournalWriter(path := tmp_path / "run.jsonl")
    for name, doc in documents[:cut]:
        journal.append(name, doc)
    journal.close()
    killed, step = load_result(path), documents[cut][1]["data"]["cur_step"]
    assert (killed.stop_reason, killed.error_against) == ("interrupted", "noiseless sample")
    np.testing.assert_equal(killed.history, whole.result.history[:step])
    # The open step's readings are kept, but are not in the fit.
    opened = next(at for at, (_, doc) in enumerate(documents) if doc.get("data", {}).get("cur_step") == step)
    np.testing.assert_array_equal(killed.cube, replay(documents[:opened]).cube)

    scan = Counting()
    result = scan.run(resume_from=path)
    np.testing.assert_allclose(places(scan.stream("primary"))[:1], places([documents[cut][1]["data"]]))
    assert result.stop_reason == "threshold" and result.peak_dose <= FREE["max_dose"]
    np.testing.assert_allclose(result.dose, killed.dose + scan.bl.dose)
    assert_same(replay(scan.documents), result, exact=True)


def test_the_outline_gives_the_limits_and_sets_no_count_time(capsys):
    summarize_plan(Counting().plan())
    printed = capsys.readouterr().out
    assert "60% at any pixel, in dwells of 0.0005 to 0.05 seconds" in printed and "count_time" not in printed


@pytest.mark.parametrize("role", ["image", "probe"])
def test_an_aborted_run_is_carried_on_from_the_very_point(whole, role):
    rows, scan = whole.stream("primary"), Counting()
    count = [index for index, row in enumerate(rows) if row["cur_role"] == role][1]
    scan.run_until_pause(lambda msg: msg.command == "checkpoint" and scan.bl.exposure_count == count)
    scan.RE.abort()
    assert scan.bl.count_time.get() == BEFORE
    parent = replay(scan.documents)
    scan.documents.clear()
    result = scan.run(resume_from=parent)
    # The break has a term in the bound, so later steps may differ.
    rest = [row for row in rows[count:] if row["cur_step"] == rows[count]["cur_step"]]
    np.testing.assert_allclose(places(scan.stream("primary"))[: len(rest)], places(rest))
    assert result.stop_reason == whole.result.stop_reason and not result.retakes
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
    assert (scan.bl.count_time.get(), second.get()) == (BEFORE, 2.0)


def test_the_dwell_is_set_again_after_a_pause_and_after_the_hook():
    scan, seen = Counting(nan_rate=0.05, dead_pixels=[(3, 4)]), []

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
    np.testing.assert_allclose(result.dose, scan.bl.dose)
    # The exposure that the pause fell in may have left no event.
    assert [row["cur_dwell"] for row in rows] in (scan.dwells, scan.dwells[:5] + scan.dwells[6:])


@pytest.mark.parametrize("follows", [True, False])
def test_a_monitor_is_scaled_as_the_user_says(whole, follows):
    scan = Counting()
    scan.args[0].append(scan.bl.monitor if follows else Signal(name="monitor", value=1.0))
    result = scan.run(signal={"key": "det", "monitor": "monitor", "monitor_follows_dwell": follows})
    assert_same(result, whole.result)
    assert not result.retakes


def test_second_readings_from_before_the_beam_came_are_taken_again():
    whole, dwell = Counting(), DWELL | {"min": 0.004}  # With no room for a glance, an image comes first.
    whole.run(dwell=dwell)
    rows = whole.stream("primary")
    dark = [row["cur_role"] for row in rows].index("again") + 1
    scan = Counting(dips=[(0, dark, 0.01)])
    scan.args[0].append(scan.bl.monitor)
    result = scan.run(signal={"key": "det", "monitor": "monitor", "monitor_follows_dwell": True}, dwell=dwell)
    logged = [
        json.loads(row["cur_detail"]) for row in scan.stream("cur_log") if row["cur_kind"] == "withdrawn"
    ]
    assert sum(len(each["again"]) for each in logged) == 1
    retaken = [row for row in scan.stream("primary") if row["cur_retake"] and row["cur_role"] != "discarded"]
    assert set(places(rows[:dark])) <= set(places(retaken))
    assert "again" in {row["cur_role"] for row in retaken}
    assert_same(replay(scan.documents), result, exact=True)


def test_a_signal_in_an_array_is_scaled_too():
    scan = Counting(counts=None)
    scan.args[0] = [scan.bl.mca]
    result = scan.run(signal={"key": "mca", "channels": list(scan.bl.mca.window)})
    first = result._record.ledger.standing("image")[0]
    assert first.dwell != 1
    np.testing.assert_allclose(first.values[0], SAMPLE.clean[first.energy].ravel(), rtol=1e-6)


class Rounding(Control):
    """A preset that takes whole steps within a range, and reports no error."""

    def __init__(self, bl, step, least=0.0, most=np.inf):
        super().__init__(bl.count_time.put, name="preset", value=0.02)
        self.step, self.ends = step, (least, most)

    def put(self, value, **kwargs):
        super().put(float(np.clip(self.step * np.round(value / self.step), *self.ends)), **kwargs)


def test_the_dwell_recorded_is_the_one_read_back_and_the_range_is_what_the_device_takes(caplog):
    scan = Counting()
    result = scan.run(count_time=(preset := Rounding(scan.bl, 3e-4, 6e-4, 0.021)))
    assert_sound(scan, result, scan.bl.dose)
    assert result.settings["dwell"] == pytest.approx(DWELL | {"min": 6e-4, "max": 0.021})
    assert "narrowed to 0.0006 to 0.021" in caplog.text
    assert [row["cur_dwell"] for row in scan.stream("primary")] == scan.dwells
    assert preset.get() == pytest.approx(0.02, abs=3e-4)


@pytest.mark.parametrize(
    ("presets", "message"),
    [([(1e-4, 0.06)], r"preset reads 0\.06"), ([(1e-4, 0.02), (1e-4, 0, 0.01)], "the same time")],
)
def test_devices_that_take_no_dwell_of_the_range_are_refused_before_the_run(presets, message):
    scan = Counting()
    presets = [Rounding(scan.bl, *each) for each in presets]
    with pytest.raises(ValueError, match=message):
        scan.run(count_time=presets)
    assert not scan.documents and not scan.objects("stage")


def test_a_device_that_comes_to_take_another_dwell_stops_the_scan():
    scan = Counting()
    preset = Rounding(scan.bl, 1e-5)
    scan.RE.subscribe(lambda name, doc: setattr(preset, "ends", (0.02, 1)), "start")
    with pytest.raises(RuntimeError, match=r"preset was set to .* but reads 0\.02"):
        scan.run(count_time=preset)
    assert not scan.bl.exposure_count


def test_an_mca_that_heeds_count_time_only_when_staged_gets_each_dwell():
    class Mca(SoftDXPTrigger):
        preset_real_time = Component(Signal, value=BEFORE)
        stop_all, preset_mode = Component(Signal), Component(Signal, value="No preset")

    scan, mca = Counting(), Mca(name="mca")
    mca.preset_real_time.subscribe(lambda value, **_: scan.bl.count_time.put(value))
    result = scan.run(count_time=mca.count_time, max_fraction=0.05)
    np.testing.assert_allclose(result.dose, scan.bl.dose)
    assert mca.preset_real_time.get() == BEFORE


def test_the_relative_scan_sets_the_dwell_too():
    scan = Counting()
    plan = rel_adaptive_cur_scan(
        *scan.args, **FREE | {"max_fraction": 0.05, "fast_shutter": True}, count_time=scan.bl.count_time
    )
    np.testing.assert_allclose(scan.RE(plan).plan_result.dose, scan.bl.dose)
    assert scan.dwells and BEFORE not in scan.dwells


@pytest.mark.parametrize("planned", [True, False])
def test_retakes_count_toward_max_dose(planned):
    """A dead pixel would be tried four times, and the limit pays for two and a half."""
    limit = 2.5 * DWELL["min"] / DWELL["full"] / SAMPLE.energies.size
    if planned:
        result = (source := Counting(dead_pixels=[(1, 1)])).run(max_dose=limit)
        source = source.bl
    else:
        source = PhotonSource(SAMPLE, photons=PHOTONS, dead_pixels=[(1, 1)])
        result = simulate(source, SAMPLE.energies, **FREE | {"max_dose": limit})
    np.testing.assert_allclose(result.dose, source.dose)
    assert result.dose[1, 1] == pytest.approx(0.8 * limit) == source.dose.max()
    assert result.stop_reason == "budget" and "Retakes have used up" in result.warnings[0]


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
        ({"count_time": SoftPositioner(name="slow", init_pos=1, limits=(0.1, 9))}, "slow refuses"),
        ({"signal": {"key": "det", "monitor": "monitor"}}, "monitor_follows_dwell"),
        ({"signal": {"key": "det", "monitor_follows_dwell": True}}, "needs a 'monitor'"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_moves(changes, message):
    scan = Counting()
    assert_refused(scan, message, scan.plan(**changes))


def test_a_motor_and_relative_sets_are_refused():
    scan = Counting()
    assert_refused(scan, "one of the motors", scan.plan(count_time=scan.bl.stage.x))
    assert_refused(scan, "would add to count_time", relative_set_wrapper(scan.plan(), [scan.bl.count_time]))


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
