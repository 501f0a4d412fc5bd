import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from sim_devices import _datasets, fetch_dataset, local_datasets

CONTENT = bytes(range(256)) * 600


class Handler(BaseHTTPRequestHandler):
    """Answers as the first part of the path says."""

    def do_GET(self):
        self.server.paths.append(self.path)
        manner = self.path.split("/")[1]
        if manner == "silent":
            return
        self.send_response(404 if manner == "missing" else 200)
        if manner != "unsized":
            self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        replies = {"good": CONTENT, "corrupt": CONTENT[::-1], "missing": b""}
        self.wfile.write(replies.get(manner, CONTENT[:70_000]))

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    """An empty cache, and no source until a test serves one."""
    monkeypatch.setattr(_datasets, "_cache", lambda: tmp_path / "cache")
    monkeypatch.setattr(_datasets, "_SOURCES", {})
    return tmp_path / "cache"


@pytest.fixture
def serve(monkeypatch):
    """Make CONTENT be DS1, with a loopback source for each manner given. Returns the paths requested."""
    monkeypatch.delenv("BLUESKY_CUR_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setitem(_datasets._BLOB_IDS, "DS1", hashlib.sha1(b"blob 153600\0" + CONTENT).hexdigest())
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.paths = []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def add_sources(*manners):
            _datasets._SOURCES.update({m: f"http://127.0.0.1:{server.server_port}/{m}" for m in manners})
            return server.paths

        yield add_sources
        server.shutdown()


def test_a_dataset_is_downloaded_once_with_a_progress_bar(serve, cache, capsys):
    requested = serve("good")
    assert local_datasets() == {}
    path = fetch_dataset("DS1")
    assert path.read_bytes() == CONTENT
    assert "100%" in capsys.readouterr().err
    assert fetch_dataset("ds1") == path
    assert local_datasets() == {"DS1": path}
    assert (requested, list(cache.iterdir())) == (["/good/DS1.hdf5"], [path])


@pytest.mark.parametrize(
    ("manner", "cause"),
    [
        ("truncated", "cut short"),
        ("unsized", "wrong checksum"),
        ("corrupt", "wrong checksum"),
        ("missing", "HTTP 404"),
        ("silent", "no connection"),
    ],
)
def test_a_bad_reply_leaves_nothing_and_the_next_source_is_tried(serve, cache, manner, cause):
    serve(manner)
    with pytest.raises(OSError, match=f"^could not download DS1 .*{cause}.*BLUESKY_CUR_DATA to it$"):
        fetch_dataset("DS1")
    assert not list(cache.iterdir())
    serve("good")
    assert fetch_dataset("DS1", progress=False).read_bytes() == CONTENT


def test_a_damaged_copy_in_the_cache_is_replaced(serve, cache):
    serve("good")
    fetch_dataset("DS1").write_bytes(CONTENT[:10])
    assert local_datasets() == {}
    assert fetch_dataset("DS1").read_bytes() == CONTENT


def test_the_data_folder_comes_first_and_is_never_written(serve, tmp_path, monkeypatch):
    requested = serve("good")
    monkeypatch.setenv("BLUESKY_CUR_DATA", str(tmp_path))
    provided = tmp_path / "DS1.hdf5"
    provided.write_bytes(CONTENT)
    assert fetch_dataset("DS1") == provided
    provided.write_bytes(b"something else")
    with pytest.raises(ValueError, match="not the published DS1"):
        fetch_dataset("DS1")
    assert (requested, provided.read_bytes()) == ([], b"something else")


def test_a_cache_that_cannot_be_written(serve, cache):
    serve("good")
    cache.touch()
    with pytest.raises(OSError, match="cannot write to the cache"):
        fetch_dataset("DS1")


def test_an_unknown_name():
    with pytest.raises(ValueError, match="choose from DS1"):
        fetch_dataset("DS9")


def test_the_real_ds4_has_the_published_checksum(real_file):
    path = real_file("DS4.hdf5")
    assert fetch_dataset("DS4") == path
