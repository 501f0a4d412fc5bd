import socket
import warnings

import numpy as np
import platformdirs
import pytest
import stamina
from bluesky import RunEngine
from bluesky.plans import count
from bluesky_tiled_plugins import TiledWriter
from tiled.client.utils import ClientError

from bluesky_cur import CatalogWriter, open_catalog
from bluesky_cur._catalog._open import open_store
from bluesky_cur._catalog._tiled_run import TiledRun
from sim_devices import AsyncSimBeamline
from tests.catalog.helpers import column, eventually, feed, has_table, run_documents
from tests.catalog.scans import SAMPLE

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def journals(uid):
    return list(platformdirs.user_state_path("bluesky-cur").rglob(f"{uid}.*"))


@pytest.fixture
def outage(server, monkeypatch):
    """The server, with Tiled's client set not to spend most of a minute on each failing request."""
    monkeypatch.setattr("bluesky_cur._catalog._live_run._POLL_SECONDS", 0.2)
    stamina.set_active(False)
    yield server
    server.down = False
    stamina.set_active(True)


def test_the_key_comes_from_a_keyword_or_the_environment(server, monkeypatch):
    uid = feed(CatalogWriter(server.url, api_key=server.key), run_documents({"level": [1.0, 2.0]}))
    assert not journals(uid)
    with pytest.raises(ClientError, match="401"):
        CatalogWriter(server.url, api_key="wrong")
    monkeypatch.setenv("TILED_API_KEY", server.key)
    catalog = open_catalog(server.url)
    assert catalog[-1].start["uid"] == uid
    assert column(catalog[uid[:8]], "level") == [1, 2]


def test_a_server_that_does_not_answer_is_named_without_its_key():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"No Tiled server answers at {url} ") as caught:
            CatalogWriter(f"{url}/?api_key=hidden")
    assert "hidden" not in str(caught.value)


def test_a_run_made_during_an_outage_arrives_at_the_next_opening(outage):
    writer = CatalogWriter(outage.url, api_key=outage.key)
    docs = run_documents({"level": [1.0, 2.0]})
    outage.down = True
    with pytest.warns(RuntimeWarning, match="not yet in http.*Nothing is lost"):
        uid = feed(writer, docs)
    outage.down = False
    run = open_catalog(outage.url, api_key=outage.key)[uid]
    assert column(run, "level") == [1, 2]
    assert run.stop["uid"] == docs[-1][1]["uid"]
    assert not journals(uid)


@pytest.mark.parametrize("may_delete", [True, False])
def test_an_outage_in_mid_run_is_reported_and_made_good(outage, may_delete, monkeypatch):
    monkeypatch.setattr(outage, "may_delete", may_delete)
    writer = CatalogWriter(outage.url, api_key=outage.key)
    catalog = open_catalog(outage.url, api_key=outage.key)
    pairs = [[n, -n] for n in range(1000)]
    docs = run_documents({"n": list(range(1000)), "pair": pairs}, stream="blind_error")
    uid = feed(writer, docs[:3])
    eventually(lambda: has_table(catalog, uid, "blind_error"))
    outage.down, rest = True, iter(docs[3:])
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", RuntimeWarning)
        eventually(
            lambda: writer(*next(rest)) or [item for item in told if "scan goes on" in str(item.message)]
        )
    outage.down = False
    feed(writer, list(rest))
    assert column(catalog[uid], "n", "blind_error") == list(range(1000))
    assert column(catalog[uid], "pair", "blind_error") == pairs


def test_a_detectors_file_is_registered_once_by_a_key_that_may_not_delete(server, tmp_path, monkeypatch):
    bl, docs = AsyncSimBeamline(SAMPLE.cube, SAMPLE.energies, directory=tmp_path), []
    RunEngine()(count([bl.file_det], 3), lambda *named: docs.append(named))
    store = open_store(server.url, server.key, create=True)
    monkeypatch.setattr(server, "may_delete", False)
    first = TiledRun(store, {})  # An attempt that gets as far as the first frame.
    for named in docs[: [name for name, _ in docs].index("event") + 1]:
        first.add(*named)
    first.flush()
    uid = feed(CatalogWriter(server.url, api_key=server.key), docs)
    assert server.refusals[-1] == 401
    assert np.ravel(column(store.catalog()[uid], "file_det")).tolist() == [SAMPLE.cube[0, 0, 0]] * 3


def test_another_writers_copy_of_the_run_is_left_alone(server):
    catalog = open_catalog(server.url, api_key=server.key)
    theirs, ours = TiledWriter(catalog, batch_size=1), CatalogWriter(server.url, api_key=server.key)
    docs = run_documents({"level": [1.0, 2.0]})
    uid = feed(theirs, docs[:3])
    with pytest.warns(RuntimeWarning, match="Another writer"):
        feed(ours, docs)
    feed(theirs, docs[3:])
    assert column(open_catalog(server.url, api_key=server.key)[uid], "level") == [1, 2]
    assert not journals(uid)
