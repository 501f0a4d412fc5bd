from types import SimpleNamespace

import numpy as np
import pandas
import pytest
from bluesky import RunEngine
from bluesky.utils import FailedStatus
from bluesky_tiled_plugins import TiledWriter
from databroker import Broker
from databroker.queries import Key, TimeRange

from bluesky_cur import (
    CatalogWriter,
    CURCallback,
    Fly,
    adaptive_cur_scan,
    error_history,
    load_result,
    open_catalog,
    run_table,
)
from bluesky_cur.core._analysis import Analysis
from sim_devices import AsyncSimBeamline, SimBeamline
from tests.catalog.frozen import assert_targets, target_documents
from tests.catalog.helpers import feed, run_documents
from tests.catalog.scans import SAMPLE, THRESHOLD, assert_same, beamline, flown, scan
from tests.plan.test_drift import MOVES
from tests.plan.test_drift import SAMPLE as MOVING

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FIGURES = ["fraction", "estimate", "lower", "upper", "noise_floor"]


@pytest.fixture(scope="module")
def stepped(folder, server):
    """One stepped scan with bad readings, stored by this package and by a facility's own writer."""
    catalogs = {"embedded": open_catalog(folder), "facility": open_catalog(server.url, api_key=server.key)}
    writers = CatalogWriter(folder), TiledWriter(catalogs["facility"])
    bl = beamline(nan_rate=0.01, dead_pixels=[(1, 1)])
    result = scan(bl, *writers, md={"sample": "stepped"})
    assert result.retakes and result.excluded.any() and result.fraction < 0.9
    return SimpleNamespace(result=result, catalogs=catalogs)


@pytest.mark.parametrize("where", ["embedded", "facility"])
def test_the_certified_cube_is_loaded_without_the_policy(stepped, where, monkeypatch):
    catalog, result = stepped.catalogs[where], stepped.result
    monkeypatch.delattr(Analysis, "__init__")
    assert_same(load_result(catalog[result.uid]), result)
    assert_same(load_result(Broker(catalog)[result.uid]), result)


@pytest.mark.parametrize("mode", ["flown", "stepped"])
def test_a_whole_experiment_is_loaded_from_a_facilitys_tables(server, mode):
    """Two signals and a target: flown on a moving sample, and stepped, where loading derives the values."""
    sample, conditions = (MOVING, MOVES) if mode == "flown" else (SAMPLE, {})
    catalog = open_catalog(server.url, api_key=server.key)
    cubes = {"Fe": sample.cube, "Ca": np.broadcast_to(sample.cube[-1], sample.cube.shape)}
    bl = SimBeamline(cubes, sample.energies, **conditions)
    options = {"signal": list(cubes), "targets": "edge", "threshold": THRESHOLD, "seed": 0, "max_fraction": 1}
    if mode == "flown":
        options |= {"fly": bl.flyer("array", fields=list(cubes)), "unit": "line", "drift": "follow"}
    plan = adaptive_cur_scan([bl.xrf], *bl.scan_args[1:], **options)
    result = RunEngine(call_returns_result=True, context_managers=[])(plan, TiledWriter(catalog)).plan_result
    loaded = load_result(catalog[result.uid])
    assert loaded.registered == (mode == "flown")
    for name in cubes:
        assert_same(loaded.signals[name], result.signals[name])
    np.testing.assert_array_equal(loaded.map().upper, result.map().upper)
    assert error_history(catalog[result.uid])["edge_upper"].iloc[-1] == result.map().bound


def test_a_journal_alone_gives_the_result(stepped, folder):
    assert_same(load_result(folder / "journals" / f"{stepped.result.uid}.jsonl"), stepped.result)
    with pytest.raises(FileNotFoundError, match="not a journal file"):
        load_result(stepped.result.uid)


@pytest.mark.parametrize("where", ["embedded", "facility"])
def test_estimates_are_read_without_the_measurements(stepped, where, monkeypatch):
    catalog, result = stepped.catalogs[where], stepped.result
    run, requested = catalog[result.uid], []
    monkeypatch.setitem(catalog.context.http_client.event_hooks, "request", [requested.append])
    history = error_history(run)
    assert requested and not [request for request in requested if "primary" in str(request.url)]
    np.testing.assert_equal(history.drop(columns="time").to_dict("records"), result.history)
    assert history["time"].is_monotonic_increasing

    (row,) = run_table(catalog.search(Key("sample") == "stepped")).to_dict("records")
    assert (row["uid"], row["threshold"], row["unit"]) == (result.uid, THRESHOLD, "pixel")
    assert row["stop_reason"] == result.stop_reason
    np.testing.assert_array_equal(
        [row[name] for name in FIGURES], [getattr(result, name) for name in FIGURES]
    )
    np.testing.assert_array_equal(
        Broker(catalog)[result.uid].table("blind_error")["estimate"], history["estimate"]
    )


def test_runs_are_found_by_their_settings_and_outcome(stepped):
    catalog, result = stepped.catalogs["embedded"], stepped.result
    began = catalog[result.uid].start["time"]
    for hit, miss in [
        (Key("plan_name") == "adaptive_cur_scan", Key("plan_name") == "count"),
        (Key("start.cur.threshold") == THRESHOLD, Key("start.cur.threshold") < THRESHOLD),
        (Key("stop.reason") == result.stop_reason, Key("stop.reason") == "inconsistent"),
        (Key("stop.cur.estimate") <= result.estimate, Key("stop.cur.estimate") < result.estimate),
        (TimeRange(since=began - 1), TimeRange(until=began - 1)),
    ]:
        assert result.uid in list(catalog.search(hit))
        assert result.uid not in list(catalog.search(miss))


def test_a_table_of_finished_runs_reads_no_stream(stepped, folder, monkeypatch):
    catalog, requested = open_catalog(folder), []
    other = feed(CatalogWriter(folder), run_documents({"level": [1.0]}, metadata={"cur": "a current"}))
    monkeypatch.setitem(catalog.context.http_client.event_hooks, "request", [requested.append])
    uids = run_table(catalog)["uid"].tolist()
    assert len(requested) == 1
    assert stepped.result.uid in uids and other not in uids
    assert run_table(Broker(catalog))["uid"].tolist() == uids
    with pytest.raises(TypeError, match="open_catalog"):
        run_table(str(folder))


def test_a_table_shows_lineage_sample_and_duration_and_a_history_takes_a_search(folder):
    bl, writer = beamline(), CatalogWriter(folder)
    first = scan(bl, writer, **flown(bl), md={"sample": {"name": "marcasite"}, "visit": "lineage"})
    second = scan(bl, writer, **flown(bl), resume_from=first, md={"sample": "pyrite", "visit": "lineage"})
    found = open_catalog(folder).search(Key("visit") == "lineage")
    table = run_table(found)
    assert table["sample"].tolist() == ["marcasite", "pyrite"]
    assert pandas.isna(table["parent"][0]) and table["parent"][1] == first.uid
    assert table["duration"].tolist() == [run.stop["time"] - run.start["time"] for run in found.values()]

    history = error_history(found)
    assert history["uid"].tolist() == [each.uid for each in (first, second) for _ in each.history]
    later = history[history["uid"] == second.uid].drop(columns=["uid", "scan_id"]).reset_index(drop=True)
    pandas.testing.assert_frame_equal(later, error_history(found[second.uid]))
    assert error_history(found.search(Key("sample") == "none")).columns[0] == "uid"


def test_a_history_passes_on_further_columns_and_each_targets_figures(folder):
    assert_targets(open_catalog(folder)[feed(CatalogWriter(folder), target_documents())])


def test_a_failed_run_keeps_its_data_and_says_that_it_failed(folder):
    bl = beamline(failing_move=5)
    with pytest.raises(FailedStatus):
        scan(bl, CatalogWriter(folder))
    run = open_catalog(folder)[-1]
    result = load_result(run)
    assert result.stop_reason == run_table(run)["stop_reason"].item() == "failed"
    assert result.measured.any()
    np.testing.assert_array_equal(result.measured, bl.exposures > 0)
    assert error_history(run).empty and "upper" in error_history(run)


def assert_frames_and_result(run, stream, key, bl, result, files):
    frames = run.base[stream, key].read().ravel()
    assert frames.size == bl.exposures.sum()
    assert set(frames) == set(SAMPLE.cube[result.measured])
    for file in files.iterdir():
        file.unlink()
    assert_same(load_result(run), result)


def test_a_fly_scan_with_a_streaming_detector_is_stored_and_loaded(folder, server, tmp_path):
    bl = AsyncSimBeamline(SAMPLE.cube, SAMPLE.energies, directory=tmp_path)
    devices = SimpleNamespace(scan_args=([bl.file_det], *bl.scan_args[1:]))
    facility = open_catalog(server.url, api_key=server.key)
    fly = Fly(bl.file_det, bl.stage.x, dwell=0.001)
    result = scan(devices, CatalogWriter(folder), TiledWriter(facility), unit="line", fly=fly)
    assert result.stop_reason == "threshold"
    assert_frames_and_result(open_catalog(folder)[result.uid], "primary", "file_det", bl, result, tmp_path)
    assert_same(load_result(facility[result.uid]), result)


def test_a_fly_scan_with_a_file_for_each_line_is_stored_and_loaded(folder, tmp_path):
    bl = beamline(failing_move=20)  # Tiled is slow to read many files, so the scan is cut short.
    callback = CURCallback()
    with pytest.raises(FailedStatus):
        scan(
            bl,
            CatalogWriter(folder),
            unit="line",
            fly=bl.flyer("file", directory=tmp_path),
            callback=callback,
        )
    assert len(list(tmp_path.iterdir())) > 3
    assert_frames_and_result(open_catalog(folder)[-1], "fly", "det", bl, callback.result, tmp_path)
