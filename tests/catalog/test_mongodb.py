"""Runs that Tiled serves from MongoDB: a real one if mongod is installed, else Databroker's stand-in."""

import pytest
from databroker import Broker
from databroker.mongo_normalized import MongoAdapter
from databroker.queries import Key
from tiled.client import Context, from_context
from tiled.server.app import build_app

from bluesky_cur import error_history, load_result, run_table
from tests.catalog.frozen import assert_reads_back, assert_targets, frozen, target_documents
from tests.catalog.helpers import feed, run_documents
from tests.catalog.mongo import mongodb

RUNS = {kind: frozen(kind) for kind in ("flown", "masked", "killed_in_image")}


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    with mongodb(tmp_path_factory.mktemp("mongo")) as uri:
        tree = MongoAdapter.from_uri(uri) if uri else MongoAdapter.from_mongomock()
        with Context.from_app(build_app(tree)) as context:
            catalog = from_context(context)
            feed(catalog.post_document, run_documents({"level": [1.0]}, metadata={"cur": "a current"}))
            for docs in RUNS.values():
                feed(tree.get_serializer(), docs)
            yield catalog


@pytest.mark.parametrize("kind", RUNS)
def test_a_run_reads_back(catalog, kind):
    assert_reads_back(catalog[RUNS[kind][0][1]["uid"]], RUNS[kind])


def test_headers_catalogs_and_searches(catalog):
    uids = [
        start["uid"] for start in sorted((docs[0][1] for docs in RUNS.values()), key=lambda doc: doc["time"])
    ]
    scans = catalog.search(Key("plan_name") == "adaptive_cur_scan")
    assert run_table(Broker(scans))["uid"].tolist() == error_history(scans)["uid"].unique().tolist() == uids
    assert load_result(Broker(catalog)[uids[-1]]).stop_reason == "threshold"


def test_the_names_of_targets_are_whole(catalog):
    assert_targets(catalog[feed(catalog.post_document, target_documents())])
