import copy
import gc
import itertools
import json
import threading
import weakref
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky.plans import count
from event_model import pack_event_page

from bluesky_cur import CURCallback
from bluesky_cur._callback import replay
from bluesky_cur._documents import COLUMNS, Parts, _parts, in_parts
from bluesky_cur._plan import _driver
from bluesky_cur.core._analysis import Analysis
from sim_devices import phantom
from tests.plan.scans import Scan, assert_read, assert_same, readings, simulated


@pytest.fixture(scope="module")
def stepped():
    scan = Scan(sample=phantom((10, 6, 5), species=2))
    scan.result = scan.run(unit="line")
    return scan


def stream_names(documents):
    return {doc["uid"]: doc["name"] for name, doc in documents if name == "descriptor"}


def without(documents, *streams):
    names = stream_names(documents)
    return [
        (name, doc) for name, doc in documents if name != "event" or names[doc["descriptor"]] not in streams
    ]


def test_a_stored_run_is_loaded_bit_for_bit_and_nothing_is_fitted(monkeypatch):
    cubes = {name: phantom((12, 8, 8), species=2, seed=seed).cube for seed, name in enumerate(["Fe", "Mn"])}
    scan = Scan(sample=SimpleNamespace(cube=cubes, energies=phantom((12, 8, 8)).energies))
    scan.args[0], outcomes, stored_outcome = [scan.bl.xrf], [], _driver.stored_outcome
    monkeypatch.setattr(_driver, "stored_outcome", lambda it: outcomes.append(it) or stored_outcome(it))
    monkeypatch.setattr(_parts, "_NUMBERS", 50)
    monkeypatch.setattr(_parts, "_CHARACTERS", 500)
    result = scan.run(signal=list(cubes), mask=np.where(np.tri(8), 1, 2), targets="edge", threshold=0.3)
    monkeypatch.delattr(Analysis, "__init__")
    loaded = replay(json.loads(json.dumps(scan.documents)))
    (outcome,) = outcomes
    np.testing.assert_equal(asdict(loaded._record.outcome), asdict(outcome))
    for name, each in result.signals.items():
        assert_same(loaded.signals[name], each, exact=True)
    np.testing.assert_array_equal(loaded.map().upper, result.map().upper)


def test_any_value_survives_its_parts(monkeypatch):
    monkeypatch.setattr(_parts, "_NUMBERS", 2)
    odd = [np.nan, np.inf, -np.inf, 0.1]
    value = {"odd": odd, "arrays": [np.array([odd, odd]).T, np.empty((3, 0)), np.arange(3), np.ones(3, bool)]}
    parts = Parts()
    *unfinished, loaded = map(parts.add, in_parts(value))
    assert not any(unfinished)
    np.testing.assert_equal(loaded, value)
    assert [each.dtype for each in loaded["arrays"]] == [each.dtype for each in value["arrays"]]


def test_no_event_is_too_large_for_mongodb():
    value = {"array": np.random.default_rng(0).random(10**5), "text": "x" * 10**6}
    assert max(len(part["cur_text"]) for part in in_parts(value)) < 2**19


def test_polling_a_running_scan_fits_once_for_each_step(stepped, monkeypatch):
    callback, fits, fit = CURCallback(), [], Analysis.__init__
    monkeypatch.setattr(Analysis, "__init__", lambda self, ledger: fits.append(ledger) or fit(self, ledger))
    for name, doc in stepped.documents:
        callback(name, doc)
        if "cur_role" in doc.get("data", {}):
            result = callback.result
            assert len(result.history) == doc["data"]["cur_step"] == len(fits) - 1
            np.testing.assert_equal(result.upper, result.history[-1]["upper"] if result.history else np.nan)


@pytest.mark.parametrize("order", [1, -1])
def test_pages_of_whole_streams_in_any_order_through_json(stepped, order):
    stored = json.loads(json.dumps(stepped.documents), parse_constant=lambda _: None)
    documents = [stored[0]]
    for name, descriptor in stored[::order]:
        if name == "descriptor":
            events = [
                doc for kind, doc in stored if kind == "event" and doc["descriptor"] == descriptor["uid"]
            ]
            documents += [(name, descriptor), ("event_page", pack_event_page(*events))]
    assert_same(replay([*documents, stored[-1]]), stepped.result, exact=True)


def test_a_killed_run_is_fitted_afresh_and_has_only_a_bound_that_was_published(stepped):
    killed = replay(without(stepped.documents[:-1], "cur_model"))
    assert killed.stop_reason == "interrupted"
    np.testing.assert_allclose(killed.cube, stepped.result.cube, atol=1e-10)
    assert killed.upper == pytest.approx(stepped.result.upper)
    assert np.isnan(replay(without(stepped.documents[:-1], "cur_model", "error_interval")).upper)


def test_a_run_cut_off_at_any_document_keeps_every_reading(stepped):
    documents, final = stepped.documents, stepped.result
    names = stream_names(documents)
    own = [i for i, (name, doc) in enumerate(documents) if names.get(doc.get("descriptor")) != "primary"]
    for end in own[1:]:
        result = replay(documents[:end])
        points = [
            doc["data"] for name, doc in documents[:end] if names.get(doc.get("descriptor")) == "primary"
        ]
        assert result.stop_reason == "interrupted"
        places = {tuple(point[f"cur_{axis}_index"] for axis in ("energy", "y", "x")) for point in points}
        assert set(map(tuple, np.argwhere(result.measured))) == places
        assert_read(result, readings(final), rtol=0)


def test_a_lost_reading_is_reported_and_not_taken_for_a_bad_pixel(stepped):
    result = replay(stepped.documents[:60] + stepped.documents[61:])
    assert result.stop_reason == "interrupted"
    assert "documents are missing" in result.warnings[0]
    assert not result.excluded.any()


@pytest.mark.parametrize("lost", [0, 2, -1])
def test_a_model_that_lacks_a_part_is_fitted_afresh(stepped, lost):
    names = stream_names(stepped.documents)
    parts = [doc for _, doc in stepped.documents if names.get(doc.get("descriptor")) == "cur_model"]
    result = replay([(name, doc) for name, doc in stepped.documents if doc is not parts[lost]])
    assert_same(result, stepped.result)


def test_of_a_rewound_event_the_later_wins(stepped):
    spoilt = copy.deepcopy(stepped.documents[20][1])
    spoilt["uid"], spoilt["data"]["det"] = "earlier", 0.0
    result = replay([*stepped.documents[:20], ("event", spoilt), *stepped.documents[20:]])
    assert_same(result, stepped.result, exact=True)
    assert result.retakes == 1


def test_unknown_keys_and_streams_are_ignored_and_missing_figures_are_nan(stepped):
    documents = copy.deepcopy(stepped.documents)
    documents[0][1]["cur"]["novelty"] = 1
    for name, doc in documents:
        if name == "event":
            doc["data"]["novelty"] = 1
            doc["data"].pop("noise_floor", None)
    result = replay(documents)
    assert_same(result, stepped.result, exact=True)
    assert np.isnan(result.history[-1]["noise_floor"])


def test_a_newer_format_is_refused(stepped):
    start = copy.deepcopy(stepped.documents[0][1])
    start["cur"] = {"format": 5}
    with pytest.raises(ValueError, match=r"format 5.*Upgrade"):
        CURCallback()("start", start)


def test_an_abort_cannot_pass_for_a_threshold(stepped):
    stop = stepped.documents[-1][1] | {"exit_status": "abort"}
    assert replay([*stepped.documents[:-1], ("stop", stop)]).stop_reason == "interrupted"


def test_interleaved_runs_are_kept_apart(stepped):
    other, callback, results = Scan("array"), CURCallback(), {}
    expected = other.run(unit="line")
    for pair in itertools.zip_longest(stepped.documents, other.documents):
        for name, doc in filter(None, pair):
            callback(name, doc)
            if name == "stop":
                results[doc["run_start"]] = callback.result
    assert_same(results[expected.uid], expected, exact=True)
    assert_same(results[stepped.result.uid], stepped.result, exact=True)


def test_a_callback_that_is_also_subscribed_counts_once_stays_subscribed_and_lets_go():
    scan = Scan("array", nan_rate=0.01)
    scan.RE.subscribe(scan.callback)
    assert scan.callback.result is None
    first = scan.run(unit="line")
    assert first.retakes == replay(scan.documents).retakes > 0
    scan.RE(count([scan.bl.det]))
    assert scan.callback.result.uid == first.uid
    held = weakref.ref(scan.callback._latest)
    second = scan.run(unit="line", callback=None)
    assert scan.callback.result.uid == second.uid
    scan.messages.clear()
    gc.collect()
    assert held() is None


def test_other_plans_are_not_replayed():
    scan = Scan()
    scan.RE(count([scan.bl.det]))
    with pytest.raises(ValueError, match="not a run of adaptive_cur_scan"):
        replay(scan.documents)


def test_the_result_can_be_read_from_another_thread():
    scan, seen, done = Scan("array"), [], threading.Event()

    def watch():
        while not done.wait(0.002):
            if (result := scan.callback.result) is not None:
                seen.append(result)

    watcher = threading.Thread(target=watch)
    watcher.start()
    final = scan.run(unit="line", per_energy=lambda energy: done.wait(0.005) or None)
    done.set()
    watcher.join()
    assert_same(final, simulated(unit="line"))
    assert any(result.stop_reason is None for result in seen)
    for result in seen:
        assert_read(result, readings(final))


def test_a_model_of_more_steps_than_have_arrived_is_not_used(stepped):
    cut = next(
        at for at, (_, doc) in enumerate(stepped.documents) if doc.get("data", {}).get("cur_step") == 2
    )
    result = replay(stepped.documents[:cut] + stepped.documents[cut + 1 :])
    np.testing.assert_array_equal(result.cube, replay(stepped.documents[:cut]).cube)


def test_the_manual_names_every_column_and_start_key(stepped):
    page = (Path(__file__).parents[2] / "docs" / "documents.md").read_text()
    cur = stepped.documents[0][1]["cur"]
    names = {*COLUMNS, *itertools.chain(*COLUMNS.values()), *cur, *cur["signal"]}
    assert {name for name in names if f"`{name}" not in page} == set()
