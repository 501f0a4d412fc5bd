import json
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from databroker.queries import Key

from bluesky_cur import CatalogWriter, error_history, load_result, open_catalog, run_table
from bluesky_cur._catalog import documents
from tests.catalog.helpers import column, eventually, feed, has_table, run_documents
from tests.catalog.scanning_process import POINTS
from tests.catalog.scans import SAMPLE, THRESHOLD, beamline, flown, scan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def start(command, folder, scratch):
    arguments = [sys.executable, "-m", "tests.catalog.scanning_process", command, folder, scratch]
    root = Path(__file__).parents[2]
    return subprocess.Popen(arguments, cwd=root, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def find(folder, point):
    return open_catalog(folder).search(Key("point") == point).values().first()


@pytest.fixture(scope="module")
def crash(folder, tmp_path_factory):
    """Watch a process scan, write beside it and kill it; then let a new one open the catalog.

    One process serves for all the points, since each takes seconds to import Tiled.
    """
    scratch, late = tmp_path_factory.mktemp("crash"), "between the two error streams"
    with start("scan_until_killed", folder, scratch) as process:
        try:
            assert process.stdout.readline(), process.stderr.read()
            saved = {point: np.load(scratch / f"{point}.npz") for point in POINTS}
            catalog = open_catalog(folder)
            eventually(lambda: len(catalog.search(Key("point") == "busy")))
            eventually(lambda: len(error_history(find(folder, late))) == saved[late]["steps"])
            eventually(lambda: error_history(find(folder, late))["confidence"].count() == 2)
            live = {point: dict(find(folder, point).metadata) for point in POINTS}
            live_table = run_table(catalog.search(Key("point") == late))
            live_result = load_result(find(folder, late))
            beside = feed(CatalogWriter(folder), run_documents({"level": [1.0, 2.0]}))
            eventually(lambda: has_table(catalog, find(folder, "busy").start["uid"], "primary"))
            order = list(catalog)
        finally:
            process.kill()
        printed = process.stdout.read().split()
    with (folder / "journals" / f"{live[late]['start']['uid']}.jsonl").open("a") as journal:
        journal.write('["event",{"torn')
    assert len(list(folder.glob("journals/*.pending"))) == len(POINTS) + 1
    with start("query_and_leave", folder, scratch) as process:
        try:
            _, errors = process.communicate(timeout=200)
        finally:
            process.kill()
    assert (process.returncode, errors) == (0, "")
    assert not list(folder.glob("journals/*.pending"))
    return SimpleNamespace(
        saved=saved,
        live=live,
        table=live_table,
        result=live_result,
        beside=beside,
        order=order,
        found=json.loads((scratch / "found.json").read_text()),
        counted=int(printed[-1]),
    )


def test_live_runs_are_readable_and_not_taken_for_crashed_ones(crash, folder):
    assert not [metadata for metadata in crash.live.values() if "stop" in metadata]
    assert crash.result.stop_reason == crash.table["stop_reason"].item() == "interrupted"
    assert crash.table["fraction"].item() == crash.result.history[1]["fraction"]
    assert column(open_catalog(folder)[crash.beside], "level") == [1, 2]


def test_a_new_process_recovers_and_finds_the_runs_and_exits_with_nothing_closed(crash, folder):
    assert crash.found == {point: saved["steps"] for point, saved in crash.saved.items()}
    assert list(open_catalog(folder))[: len(crash.order)] == crash.order
    assert find(folder, "left open").stop["reason"] == "interrupted"


def test_a_run_killed_at_full_speed_has_each_event_once(crash, folder):
    run = find(folder, "busy")
    numbers = run.base["primary", "internal"].read()["seq_num"].tolist()
    assert numbers == list(range(1, len(numbers) + 1))
    assert len(numbers) - crash.counted in {0, 1}
    assert column(run, "line") == [list(range(20))] * len(numbers)


@cache
def exposures_of_a_whole_scan(fly):
    bl = beamline()
    scan(bl, **(flown(bl) if fly else {}))
    return bl.exposures


@pytest.mark.parametrize("point", POINTS)
def test_a_killed_scan_loses_nothing_and_is_carried_on(crash, folder, point):
    run, before = find(folder, point), crash.saved[point]["exposures"]
    assert (run.stop["exit_status"], run.stop["reason"], run.stop["recovered"]) == (
        "abort",
        "interrupted",
        True,
    )
    assert len(error_history(run)) == crash.saved[point]["steps"]
    fly = POINTS[point][-1]
    assert np.size(column(run, "det", "fly" if fly else "primary")) == before.sum()
    partial = load_result(run)
    assert partial.stop_reason == "interrupted"
    np.testing.assert_array_equal(partial.measured, before > 0)

    bl = beamline()
    result = scan(bl, CatalogWriter(folder), resume_from=run, **(flown(bl) if fly else {}))
    assert result.stop_reason == "threshold"
    assert np.linalg.norm(result.cube - SAMPLE.cube) < THRESHOLD * np.linalg.norm(SAMPLE.cube)
    np.testing.assert_array_equal(result.measured, before + bl.exposures > 0)
    child = open_catalog(folder)[result.uid]
    assert child.start["cur"]["parent"] == run.start["uid"]
    rows = [doc["data"] for name, doc in documents(child) if name == "event"]
    assert bl.exposure_count == sum(row.get("cur_planned", 0) for row in rows)
    np.testing.assert_array_equal(before + bl.exposures, exposures_of_a_whole_scan(fly))
