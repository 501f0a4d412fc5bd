import errno
import gc
import io
import os
import threading
import weakref
from contextlib import nullcontext
from datetime import date
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import grid_scan
from ophyd.sim import hw

from bluesky_cur import CatalogWriter, error_history, load_result, open_catalog, run_table
from bluesky_cur._catalog import documents
from tests.catalog.helpers import column, eventually, feed, has_table, run_documents

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_an_ordinary_plan_is_stored_and_found_as_databroker_users_expect(folder):
    from databroker import Broker

    sim, emitted = hw(), []
    engine = RunEngine({"scan_id": 9000})
    engine.subscribe(CatalogWriter(folder))
    plan = grid_scan([sim.det, sim.direct_img], sim.motor1, 0, 1, 2, sim.motor2, 0, 2, 3)
    (uid,) = engine(plan, lambda name, doc: emitted.append((name, doc["uid"])))

    catalog = open_catalog(folder)
    assert {catalog[key].start["uid"] for key in (-1, 9001, uid, uid[:8])} == {uid}
    run = catalog[uid]
    assert run.stop["exit_status"] == "success"
    data = run["primary"].read()
    assert data["motor2"].values.tolist() == [0, 1, 2, 0, 1, 2]
    assert data["img"].shape == (6, 10, 10)
    assert len(set(data["img"].dims)) == 3
    assert Broker(catalog)[-1].table()["motor1"].tolist() == [0, 0, 0, 1, 1, 1]
    assert [name for name, _ in run.documents()] == [name for name, _ in emitted]
    assert [(name, doc["uid"]) for name, doc in documents(run)] == emitted

    for read in load_result, error_history:
        with pytest.raises(ValueError, match="'grid_scan', not by adaptive_cur_scan"):
            read(run)
    with pytest.raises(TypeError, match="one run"):
        load_result(catalog)
    assert run_table([run]).empty and error_history([run]).empty


def test_awkward_values_reach_tiled(folder):
    columns = {"level": [0, 0.5, np.inf, np.nan], "pair": [[1.0, 2.0]] * 4}
    metadata = {"day": date(2026, 1, 2), "slits": {"h": np.float32(0.5)}, "tags": {"Fe"}}
    uid = feed(CatalogWriter(folder), run_documents(columns, metadata=metadata))
    run = open_catalog(folder)[uid]
    np.testing.assert_array_equal(column(run, "level"), columns["level"])
    assert column(run, "pair") == columns["pair"]
    assert [run.start[key] for key in metadata] == ["2026-01-02", {"h": 0.5}, ["Fe"]]


def test_names_that_are_not_unicode_reach_tiled(folder):
    name = b"pyrit\xe9 \xc3\xa5".decode(errors="surrogateescape")  # As Python reads such a file's name.
    docs = run_documents({"file": [name]}, metadata={"sample": name, name: ["\ud83d"]}, dtype="string")
    docs[-1][1]["reason"] = name
    run = open_catalog(folder)[feed(CatalogWriter(folder), docs)]
    assert run.start["sample"] == run.stop["reason"] == column(run, "file")[0] == r"pyrit\xe9 å"
    assert run.start[r"pyrit\xe9 å"] == [r"\ud83d"]
    assert next(documents(run))[1]["sample"] == name


def test_a_column_of_integers_may_turn_to_floats(folder):
    writer = CatalogWriter(folder)
    docs = run_documents({"n": [1, 2.5]}, dtype="integer", stream="blind_error")
    uid = feed(writer, docs[:3])
    eventually(lambda: has_table(open_catalog(folder), uid, "blind_error"))
    feed(writer, docs[3:])
    assert column(open_catalog(folder)[uid], "n", "blind_error") == [1, 2.5]


@pytest.mark.parametrize(
    ("columns", "part"),
    [({"I0 (counts)": [1.0, 2.0]}, "stream"), ({"level": [1.0, "off"]}, "'level' in stream")],
)
def test_what_tiled_refuses_survives_in_the_journal(folder, columns, part):
    docs = run_documents(columns)
    with pytest.warns(RuntimeWarning, match=f"Tiled refused {part} 'primary'.*Nothing is lost"):
        uid = feed(CatalogWriter(folder), docs)
    run = open_catalog(folder)[uid]
    assert run.stop["exit_status"] == "success"
    assert "Not stored in full" in run.metadata["notes"][0]
    assert list(documents(run))[2:] == docs[2:]


def test_interleaved_runs_stay_apart_and_a_second_writer_adds_no_copy(folder):
    writers = CatalogWriter(folder), CatalogWriter(folder)
    runs = [run_documents({"level": [n, n + 0.5]}) for n in (1, 2)]
    for name, doc in chain.from_iterable(zip(*runs, strict=True)):
        for writer in writers:
            writer(name, doc)
    catalog = open_catalog(folder)
    assert [column(catalog[docs[0][1]["uid"]], "level") for docs in runs] == [[1, 1.5], [2, 2.5]]


def test_closing_stores_an_open_run_as_interrupted_and_leaves_nothing_behind(folder):
    docs = run_documents({"level": [1.0, 2.0]})
    with CatalogWriter(folder) as writer:
        uid = feed(writer, docs[:-1])
        live = weakref.ref(writer._runs[0])
    run = open_catalog(folder)[uid]
    assert (run.stop["exit_status"], run.stop["reason"]) == ("abort", "interrupted")
    assert column(run, "level") == [1, 2]
    assert not [thread for thread in threading.enumerate() if thread.name == "bluesky-cur catalog"]
    gc.collect()
    assert live() is None
    with pytest.raises(RuntimeError, match="is closed"):
        writer(*docs[0])


def test_a_writer_subscribed_in_the_middle_of_a_run_ignores_it(folder):
    before = len(open_catalog(folder))
    feed(CatalogWriter(folder), run_documents({"level": [1.0]})[1:])
    assert len(open_catalog(folder)) == before


def test_a_journal_that_was_cut_short_is_not_taken_for_the_run(folder):
    uid = feed(CatalogWriter(folder), run_documents({"level": [1.0, 2.0]}))
    journal = folder / "journals" / f"{uid}.jsonl"
    journal.write_bytes(journal.read_bytes()[:-400])
    run = open_catalog(folder)[uid]
    with pytest.raises(ValueError, match="cut short"):
        list(documents(run))
    journal.unlink()
    assert [name for name, _ in documents(run)] == ["start", "stop"]


@pytest.fixture
def disk(monkeypatch):
    """The journals' disk, which has `room` for so many more bytes."""
    state, opened = SimpleNamespace(room=10**9), Path.open

    class Filling(io.FileIO):
        def write(self, data):
            if not state.room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            written = super().write(data[: state.room])
            state.room -= written
            return written

    def open_journal(path, mode="r", buffering=-1, *args, **kwargs):
        if mode != "xb":
            return opened(path, mode, buffering, *args, **kwargs)
        return io.BufferedWriter(Filling(path, mode)) if buffering else Filling(path, mode)

    monkeypatch.setattr(Path, "open", open_journal)
    return state


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(("freed", "kept", "status"), [(0, [1], "abort"), (10**9, [1, 2], "success")])
def test_a_full_disk_is_told_in_one_line_and_leaves_no_gap(folder, disk, freed, kept, status):
    writer, docs = CatalogWriter(folder), run_documents({"level": [1.0, 2.0]})
    uid = feed(writer, docs[:3])
    disk.room = 20
    with pytest.raises(OSError, match=f"No space left on device, so no more of the run .*{uid}.jsonl"):
        writer(*docs[3])
    disk.room = freed
    with nullcontext() if freed else pytest.raises(OSError, match="No space"):
        writer(*docs[4])
    run = open_catalog(folder)[uid]
    assert (column(run, "level"), run.stop["exit_status"]) == (kept, status)


def test_a_run_that_a_full_disk_cannot_begin_leaves_nothing_to_recover(folder, disk):
    disk.room, docs = 10, run_documents({"level": [1.0]})
    with pytest.raises(OSError, match="No space"):
        feed(CatalogWriter(folder), docs)
    assert docs[0][1]["uid"] not in list(open_catalog(folder))
    assert not list(folder.glob(f"journals/{docs[0][1]['uid']}.*"))
