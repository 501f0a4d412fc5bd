"""Running a plan of the user's inside the scan. It may use the scan's devices and open runs of its own."""

import logging
from collections.abc import Iterable
from typing import Any

from bluesky.plan_stubs import stage_all, unstage_all
from bluesky.utils import IllegalMessageSequence, Msg, MsgGenerator, ensure_generator, short_uid

from ..._documents import PRIMARY
from .._setup import ScanArguments
from ..devices._devices import read_all, restage, rewritten, roots
from ..devices._file_names import check_restaging
from ._readout import Readout

logger = logging.getLogger("bluesky_cur")


class Guest:
    """Keeps such a plan from disturbing the scan's streams, or the staging of its devices."""

    def __init__(self, name: str, setup: ScanArguments, stream: str, readout: Readout) -> None:
        self._name, self._setup, self._stream, self._readout = name, setup, stream, readout
        self._ours = roots([*setup.detectors, *setup.motors, *setup.flyers])
        #: The scan's devices that the plan has taken over, and all devices that it has left staged.
        self._lent: dict[Any, None] = {}
        self._staged: dict[Any, None] = {}
        #: The keys of its open runs, and the one that stands in for none.
        self._runs: dict[Any, None] = {}
        self._run_key = short_uid(name)
        self._own_stream = name
        #: What it has read into the scan's run, beside the scan's own devices.
        self._others: dict[Any, None] = {}
        self._bundling = self._prepared = False

    def run(self, plan: Iterable[Msg]) -> MsgGenerator[Any]:
        """Follow it with `take_back`."""
        self._own_stream, self._prepared = self._name, False
        return (yield from rewritten(ensure_generator(plan), self._pass_on))

    def clean_up(self) -> MsgGenerator[None]:
        """Close what a plan that was cut short has left open."""
        for key in list(self._runs):
            yield from self._pass_on(Msg("close_run", run=key, exit_status="abort", reason="interrupted"))
        for device in reversed(list(self._staged)):
            yield from self.run(unstage_all(device))

    def take_back(self) -> MsgGenerator[None]:
        """Stage for the scan again the devices that the plan took over."""
        if not self._lent:
            return
        nested = [] if self._setup.fly is None else self._setup.fly.nested
        yield from unstage_all(*(device for device in self._staged if device in self._lent))
        yield from stage_all(*self._lent)
        yield from restage([flyer for flyer in nested if roots([flyer])[0] in self._lent])
        self._staged = {device: None for device in self._staged if roots([device])[0] not in self._lent}
        self._lent = {}
        self._readout.restaged()

    def _pass_on(self, msg: Msg) -> MsgGenerator[Any]:
        self._setup.shutter.overhear(msg)
        self._prepared |= msg.command == "prepare"
        if msg.command in ("stage", "unstage"):
            yield from self._lend(msg)
        if msg.command == "trigger" and not (self._lent or self._prepared or self._readout.ready_to_step):
            if (fly := self._setup.fly) is not None:  # A flight leaves detectors set for a whole line.
                yield from fly.ready_to_step(self._setup.detectors)
            self._readout.ready_to_step = True
        if msg.run is None and (msg.command == "open_run" or self._run_key in self._runs):
            msg = msg._replace(run=self._run_key)
        if msg.command == "open_run":
            return (yield from self._open_run(msg))
        if msg.command == "close_run":
            self._runs.pop(msg.run, None)
        return (yield from self._within_scan(msg)) if msg.run is None else (yield msg)

    def _lend(self, msg: Msg) -> MsgGenerator[None]:
        if (root := roots([msg.obj])[0]) in self._ours and root not in self._lent:
            check_restaging([root], f"by {self._name}", unless_unknown=True)
            self._lent[root] = None
            yield from unstage_all(root)
        self._staged.pop(msg.obj, None)
        if msg.command == "stage":
            self._staged[msg.obj] = None

    def _open_run(self, msg: Msg) -> MsgGenerator[Any]:
        try:
            uid = yield msg
        except IllegalMessageSequence as error:
            raise ValueError(
                f"{self._name} opens a run inside the scan's, which a preprocessor cannot follow ({error}). "
                "Empty the monitors and flyers of SupplementalData for this scan, or wrap the inner one in "
                "bluesky.preprocessors.stub_wrapper."
            ) from error
        self._runs[msg.run] = None
        return uid

    def _within_scan(self, msg: Msg) -> MsgGenerator[Any]:
        """Pass on a message that belongs to the scan's own run."""
        if msg.command == "configure":
            return (yield from self._configure(msg))
        if msg.command == "set":  # Scans of different motors read different devices, so need a stream each.
            self._own_stream = f"{self._name}_{getattr(msg.obj, 'name', '')}"
        elif msg.command in ("create", "declare_stream") and msg.kwargs.get("name") == PRIMARY:
            msg = msg._replace(kwargs={**msg.kwargs, "name": self._own_stream})
        elif msg.command == "read" and self._bundling:
            ours = self._setup.readables
            self._others.update({device: None for device in (msg.obj, *msg.args) if device not in ours})
        if msg.command in ("create", "save", "drop"):
            self._bundling = msg.command == "create"
        return (yield msg)

    def _configure(self, msg: Msg) -> MsgGenerator[Any]:
        """bluesky 1.16 describes each of the device's streams anew from what it knows of the latest one."""
        yield Msg("create", name=self._stream)
        yield from read_all([other for other in self._others if not hasattr(other, "collect_asset_docs")])
        yield Msg("drop")
        try:
            return (yield msg)
        except KeyError as error:
            if not (error.args and hasattr(error.args[0], "read")):
                raise
            logger.warning("%s is configured, but the run may still record its old settings.", msg.obj.name)
            return None, None
