import json
import os
import pickle
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from bluesky.plans import count

from bluesky_cur import LiveView
from bluesky_cur._view import _watch
from tests.plan.scans import Scan
from tests.view import runs


def test_it_follows_a_run_engine_and_ignores_other_plans():
    scan, view = Scan("array", sample=runs.SAMPLE), LiveView()
    with pytest.raises(RuntimeError, match="Subscribe it before"):
        view.snapshot()
    scan.RE.subscribe(view)
    result = scan.run(unit="line")
    scan.RE(count([scan.bl.det]))
    texts = runs.texts(view.snapshot())
    assert f"Scan 1 [{result.uid[:8]}]" in texts
    assert f"Dose {result.fraction:.1%} of a full scan's, with a peak of" in " ".join(texts)
    assert "against the noiseless sample" in " ".join(texts)
    assert not plt.get_fignums()


def test_a_bad_interval_is_refused():
    with pytest.raises(ValueError, match="interval must be seconds"):
        LiveView(interval=-1)


class Clock:
    """A watch whose drawing takes `cost` seconds of a clock that the test turns."""

    def __init__(self, monkeypatch, cost):
        self.now, self.cost, self.drawn = 0.0, cost, []
        monkeypatch.setattr(_watch, "monotonic", lambda: self.now)
        self.watch = _watch.Watch(runs.documents()[0][1], interval=2)

    def show(self):
        self.drawn.append(self.now)
        self.now += self.cost


@pytest.mark.parametrize(("cost", "gap"), [(0, 2), (1, 10)])
def test_redraws_are_throttled_but_the_last_is_not(monkeypatch, cost, gap):
    clock = Clock(monkeypatch, cost)
    for name, doc in runs.documents()[1:]:
        clock.watch.take(name, doc)
        clock.watch.refresh(clock.show)
        clock.now += 0.25
    assert clock.drawn[:3] == [0, gap, 2 * gap]
    assert clock.drawn[-1] == clock.now - 0.25 - cost

    before = len(clock.drawn)
    clock.now += 100
    clock.watch.refresh(clock.show)
    assert len(clock.drawn) == before


def test_a_failure_to_draw_is_logged_once(monkeypatch, caplog):
    clock = Clock(monkeypatch, 0)
    for name, doc in runs.documents()[1:]:
        clock.watch.take(name, doc)
        clock.watch.refresh(lambda: 1 / 0)
        clock.now += 5
    assert [record.getMessage().endswith("The scan goes on.") for record in caplog.records] == [True]


def test_a_run_in_a_later_format_is_passed_over(caplog):
    (_, start), *rest = runs.documents()
    runs.feed(LiveView(), [("start", {**start, "cur": {**start["cur"], "format": 99}}), *rest])
    assert "Upgrade bluesky-cur" in caplog.text


def test_qt_draws_on_the_main_thread_in_this_process_and_behind_a_dispatcher(unavailable):
    if not find_spec("PySide6"):  # MANTiS brings PyQt5, whose QApplication crashes on some machines.
        unavailable("PySide6-Essentials is not installed")
    environment = {**os.environ, "QT_QPA_PLATFORM": "offscreen", "QT_API": "pyside6"}
    done = subprocess.run(
        [sys.executable, "-m", "tests.view.under_qt"],
        env=environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=100,
    )
    if "cannot open shared object file" in done.stderr:
        unavailable(f"a system library of Qt is missing: {done.stderr.splitlines()[-1]}")
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])
    assert seen["threads"] == ["MainThread"]
    assert seen["windows before"] == 0
    assert seen["engine"] == seen["dispatcher"] == ["Running", "Ended"]
    assert seen["windows after"] == 1


def test_jupyter_gets_one_output_that_ends_as_the_last_picture(tmp_path, unavailable):
    if not (find_spec("ipykernel") and find_spec("jupyter_client")):
        unavailable("ipykernel is not installed")
    from jupyter_client.manager import start_new_kernel

    (tmp_path / "run.pickle").write_bytes(pickle.dumps(runs.documents()))
    cell = (
        "import pickle, threading, bluesky_cur\n"
        "view, documents = bluesky_cur.LiveView(), pickle.load(open('run.pickle', 'rb'))\n"
        "engine = threading.Thread(target=lambda: [view(*each) for each in documents])\n"
        "engine.start(); engine.join()"
    )
    environment = {
        **os.environ,
        "IPYTHONDIR": str(tmp_path),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    manager, client = start_new_kernel(cwd=tmp_path, env=environment)
    messages = []
    try:
        reply = client.execute_interactive(cell, output_hook=messages.append, timeout=200)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    first, *updates = [message for message in messages if message["msg_type"].endswith("display_data")]
    assert first["msg_type"] == "display_data"
    assert {message["msg_type"] for message in updates} == {"update_display_data"}
    assert updates[-1]["content"]["transient"] == first["content"]["transient"]
    assert len(updates[-1]["content"]["data"]["image/png"]) > 50_000
