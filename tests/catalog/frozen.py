"""Documents to put into any store, and checks of what comes back."""

import tempfile
from copy import deepcopy
from pathlib import Path

import numpy as np
from event_model import compose_run

from bluesky_cur import error_history, load_result, run_table
from bluesky_cur._callback import replay
from bluesky_cur._catalog import documents
from tests.catalog.earlier import journal_text
from tests.catalog.scans import assert_same


def frozen(kind, uid=None):
    """Return a stored run's documents, under uids that begin with `uid` if that is given."""
    text = journal_text(f"format_1_kinds/{kind}")
    if uid is not None:
        text = text.replace(b"-0000-4000-8000-", f"-{uid}-".encode())
    with tempfile.TemporaryDirectory() as folder:
        (journal := Path(folder, "run.jsonl")).write_bytes(text)
        return list(documents(journal))


def assert_reads_back(run, docs):
    """`load_result`, `error_history` and `run_table` give what the documents hold."""
    result = replay(deepcopy(docs))
    assert_same(load_result(run), result)
    history = error_history(run)
    assert len(history) > 1 and history["time"].is_monotonic_increasing
    for name in "step", "fraction", "estimate", "upper", "n_images":
        np.testing.assert_array_equal(history[name], [row[name] for row in result.history[: len(history)]])
    (row,) = run_table(run).to_dict("records")
    assert (row["uid"], row["stop_reason"]) == (result.uid, result.stop_reason)
    assert row["upper"] == history["upper"].iloc[-1] > 0
    assert np.isnan(row["duration"]) == (docs[-1][0] != "stop")


def target_documents():
    """A scan with a column that this release does not know, and two targets."""
    run = compose_run(metadata={"cur": {"format": 2}})
    docs = [("start", run.start_doc)]
    figures = {"lower": 0.0, "upper": 9.0, "tolerance": 0.2}
    streams = {
        "blind_error": [{"step": step, "estimate": 0.5, "novel": step / 4} for step in range(3)],
        "error_interval": [{"step": step, "upper": 0.75} for step in range(3)],
        "target_error": [
            {"step": step, "target": target, "estimate": estimate, **figures}
            for step, target, estimate in [
                (1, "edge", 1.0),
                (2, "edge", 2.0),
                (2, "share of the pre-peak", 3.0),
            ]
        ],
    }
    dtypes = {int: "integer", float: "number", str: "string"}
    for name, rows in streams.items():
        keys = {
            key: {"source": "", "dtype": dtypes[type(each)], "shape": []} for key, each in rows[0].items()
        }
        stream = run.compose_descriptor(name=name, data_keys=keys)
        docs.append(("descriptor", stream.descriptor_doc))
        docs += [("event", stream.compose_event(data=row, timestamps=dict.fromkeys(row, 0))) for row in rows]
    return [*docs, ("stop", run.compose_stop())]


def assert_targets(run):
    history = error_history(run)
    for name, expected in {
        "step": [0, 1, 2],
        "novel": [0, 0.25, 0.5],
        "estimate": [0.5] * 3,
        "upper": [0.75] * 3,
        "edge_estimate": [np.nan, 1, 2],
        "edge_tolerance": [np.nan, 0.2, 0.2],
        "share of the pre-peak_upper": [np.nan, np.nan, 9],
    }.items():
        np.testing.assert_array_equal(history[name], expected, err_msg=name)
    assert history.columns[-1] == "time"
    assert not [name for name in history if "seq_num" in name or "ts_" in name]
