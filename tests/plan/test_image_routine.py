"""The beamline's own map routine takes the images."""

import json
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky import plan_stubs as bps
from bluesky.preprocessors import relative_set_wrapper
from bluesky.suspenders import SuspendFloor
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal

from bluesky_cur import CatalogWriter, Fly, load_result, open_catalog
from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.plan.counting import CLEAN, COUNTING, FREE, assert_sound
from tests.plan.routines import FIELD, Mapped
from tests.plan.scans import ROOMY, assert_read, assert_same, assert_unharmed, simulated
from tests.plan.test_commission import commission, pattern

#: Two images, and few spectra.
SHORT = ROOMY | {"images": FIELD.energies[[0, -1]], "threshold": None}
SPACIOUS = {"max_dose": 5}


def test_it_takes_whole_images_and_the_run_opens_without_its_runs():
    scan = Mapped()
    result = scan.run(**SPACIOUS, shutter=scan.bl.shutter)
    assert_same(result, simulated(FIELD, **SPACIOUS))
    np.testing.assert_allclose(result.dose, scan.bl.exposures.mean(axis=0))
    whole = [area.energy for area in scan.areas if (area.y.size, area.x.size) == FIELD.cube.shape[1:]]
    assert whole == result.imaged.tolist() and {area.dwell for area in scan.areas} == {None}
    assert scan.logged_runs() == scan.inner_runs() and len(scan.inner_runs()) == len(scan.areas)
    assert {row["cur_role"] for row in scan.stream("cur_points")} >= {"probe", "repeat"}
    assert_same(replay(scan.own_documents()), result, exact=True)
    assert scan.bl.energy_moves_in_beam == 0 and scan.bl.det._staged.value == "no"


def test_spectra_by_lines_are_areas_of_one_line_and_need_no_detector():
    scan = Mapped()
    scan.args[0] = []
    result = scan.run(**ROOMY, signal="roi", fly=Fly(image=scan.routine, keys={"roi": "det"}))
    assert_same(result, simulated(FIELD, **ROOMY))
    assert {area.y.size for area in scan.areas} == {1, FIELD.cube.shape[1]} and not scan.stream("cur_points")


def test_nothing_outside_a_mask_is_exposed():
    scan, mask = Mapped(), np.zeros(FIELD.cube.shape[1:], bool)
    mask[:3, :3] = mask[2:, 4:] = mask[5, 3] = True
    result = scan.run(**SPACIOUS, mask=mask)
    assert_same(result, simulated(FIELD, **SPACIOUS, mask=mask))
    assert not scan.bl.exposures[:, ~mask].any() and (3, 3) in {(a.y.size, a.x.size) for a in scan.areas}


def test_max_dose_holds_though_an_image_must_be_cut_up_for_it():
    scan = Mapped()
    result = scan.run(max_dose=1)
    assert result.stop_reason == "threshold" and scan.bl.exposures.mean(axis=0).max() <= 1
    assert any(area.x.size < FIELD.cube.shape[2] for area in scan.areas)


def test_positions_are_absolute_and_carry_the_offsets():
    shift = np.outer(np.linspace(0, 1, len(FIELD.energies)), [0.5, -0.25])
    scan = Mapped(shift=shift)
    scan.args[8:10] = -2, 3
    scan.RE(bps.mv(scan.bl.stage.x, 2))
    plan = relative_set_wrapper(scan.plan(**ROOMY, offsets=shift), [scan.bl.stage.x])
    assert_read(scan.RE(plan).plan_result, FIELD.cube, rtol=1e-6)


def test_a_free_dwell_is_passed_on():
    scan = Mapped(sample=CLEAN, **COUNTING)
    result = scan.run(**FREE, count_time=scan.bl.count_time)
    assert_sound(scan, result, scan.bl.dose, documents=scan.own_documents())
    assert len({area.dwell for area in scan.areas}) > 1


def test_a_routine_that_ignores_the_dwell_is_refused_before_an_image():
    scan = Mapped(sample=CLEAN, **COUNTING)
    scan.args[0] = []
    with pytest.raises(ValueError, match=r"count for area\.dwell"):
        fly = Fly(image=lambda area: scan.routine(area._replace(dwell=None)))
        scan.run(**FREE | {"max_dose": 2}, unit="line", signal="det", fly=fly)
    assert {area.y.size for area in scan.areas} == {1}


def test_a_moving_sample_is_followed():
    sample = phantom((12, 20, 20), species=2, seed=3)
    scan = Mapped(sample=sample, runout=(0, 2.5), margin=3, quick=True)
    result = scan.run(drift="follow", unit="line", threshold=0.1, max_dose=5)
    assert result.stop_reason == "threshold" and np.ptp([area.x[0] for area in scan.areas]) > 1


def test_bad_readings_are_taken_again_by_the_line():
    scan = Mapped(nan_rate=0.03)
    result = scan.run(**ROOMY)
    assert result.retakes
    assert_unharmed(result, simulated(FIELD, **ROOMY), FIELD)


def test_a_lost_beam_that_only_the_monitor_sees_is_taken_again():
    scan = Mapped(dips=[(14, 9, 0.0)])
    scan.args[0].append(scan.bl.monitor)
    result = scan.run(**ROOMY, signal={"key": "det", "monitor": "monitor"})
    assert_unharmed(result, simulated(FIELD, **ROOMY), FIELD)


@pytest.mark.parametrize(
    "command", ["open_run", "stage", "set", "trigger", "create", "read", "unstage", "close_run"]
)
def test_a_pause_anywhere_in_it_spoils_nothing(command):
    scan = Mapped()

    def due(msg):
        return (
            msg.command == command and scan.areas and (command == "open_run" or scan.bl.exposure_count > 14)
        )

    scan.run_until_pause(due, **SHORT, shutter=scan.bl.shutter)
    assert scan.bl.shutter.get() == "Close"
    scan.bl.mono.energy.set(FIELD.energies[2])
    result = scan.RE.resume().plan_result
    assert_unharmed(result, simulated(FIELD, **SHORT), FIELD)
    scan.assert_counted(result)
    assert len(scan.inner_runs()) == sum(name == "stop" for name, _ in scan.documents) - 1
    assert scan.logged_runs() == scan.inner_runs()
    assert_same(replay(scan.own_documents()), result, exact=True)


def test_only_the_lines_that_were_reached_count_in_the_dose():
    scan = Mapped()
    scan.run_until_pause(lambda msg: scan.bl.exposure_count == 14, **SHORT)
    result = scan.RE.resume().plan_result
    excess = result.dose * len(FIELD.energies) - scan.bl.exposures.sum(axis=0)
    assert np.flatnonzero(np.abs(excess).max(axis=1) > 1e-9).tolist() == [2]


def test_a_deferred_pause_waits_for_the_image_and_wastes_nothing():
    scan = Mapped()

    def defer(msg):
        if msg.command == "trigger" and scan.bl.exposure_count == 14:
            scan.RE.loop.create_task(scan.RE._request_pause_coro(defer=True))

    scan.on_message = defer
    with pytest.raises(RunEngineInterrupted):
        scan.run(**SHORT)
    assert scan.bl.exposure_count == FIELD.cube[0].size
    result = scan.RE.resume().plan_result
    np.testing.assert_allclose(result.dose, scan.bl.exposures.mean(axis=0))


def test_a_beam_dump_with_a_suspender_changes_nothing():
    scan = Mapped(dumps=[15], dump_time=0.3, dwell=0.0002)
    scan.RE.install_suspender(SuspendFloor(scan.bl.ring_current, 100))
    result = scan.run(**SHORT, shutter=scan.bl.shutter)
    assert scan.objects("_start_suspender")
    assert_unharmed(result, simulated(FIELD, **SHORT), FIELD)


@pytest.mark.slow
def test_pauses_at_random_change_nothing():
    scan, rng, pauses = Mapped(), np.random.default_rng(3), 0
    scan.on_message = lambda msg: rng.random() < 0.006 and scan.pause(int(rng.integers(6)))
    with suppress(RunEngineInterrupted):
        scan.run(unit="line", max_dose=50, max_fraction=1, shutter=scan.bl.shutter)
    while scan.RE.state == "paused":
        pauses += 1
        with suppress(RunEngineInterrupted):
            scan.RE.resume()
    assert pauses > 15
    assert_read(scan.callback.result, FIELD.cube)
    scan.assert_counted(scan.callback.result)


def test_an_abort_in_it_closes_both_runs_and_counts_the_area():
    scan = Mapped()
    scan.run_until_pause(lambda msg: scan.bl.exposure_count == 14, **ROOMY, shutter=scan.bl.shutter)
    scan.RE.abort()
    assert [doc["exit_status"] for name, doc in scan.documents if name == "stop"] == ["abort", "abort"]
    scan.assert_counted(replay(scan.own_documents()))
    assert scan.bl.shutter.get() == "Close" and scan.bl.det._staged.value == "no"


def test_paused_resumed_killed_and_carried_on(tmp_path):
    killed = subprocess.run([sys.executable, "-m", "tests.plan.routines", tmp_path], timeout=200)
    assert killed.returncode == -signal.SIGKILL
    before = np.load(tmp_path / "exposures.npy")
    scan = Mapped()
    scan.RE.subscribe(writer := CatalogWriter(tmp_path / "runs"))
    runs = dict(open_catalog(tmp_path / "runs").items())
    (uid,) = (uid for uid, run in runs.items() if "cur" in run.start)
    log = runs[uid]["cur_log"].read()
    listed = [
        json.loads(text)["uid"]
        for kind, text in zip(log["cur_kind"].values, log["cur_detail"].values, strict=True)
        if kind == "run"
    ]
    assert set(listed) == runs.keys() - {uid}
    parent = load_result(runs[uid])
    assert parent.stop_reason == "interrupted" and parent.imaged.size == 1 and parent.sweeps
    assert (parent.dose >= before.mean(axis=0) - 1e-9).all()

    result = scan.run(**SPACIOUS, resume_from=parent)
    assert result.stop_reason == "threshold" and result.measured[parent.measured].all()
    assert_read(result, FIELD.cube)
    np.testing.assert_allclose(result.dose, parent.dose + scan.bl.exposures.mean(axis=0))
    assert parent.imaged[0] not in [area.energy for area in scan.areas]
    writer.close()


def test_each_run_gets_the_baseline():
    scan = Mapped(quick=True)
    scan.RE.preprocessors.append(SupplementalData(baseline=[Signal(name="ring", value=400.0)]))
    assert_same(scan.run(**ROOMY), simulated(FIELD, **ROOMY))
    assert len(scan.stream("baseline")) == 2 * (len(scan.areas) + 1)


def test_a_routine_that_works_the_shutter_itself_leaves_the_spectra_their_beam():
    scan = Mapped(quick=True)

    def with_shutter(area):
        yield from bps.mv(scan.bl.shutter, "Open")
        images = yield from scan.routine(area)
        yield from bps.mv(scan.bl.shutter, "Close")
        return images

    result = scan.run(**SPACIOUS, shutter=scan.bl.shutter, fly=Fly(image=with_shutter))
    assert_same(result, simulated(FIELD, **SPACIOUS))
    assert not result.retakes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda images: None, "must return a dict.*'det'.*NoneType"),
        (lambda images: {"roi": images["det"]}, r"gave \['roi'\].*keys="),
        (lambda images: {"det": images["det"].T}, r"shape \(6, 7\).*7 lines of 6"),
    ],
)
def test_what_it_returns_is_checked(change, message):
    scan = Mapped(quick=True)

    def changed(area):
        return change((yield from scan.routine(area)))

    with pytest.raises(ValueError, match=message):
        scan.run(fly=Fly(image=changed), shutter=scan.bl.shutter)
    assert len(scan.areas) == 1 and scan.bl.shutter.get() == "Close"
    scan.assert_counted(scan.callback.result)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"line": print}, "no flyers, line"), ({"overscan": 2}, "no encoder or overscan")],
)
def test_options_of_flyers_are_refused_beside_it(options, message):
    with pytest.raises(ValueError, match=message):
        Fly(image=print, **options)


def test_it_can_be_commissioned():
    scan = Mapped(sample=pattern(), quick=True)
    assert commission(scan, scan.fly).passed
