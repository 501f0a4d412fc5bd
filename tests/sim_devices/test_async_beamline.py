from urllib.parse import unquote, urlparse

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import h5py
import numpy as np
import pytest
from bluesky.utils import FailedStatus
from ophyd_async.core import DetectorTrigger, FlyMotorInfo, TriggerInfo

from sim_devices import AsyncSimBeamline
from tests.sim_devices.helpers import CUBE, ENERGIES, X, Y, column, raster


def streamed(documents, key):
    """The values of one data key that stream datums point to."""
    resources = {doc["uid"]: doc for name, doc in documents if name == "stream_resource"}
    values = []
    for datum in (doc for name, doc in documents if name == "stream_datum"):
        resource = resources[datum["stream_resource"]]
        if resource["data_key"] == key:
            with h5py.File(unquote(urlparse(resource["uri"]).path), "r", swmr=True) as file:
                span = slice(datum["indices"]["start"], datum["indices"]["stop"])
                values += list(file[resource["parameters"]["dataset"]][span])
    return values


def prepare_line(bl, first, last, trigger=DetectorTrigger.INTERNAL, seconds=0.01):
    half = np.sign(last - first) * (X[1] - X[0]) / 2
    sweep = FlyMotorInfo(start_position=X[first] - half, end_position=X[last] + half, time_for_move=seconds)
    frames = TriggerInfo(number_of_events=abs(last - first) + 1, trigger=trigger)
    yield from bps.prepare(bl.stage.x, sweep, wait=True)
    yield from bps.prepare(bl.file_det, frames, wait=True)
    yield from bps.declare_stream(bl.file_det, name="fly", collect=True)


def in_a_run(bl, plan):
    return bpp.stage_wrapper(bpp.run_wrapper(plan), [bl.stage, bl.file_det])


def test_a_stepped_raster_gives_the_cube_in_events_and_in_the_file(run, tmp_path):
    bl = AsyncSimBeamline(CUBE, ENERGIES, y=Y, x=X, flicker=0.1, directory=tmp_path / "a b")
    documents = run(raster(bl, [bl.det, bl.monitor, bl.mca, bl.file_det]))
    det, monitor = column(documents, "det"), column(documents, "monitor")
    assert np.allclose(det / monitor, CUBE.ravel())
    assert streamed(documents, "file_det") == list(det)
    assert streamed(documents, "file_det_monitor") == list(monitor)
    assert np.array_equal(column(documents, "stage_x")[:4], X)
    assert np.all(bl.exposures == 1)


@pytest.mark.parametrize("dwell", [0, 0.001])
@pytest.mark.parametrize(
    ("trigger", "motor_first"),
    [*((trigger, False) for trigger in DetectorTrigger), (DetectorTrigger.INTERNAL, True)],
)
def test_lines_are_flown_and_points_stepped_in_one_run(run, tmp_path, trigger, motor_first, dwell):
    bl = AsyncSimBeamline(CUBE, ENERGIES, y=Y, x=X, dwell=dwell, directory=tmp_path)
    flyers = [bl.stage.x, bl.file_det][:: 1 if motor_first else -1]
    seen = []

    def plan():
        for row, first, last in [(0, 0, 3), (1, 2, 1)]:
            yield from bps.mv(bl.mono.energy, ENERGIES[1], bl.stage.y, Y[row])
            yield from prepare_line(bl, first, last, trigger)
            for flyer in flyers:
                yield from bps.kickoff(flyer, wait=True)
            yield from bps.complete_all(*flyers, wait=True)
            yield from bps.collect(bl.file_det, name="fly")
            assert streamed(seen, "file_det")[-1] == CUBE[1, row, last]
        yield from bps.prepare(bl.file_det, TriggerInfo(), wait=True)
        yield from bps.mv(bl.stage.x, X[3])
        yield from bps.trigger(bl.file_det, wait=True)

    run(bpp.subs_wrapper(in_a_run(bl, plan()), lambda *document: seen.append(document)))
    assert streamed(seen, "file_det") == [*CUBE[1, 0], CUBE[1, 1, 2], CUBE[1, 1, 1]]
    assert bl.exposures[1].tolist() == [[1, 1, 1, 1], [0, 1, 1, 1], [0, 0, 0, 0]]


def test_a_halted_flight_leaves_a_free_running_detector_on_one_spot(run, tmp_path):
    bl = AsyncSimBeamline(CUBE, ENERGIES, y=Y, x=X, dwell=1, directory=tmp_path)

    def plan():
        yield from prepare_line(bl, 0, 3, seconds=3600)
        yield from bps.kickoff_all(bl.file_det, bl.stage.x, wait=True)
        yield from bps.sleep(0.02)
        yield from bps.stop(bl.stage.x)
        yield from bps.complete(bl.file_det, wait=True)
        yield from bps.collect(bl.file_det, name="fly")

    assert streamed(run(in_a_run(bl, plan())), "file_det") == [CUBE[0, 0, 0]] * 4


def test_shutter_limits_and_a_failing_move(run):
    bl = AsyncSimBeamline(CUBE, ENERGIES, failing_move=2, energy_move_time=0.01)
    run(bps.mv(bl.shutter, "Close"))
    run(bps.mv(bl.mono.energy, ENERGIES[1]))
    assert column(run(bpp.run_wrapper(bps.trigger_and_read([bl.det]))), "det") == [0]
    assert (bl.shutter_log, bl.energy_moves_in_beam, bl.exposures[1, 0, 0]) == (["Close"], 0, 1)
    for position, cause in ((1e6, "limits"), (1, "stalled")):
        with pytest.raises(FailedStatus, match=cause):
            run(bps.mv(bl.stage.x, position))
    with pytest.raises(ValueError, match="directory"):
        _ = bl.file_det
