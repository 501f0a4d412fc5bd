"""Run by test_live_view in a process of its own, with a Qt backend. Prints what it saw."""

import asyncio
import json
import threading

import matplotlib.pyplot as plt
from bluesky import RunEngine
from bluesky.plan_stubs import sleep
from matplotlib.backends.qt_compat import QtWidgets

from bluesky_cur import LiveView, adaptive_cur_scan
from bluesky_cur._view import _watch
from sim_devices import SimBeamline, phantom

threads, states, documents = set(), [], []
draw = _watch.draw


def spy(figure, scene, *texts):
    draw(figure, scene, *texts)
    threads.add(threading.current_thread().name)
    states.append("Running" if scene.result.stop_reason is None else "Ended")


def until_drawn(energy):
    """Hold the scan until the window has drawn it, which it can do only from the other thread."""
    while not states:
        yield from sleep(0.02)


async def dispatch():
    """As a RemoteDispatcher does: asyncio on the main thread, and no Qt event loop."""
    for batch, state in (documents[:-1], "Running"), (documents[-1:], "Ended"):
        for name, doc in batch:
            view(name, doc)
        while state not in states:
            await asyncio.sleep(0.02)


app = QtWidgets.QApplication([])  # With no display, matplotlib accepts Qt only if it is running already.
plt.switch_backend("qtagg")
_watch.draw = spy
view = LiveView(interval=1000)
seen = {"windows before": len(plt.get_fignums())}

sample = phantom((12, 10, 8), species=2, seed=3)
bl = SimBeamline(sample.cube, sample.energies)
RE = RunEngine()
RE.subscribe(view)
RE.subscribe(lambda *named: documents.append(named))
options = {"unit": "line", "fly": bl.flyer("array"), "per_energy": until_drawn}
RE(adaptive_cur_scan(*bl.scan_args, threshold=0.05, max_fraction=0.9, seed=1, **options))
while "Ended" not in states:
    plt.gcf().canvas.start_event_loop(0.05)
seen["engine"] = states.copy()

states.clear()
plt.gcf().canvas.manager.window.close()  # The next run must open it again.
asyncio.run(asyncio.wait_for(dispatch(), 100))
print(
    json.dumps(
        seen | {"dispatcher": states, "threads": list(threads), "windows after": len(plt.get_fignums())}
    )
)
