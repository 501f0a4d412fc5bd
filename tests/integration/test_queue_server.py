"""The plan as a service: in a real Queue Server, and by blueapi's rules."""

import inspect
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pydantic
import pytest
from bluesky.utils import MsgGenerator

from bluesky_cur import adaptive_cur_scan, load_result, open_catalog, run_table
from sim_devices import SimBeamline, phantom
from tests.integration.processes import LOOPBACK, free_ports, running, wait_until
from tests.plan.scans import SETTINGS, assert_read, assert_same, simulated

SAMPLE = phantom((12, 8, 6), species=2, seed=3)  # As in startup.py.
ARGS = [["det", "monitor"], "mono.energy", SAMPLE.energies.tolist(), "stage.y", 0, 7, 8, "stage.x", 0, 5, 6]
SIGNAL = {"key": "det", "monitor": "monitor", "optical_density": True}
EVERYTHING = {"allowed_plans": [None], "allowed_devices": [None]}


class Queue:
    def __init__(self, client, process, folder):
        self._client, self._process, self.folder = client, process, folder

    def send(self, method, **params):
        return self._client.send_message(method=method, params=params, timeout=30_000)

    def wait_for(self, **wanted):
        wait_until(lambda: wanted.items() <= self.send("status").items(), self._process)

    def add(self, name="adaptive_cur_scan", **kwargs):
        item = {"item_type": "plan", "name": name, "args": ARGS, "kwargs": kwargs}
        return self.send("queue_item_add", item=json.loads(json.dumps(item)), user="test", user_group="root")

    def scan(self, **kwargs):
        """Run one scan, and return it from the catalog."""
        assert self.send("history_clear")["success"]
        assert self.send("queue_clear")["success"]  # A scan that failed goes back into the queue.
        added = self.add(**{**SETTINGS, "signal": SIGNAL, **kwargs})
        assert added["success"], added["msg"]
        assert self.send("queue_start")["success"]
        self.wait_for(manager_state="idle", items_in_history=1)
        outcome = self.send("history_get")["items"][0]["result"]
        assert outcome["exit_status"] == "completed", outcome["traceback"]
        return open_catalog(self.folder)[outcome["run_uids"][0]]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


@pytest.fixture(scope="module")
def queue(tmp_path_factory, unavailable):
    if not shutil.which("redis-server"):
        unavailable("Queue Server needs Redis: put redis-server on PATH")
    from bluesky_queueserver import ZMQCommSendThreads

    folder = tmp_path_factory.mktemp("queue")
    (folder / "permissions.yaml").write_text(json.dumps({"user_groups": {"root": EVERYTHING}}))
    store, control, console = free_ports(3)
    manager = [
        Path(sys.executable).with_name("start-re-manager"),
        f"--redis-addr={LOOPBACK}:{store}",
        f"--zmq-control-addr=tcp://{LOOPBACK}:{control}",
        f"--zmq-info-addr=tcp://{LOOPBACK}:{console}",
        f"--startup-script={Path(__file__).with_name('startup.py')}",
        f"--existing-plans-devices={folder / 'existing.yaml'}",
        f"--user-group-permissions={folder / 'permissions.yaml'}",
    ]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("QSERVER_")}
    environment["OPHYD_CONTROL_LAYER"] = "dummy"  # The others open a socket on every interface.
    redis = ["redis-server", "--bind", LOOPBACK, "--port", store, "--save", ""]
    with running(*redis, cwd=folder, stdout=subprocess.DEVNULL) as process:
        wait_until(lambda: listening(store), process)
        with running(*manager, cwd=folder, env=environment) as process:
            wait_until(lambda: listening(control), process)
            client = ZMQCommSendThreads(zmq_server_address=f"tcp://{LOOPBACK}:{control}")
            queue = Queue(client, process, folder / "runs")
            queue.wait_for(manager_state="idle")
            assert queue.send("environment_open")["success"]
            queue.wait_for(manager_state="idle")
            assert queue.send("status")["worker_environment_exists"]
            wait_until(lambda: queue.send("plans_allowed", user_group="root")["plans_allowed"], process)
            yield queue
            client.close()


def test_a_stepped_scan_with_a_mask_a_shutter_and_a_hook(queue):
    mask = np.arange(48).reshape(8, 6) > 2
    run = queue.scan(mask=mask.tolist(), shutter="shutter", per_energy="settle", md={"sample": "det"})
    assert_same(load_result(run), simulated(SAMPLE, mask=mask))
    cur = run.start["cur"]
    assert (cur["shutter"], cur["per_energy"], run.start["sample"]) == ("shutter", "settle", "det")


def test_a_flown_scan_is_carried_on_from_the_catalog(queue):
    options = {"unit": "line", "shutter": ["shutter", "Open", "Close"]}
    first = load_result(queue.scan(**options, fly="flyer"))
    assert first.stop_reason == "threshold"
    assert_same(first, simulated(SAMPLE, unit="line"))
    run = queue.scan(
        **options,
        fly={"flyers": ["flyer"], "keys": {"monitor": "monitor"}},  # A data key that is a device's name too.
        threshold=0.04,
        resume_from={"catalog": str(queue.folder), "uid": first.uid},
    )
    second = load_result(run)
    assert run.start["cur"]["parent"] == first.uid
    assert (second.stop_reason, second.threshold) == ("threshold", 0.04)
    assert second.measured[first.measured].all()
    assert_read(second, SAMPLE.cube)


@pytest.mark.slow
def test_your_own_images_and_then_a_smaller_mask_come_as_json(queue):
    options = {"fly": "flyer", "shutter": "shutter", "images": SAMPLE.energies[[0, 5, 11]].tolist()}
    first = load_result(queue.scan(**options, threshold=None))
    assert (first.stop_reason, sorted(first.imaged)) == ("complete", options["images"])
    part, parent = np.arange(48).reshape(8, 6) >= 18, {"catalog": str(queue.folder), "uid": first.uid}
    second = load_result(queue.scan(fly="flyer", shutter="shutter", mask=part.tolist(), resume_from=parent))
    np.testing.assert_array_equal(np.isfinite(second.cube).all(axis=0), part)
    np.testing.assert_array_equal(second.dose[~part], first.dose[~part])


@pytest.mark.slow
def test_signals_targets_and_a_prior_come_as_json(queue):
    first = queue.scan(unit="line", fly="flyer", shutter="shutter")
    options = {
        "unit": "line",
        "threshold": {"od": 0.05, "det": None},
        "targets": [{"kind": "edge", "signal": "od", "pre": [6900, 7100], "post": [7200, 7400]}],
        "include": [float(SAMPLE.energies[2])],
        "costs": {"dwell": [0.01] * 6 + [0.02] * 6},
        "drift": "follow",
        "max_shift": 2,
        "shutter": "shutter",
        "max_time": 600,
        "spectra_at": (np.arange(48).reshape(8, 6) == 7).tolist(),
        "test_images": 1,
    }
    prior = {"catalog": str(queue.folder), "uid": first.start["uid"]}
    result = load_result(
        queue.scan(**options, fly="flyer", signal=[{"name": "od", **SIGNAL}, "det"], prior=prior)
    )
    assert list(result.signals) == ["od", "det"]
    assert SAMPLE.energies[2] in result.imaged
    assert np.isfinite(result.map().value).any()
    for name in "threshold", "drift", "max_shift", "max_time", "test_images":
        assert result.settings[name] == options[name]


@pytest.mark.parametrize(
    "devices",
    [
        {"count_time": "count_time", "shutter": "shutter", "fast_shutter": True},
        {"count_time": ["count_time"], "fast_shutter": "shutter"},
    ],
)
def test_a_free_dwell_comes_as_json(queue, devices):
    options = {"dwell": {"full": 10, "min": 1, "max": 20}, "max_dose": 0.5, "threshold": 0.2}
    signal = SIGNAL | {"monitor_follows_dwell": True}
    run = queue.scan(**options, **devices, signal=signal)
    result = load_result(run)
    assert run.start["cur"]["count_time"] == ["count_time"] and result.stop_reason == "threshold"
    assert run.stop["cur"]["peak_dose"] == result.peak_dose <= 0.5
    assert run_table(run).loc[0, ["peak_dose", "error_against"]].tolist() == [
        result.peak_dose,
        "noiseless sample",
    ]
    assert np.linalg.norm(result.cube - SAMPLE.cube) < 0.2 * np.linalg.norm(SAMPLE.cube)


def test_the_beamlines_own_routine_comes_by_its_name(queue):
    options = {"max_dose": 5, "images": SAMPLE.energies[[0, 11]].tolist()}
    run = queue.scan(**options, fly={"image": "own_map"}, shutter="shutter", fast_shutter=True)
    assert run.start["cur"]["fly"]["image"] == "own_map"
    assert_same(load_result(run), simulated(SAMPLE, **options))


def test_the_relative_scan_takes_the_same_arguments(queue):
    run = queue.scan(
        name="rel_adaptive_cur_scan", unit="line", fly="flyer", shutter="shutter", per_energy="settle"
    )
    assert (run.start["plan_name"], run.start["cur"]["per_energy"]) == ("rel_adaptive_cur_scan", "settle")
    assert "unit" in queue.add(name="rel_adaptive_cur_scan", unit="row")["msg"]


@pytest.mark.parametrize(
    "wrong", [{"drift": "chase"}, {"unit": "row"}, {"threshold": "low"}, {"treshold": 0.1}]
)
def test_a_mistyped_argument_is_refused_when_it_is_queued(queue, wrong):
    reply = queue.add(**wrong)
    assert not reply["success"]
    assert next(iter(wrong)) in reply["msg"].split("\nPlan:")[0]


def test_the_signature_follows_the_rules_of_blueapi():
    hints, parameters = get_type_hints(adaptive_cur_scan), inspect.signature(adaptive_cur_scan).parameters
    assert inspect.isgeneratorfunction(adaptive_cur_scan)
    assert hints.pop("return") == MsgGenerator
    assert hints.keys() == parameters.keys()
    assert {each.kind.name for each in parameters.values()} == {"POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"}
    defaults = {name: each.default for name, each in parameters.items() if each.default is not each.empty}
    assert json.loads(json.dumps(defaults, allow_nan=False)) == defaults
    model = pydantic.create_model(
        "Scan",
        __config__=pydantic.ConfigDict(extra="forbid", arbitrary_types_allowed=True),
        **{name: (hint, defaults.get(name, ...)) for name, hint in hints.items()},
    )
    bl = SimBeamline(SAMPLE.cube, SAMPLE.energies)
    given = dict(zip(parameters, bl.scan_args, strict=False)) | {"energies": ARGS[2]}
    checked = model(**given, signal=SIGNAL, shutter=bl.shutter, fly=bl.flyer("array"))
    assert (checked.x_motor, checked.signal) == (bl.stage.x, SIGNAL)
    for count_time in bl.count_time, [bl.count_time]:
        assert model(**given, count_time=count_time, dwell={"full": 1}, max_dose=1).count_time == count_time
    with pytest.raises(pydantic.ValidationError, match="unit"):
        model(**given, unit="row")
