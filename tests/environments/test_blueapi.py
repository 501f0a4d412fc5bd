"""The plan as a task of blueapi's worker, beside the Tiled that blueapi pins: `.ci/environment blueapi`."""

import asyncio
import json
import queue

import numpy as np
import pytest
from blueapi.config import ApplicationConfig
from blueapi.core import BlueskyContext
from blueapi.worker import Task, TaskWorker
from dodal.devices.hutch_shutter import HutchShutter
from ophyd_async.core import callback_on_mock_put, set_mock_value

from bluesky_cur import CatalogWriter, load_result, open_catalog
from tests.catalog.scans import SAMPLE, THRESHOLD, assert_good, beamline
from tests.catalog.scans import scan as scanned
from tests.environments import blueapi_beamline

_, NY, NX = SAMPLE.cube.shape
PARAMETERS = {
    "detectors": ["det"],
    "energy_motor": "mono.energy",
    "energies": SAMPLE.energies.tolist(),
    **{"y_motor": "stage.y", "y_start": 0, "y_stop": NY - 1, "y_num": NY},
    **{"x_motor": "stage.x", "x_start": 0, "x_stop": NX - 1, "x_num": NX},
    **{"threshold": THRESHOLD, "max_fraction": 1.0, "seed": 0},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("blueapi") / "runs"


@pytest.fixture(scope="module")
def context(folder):
    sources = [
        {"kind": kind, "module": blueapi_beamline.__name__} for kind in ("deviceManager", "planFunctions")
    ]
    context = BlueskyContext(ApplicationConfig.model_validate({"env": {"sources": sources}}))
    context.run_engine.subscribe(CatalogWriter(folder))
    return context


@pytest.fixture(scope="module")
def worker(context):
    worker = TaskWorker(context)
    worker.start()
    yield worker
    worker.stop()


def task(**options):
    return Task(name="adaptive_cur_scan", params=json.loads(json.dumps(PARAMETERS | options)))


@pytest.fixture
def scan(worker, folder):
    def run(**options):
        events = queue.Queue()
        token = worker.worker_events.subscribe(lambda event, _: events.put(event))
        worker.begin_task(worker.submit_task(task(**options)))
        while not (event := events.get(timeout=200)).is_complete():
            pass
        worker.worker_events.unsubscribe(token)
        assert not event.is_error(), event.errors
        return open_catalog(folder)[-1]

    return run


def test_a_stepped_scan_with_a_shutter_and_a_hook_by_name(scan):
    run = scan(shutter="shutter", per_energy="settle", md={"sample": "stepped"})
    assert_good(load_result(run))
    assert (run.start["sample"], run.start["cur"]["shutter"]) == ("stepped", "shutter")
    assert set(blueapi_beamline.settled) == {visit["energy"] for visit in load_result(run).visits}


def test_a_flown_scan_is_carried_on_from_the_catalog(scan, folder):
    fly = {"flyers": ["file_det", "stage.x"], "dwell": 0.01}
    options = {"detectors": ["file_det"], "unit": "line", "fly": fly, "shutter": "shutter"}
    first = scan(**options)
    assert_good(load_result(first))
    assert first.start["cur"]["fly"]["dwell"] == 0.01
    second = scan(**options, threshold=0.02, resume_from={"catalog": str(folder), "uid": first.start["uid"]})
    assert second.start["cur"]["parent"] == first.start["uid"]
    assert load_result(second).upper <= 0.02


@pytest.mark.parametrize("count_time", ["preset", ["preset"]])
def test_count_time_goes_by_name(scan, count_time):
    run = scan(dwell={"full": 0.01, "min": 0.01, "max": 0.01}, count_time=count_time, shutter="shutter")
    assert run.start["cur"]["count_time"] == ["preset"]
    assert load_result(run).error_against == "noiseless sample"


def test_a_flown_scan_chooses_its_dwell_within_a_dose_in_gray(scan):
    options = {"detectors": ["file_det"], "unit": "line", "fly": {"flyers": ["file_det", "stage.x"]}}
    limits = {"dwell": {"full": 0.01, "min": 1e-3, "max": 0.1}, "dose_rate": 1e6, "max_dose": "60 kGy"}
    result = load_result(scan(**options, **limits, shutter="shutter", fast_shutter=True))
    assert result.stop_reason == "threshold" and result.peak_dose * result.gray <= 6e4
    assert np.linalg.norm(result.cube - SAMPLE.cube) < THRESHOLD * np.linalg.norm(SAMPLE.cube)


def test_clients_get_a_schema_and_a_mistake_is_refused_on_submission(context, worker):
    schema = context.plans["adaptive_cur_scan"].model.model_json_schema()
    assert schema["properties"]["unit"]["enum"] == ["pixel", "line"]
    for wrong in {"unit": "row"}, {"x_motor": "stage.z"}, {"treshold": 0.1}:
        with pytest.raises(ValueError, match=next(iter(wrong))):
            worker.submit_task(task(**wrong))


def test_dodals_hutch_shutter_is_closed():
    bl, hutch = beamline(), HutchShutter("BL:", name="hutch")
    asyncio.run(hutch.connect(mock=True))

    def obey(demand):
        if demand != "Reset":
            set_mock_value(hutch.status, "Open" if demand == "Open" else "Closed")
            bl.shutter.put("Open" if demand == "Open" else "Close")

    callback_on_mock_put(hutch.control, obey)
    assert_good(scanned(bl, shutter=hutch))
    assert bl.shutter_log[-2:] == ["Open", "Close"] and not bl.energy_moves_in_beam
