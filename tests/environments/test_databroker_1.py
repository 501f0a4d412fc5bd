"""Databroker 1, with no Tiled: `.ci/environment databroker_1`."""

import pytest
import suitcase.jsonl
import suitcase.mongo_normalized
import suitcase.msgpack
from intake import registry

from bluesky_cur import error_history, load_result, run_table
from tests.catalog.frozen import assert_reads_back, assert_targets, frozen, target_documents
from tests.catalog.helpers import feed, run_documents
from tests.catalog.mongo import mongodb
from tests.catalog.scans import beamline, flown, scan

RUNS = {kind: frozen(kind) for kind in ("flown", "killed_in_image")}
TARGETS = target_documents()


@pytest.fixture(scope="module")
def fresh():
    bl, docs = beamline(), []
    scan(bl, lambda *named: docs.append(named), **flown(bl))
    return docs


@pytest.fixture(scope="module", params=["jsonl", "msgpack", "mongo"])
def catalog(request, tmp_path_factory, fresh):
    folder = tmp_path_factory.mktemp(request.param)
    runs = [*RUNS.values(), fresh, TARGETS, run_documents({"level": [1.0]}, metadata={"cur": "a current"})]
    if request.param != "mongo":
        for docs in runs:
            getattr(suitcase, request.param).export(docs, folder)
        yield registry[f"bluesky-{request.param}-catalog"](str(folder / f"*.{request.param}"))
        return
    with mongodb(folder) as uri:
        if uri is None:
            pytest.skip("mongod is not installed")
        catalog = registry["bluesky-mongo-normalized-catalog"](uri, uri)
        for docs in runs:
            feed(catalog.v1.insert, docs)
        yield catalog


@pytest.mark.parametrize("kind", RUNS)
def test_a_run_reads_back(catalog, kind):
    assert_reads_back(catalog[RUNS[kind][0][1]["uid"]], RUNS[kind])


def test_headers_catalogs_and_searches(catalog, fresh):
    assert_reads_back(catalog.v1[fresh[0][1]["uid"]], fresh)
    uids = {docs[0][1]["uid"] for docs in (*RUNS.values(), fresh)}
    assert set(run_table(catalog.v1)["uid"]) == {*uids, TARGETS[0][1]["uid"]}
    assert set(run_table(catalog.v1(plan_name="adaptive_cur_scan"))["uid"]) == uids
    assert set(error_history(catalog.search({"plan_name": "adaptive_cur_scan"}))["uid"]) == uids
    assert_targets(catalog[TARGETS[0][1]["uid"]])


def test_a_run_is_carried_on(catalog, fresh):
    run, bl = catalog[fresh[0][1]["uid"]], beamline()
    result, parent = scan(bl, **flown(bl), resume_from=run, threshold=0.01), load_result(run)
    assert result.stop_reason == "threshold"
    assert bl.exposures.mean() < parent.fraction
    assert result.measured[parent.measured].all()
