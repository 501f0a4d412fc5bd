"""A beamline whose sample reacts as a potential is raised."""

import asyncio

import numpy as np
from bluesky import RunEngine
from bluesky.utils import DuringTask
from ophyd import SoftPositioner

from bluesky_cur import adaptive_cur_series
from bluesky_cur._catalog._journal import JournalWriter
from sim_devices import SimBeamline, phantom

SHAPE = (24, 14, 14)
POINTS = [0.0, 0.3, 0.7]
_LOOP = asyncio.new_event_loop()


class Cell:
    """`potential` is the reaction's progress. A new species appears from 0.5 on."""

    def __init__(self, shape=SHAPE, **conditions):
        self.shape, self.documents, self.messages = shape, [], []
        self._cube = self.state(0.0).cube
        self.bl = SimBeamline(self._cube, self.state(0.0).energies, **conditions)
        self.potential = SoftPositioner(name="potential", egu="V", limits=(0, 1), init_pos=0.0)
        self.potential.subscribe(self._react, run=False)
        self.RE = RunEngine(
            loop=_LOOP, call_returns_result=True, context_managers=[], during_task=DuringTask()
        )
        self.RE.subscribe(lambda name, doc: self.documents.append((name, doc)))
        self.RE.msg_hook = self.messages.append
        self.flyer = self.bl.flyer("array")

    def state(self, progress):
        return phantom(self.shape, species=2, seed=2, progress=progress)

    def plan(self, **options):
        defaults = {
            "device": self.potential,
            "points": POINTS,
            "threshold": 0.05,
            "seed": 1,
            "max_fraction": 1.0,
        }
        defaults |= {"fly": self.flyer, "unit": "line"}
        return adaptive_cur_series(*self.bl.scan_args, **defaults | options)

    def run(self, **options):
        with np.printoptions(threshold=1, edgeitems=1):  # Validating an event prints its arrays.
            return self.RE(self.plan(**options)).plan_result

    def pause_at(self, when):
        """Pause once, just after the first message for which `when` is true."""

        def hear(msg):
            if when(msg):
                self.RE.msg_hook = self.messages.append
                self._pausing = self.RE.loop.create_task(self.RE._request_pause_coro())

        self.RE.msg_hook = hear

    def starts(self):
        return [doc for name, doc in self.documents if name == "start"]

    def _react(self, value, **_):
        self._cube[:] = self.state(value).cube


def journals(documents, folder):
    """Write each run's journal, and return the paths."""
    paths = []
    for name, doc in documents:
        if name == "start":
            paths.append(folder / f"{doc['uid']}.jsonl")
            paths[-1].unlink(missing_ok=True)
            journal = JournalWriter(paths[-1])
        journal.append(name, doc)
        if name == "stop":
            journal.close()
    return paths
