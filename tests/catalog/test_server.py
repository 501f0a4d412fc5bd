import socket
import warnings

import platformdirs
import pytest
import stamina
from bluesky_tiled_plugins import TiledWriter
from tiled.client.utils import ClientError

from bluesky_cur import CatalogWriter, open_catalog
from tests.catalog.helpers import column, eventually, feed, has_table, run_documents

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def journals(uid):
    return list(platformdirs.user_state_path("bluesky-cur").rglob(f"{uid}.*"))


@pytest.fixture
def outage(server):
    """The server, with Tiled's client set not to spend most of a minute on each failing request."""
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
