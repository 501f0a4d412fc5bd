"""A server that caps the size of a request, or of a response."""

import numpy as np
import platformdirs
import pytest

from bluesky_cur import CatalogWriter, load_result, open_catalog
from tests.catalog.frozen import assert_reads_back, frozen
from tests.catalog.helpers import feed, run_documents

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def connect(server):
    server.refusals.clear()
    return lambda make: make(server.url, api_key=server.key)


def test_a_scan_larger_than_either_cap_is_stored_and_loaded(server, connect, monkeypatch):
    docs = frozen("flown", "caps")
    monkeypatch.setattr(server, "request_cap", 16_000)
    run = connect(open_catalog)[feed(connect(CatalogWriter), docs)]
    assert 413 in server.refusals
    monkeypatch.setattr(server.settings, "response_bytesize_limit", 10_000)
    with pytest.raises(Exception, match="would exceed"):
        run.base["cur_values", "internal"].read(["cur_packed"])
    assert_reads_back(run, docs)


def test_a_single_frame_larger_than_a_request_is_stored(server, connect, monkeypatch):
    frames = np.random.default_rng(0).random((2, 41, 70))
    monkeypatch.setattr(server, "request_cap", 16_000)
    uid = feed(connect(CatalogWriter), run_documents({"frame": list(frames)}))
    np.testing.assert_array_equal(connect(open_catalog)[uid]["primary"].read()["frame"], frames)
    assert server.refusals.count(413) < 3


def test_a_run_that_lacks_a_stream_is_not_taken_for_an_empty_one(server, connect, monkeypatch):
    docs = frozen("flown", "lacking")
    first = next(doc for name, doc in docs if name == "event" and "cur_packed" in doc["data"])
    first["data"]["cur_packed"] += "\n" * 20_000  # Base64 ignores these, and no request can hold the row.
    monkeypatch.setattr(server, "request_cap", 16_000)
    with pytest.warns(RuntimeWarning, match="refused stream 'cur_values'.*413"):
        uid = feed(connect(CatalogWriter), docs)
    run = connect(open_catalog)[uid]
    assert load_result(run).stop_reason == "threshold"

    (journal,) = platformdirs.user_state_path("bluesky-cur").rglob(f"{uid}.jsonl")
    journal.unlink()  # As on any other machine.
    with pytest.raises(ValueError, match=r"holds 0 of the \d+ events in stream 'cur_values'"):
        load_result(run)
