"""The user's `per_energy` plan, which may use the scan's own detectors and open a run of its own."""

import inspect
import logging
import sys
from typing import Any

import numpy as np
from bluesky.plan_stubs import stage_all, unstage_all
from bluesky.utils import IllegalMessageSequence, Msg, MsgGenerator, ensure_generator, short_uid

from ..._documents import PLAN_NAME, PRIMARY
from .._setup import ScanArguments
from ..devices._devices import read_all, restage, rewritten, roots
from ._readout import Readout

logger = logging.getLogger("bluesky_cur")


def named_hook(given: Any) -> Any:
    """Look a name up among the plans of the modules that offer the scan, as a server's plan module does."""
    if not isinstance(given, str):
        return given
    found = set()
    for name, module in list(sys.modules.items()):
        members = getattr(module, "__dict__", {})
        if name.partition(".")[0] == "bluesky_cur" or PLAN_NAME not in members or given.startswith("_"):
            continue
        plan = members.get(given) if given in members.get("__all__", members) else None
        if plan is not None and plan is not members[PLAN_NAME] and _is_plan(plan):
            found.add(plan)
    if len(found) != 1:
        raise ValueError(
            f"per_energy is {given!r:.80}, but {len(found) or 'no'} plans have that name. It must be one "
            f"generator function, exported by the module that exports {PLAN_NAME}."
        )
    return found.pop()


def _is_plan(function: Any) -> bool:
    return inspect.isfunction(function) and inspect.isgeneratorfunction(inspect.unwrap(function))


class EnergyHook:
    """Runs `per_energy` so that it disturbs neither the scan's streams nor the staging of its devices."""

    def __init__(self, setup: ScanArguments, stream: str, readout: Readout) -> None:
        self._setup, self._stream, self._readout = setup, stream, readout
        self._staged = roots([*setup.detectors, *setup.motors, *setup.flyers])
        #: The scan's devices that the hook has taken over, and whether it has each staged.
        self._lent: dict[Any, bool] = {}
        self._run_key: str | None = None
        self._own_stream = "per_energy"
        #: What the hook has read into the scan's run, beside the scan's own devices.
        self._others: dict[Any, None] = {}
        self._bundling = self._prepared = False

    def run(self, energy: float) -> MsgGenerator[Any]:
        """Return the further (dy, dx) that the hook asks for, or 0."""
        hook, self._own_stream, self._prepared = self._setup.per_energy, "per_energy", False
        try:
            inspect.signature(hook).bind(energy)
        except TypeError:
            outcome = hook()
        else:
            outcome = hook(energy)
        if hasattr(outcome, "send"):
            outcome = yield from rewritten(ensure_generator(outcome), self._pass_on)
        if self._lent:
            lent, self._lent = self._lent, {}
            yield from unstage_all(*(device for device, staged in lent.items() if staged))
            yield from stage_all(*lent)
            nested = [] if self._setup.fly is None else self._setup.fly.nested
            yield from restage([flyer for flyer in nested if roots([flyer])[0] in lent])
            self._readout.restaged()
        return _checked_offset(outcome)

    def _pass_on(self, msg: Msg) -> MsgGenerator[Any]:
        if msg.command in ("stage", "unstage") and (root := roots([msg.obj])[0]) in self._staged:
            if root not in self._lent:
                yield from unstage_all(root)
            self._lent[root] = msg.command == "stage"
        self._prepared |= msg.command == "prepare"
        if msg.command == "trigger" and not (self._lent or self._prepared or self._readout.ready_to_step):
            if (fly := self._setup.fly) is not None:  # A flight leaves detectors set for a whole line.
                yield from fly.ready_to_step(self._setup.detectors)
            self._readout.ready_to_step = True
        if msg.run is not None:
            return (yield msg)
        if msg.command == "open_run":
            return (yield from self._open_run(msg))
        if (key := self._run_key) is not None:
            if msg.command == "close_run":
                self._run_key = None
            return (yield msg._replace(run=key))
        return (yield from self._within_scan(msg))

    def _open_run(self, msg: Msg) -> MsgGenerator[Any]:
        self._run_key = short_uid("per_energy")
        try:
            return (yield msg._replace(run=self._run_key))
        except IllegalMessageSequence as error:
            raise ValueError(
                f"per_energy opens a run inside the scan's, which a preprocessor cannot follow ({error}). "
                "Wrap its scan in bluesky.preprocessors.stub_wrapper."
            ) from error

    def _within_scan(self, msg: Msg) -> MsgGenerator[Any]:
        """Pass on a message that belongs to the scan's own run."""
        if msg.command == "configure":
            return (yield from self._configure(msg))
        if msg.command == "set":  # Scans of different motors read different devices, so need a stream each.
            self._own_stream = f"per_energy_{getattr(msg.obj, 'name', '')}"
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


def _checked_offset(given: Any) -> Any:
    """A hook that ends with ``return (yield from mv(...))`` returns statuses, which mean no offset."""
    if given is None or (isinstance(given, tuple) and given and all(hasattr(item, "done") for item in given)):
        return 0.0
    try:
        offset = np.array(given, float)
    except (TypeError, ValueError):
        offset = np.empty(0)
    if offset.shape != (2,) or not np.isfinite(offset).all():
        raise ValueError(f"per_energy must return None or a finite (dy, dx), not {given!r:.80}.")
    return offset
