"""Where position zero is, when the plan runs under `relative_set_wrapper`.

That wrapper adds to the value of each ``set`` message, and tells the plan nothing. But limits, readbacks and
flown lines are absolute. So the plan sends a ``set`` to a stand-in for the motor, and sees what arrives.
"""

from collections.abc import Mapping
from math import isnan, nan
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.preprocessors import msg_mutator
from bluesky.protocols import Locatable, Readable
from bluesky.utils import Msg, MsgGenerator, ensure_generator

from ._devices import ask, hinted


class _StandIn:
    """Equal to a device for as long as `device` is kept, and moves nothing."""

    name = "cur_origin"
    parent = None
    #: What a wrapper takes for the origin, unless it has noted the device's own already.
    position = nan

    def __init__(self, device: Any) -> None:
        self.device, self._hash = device, hash(device)
        self.received: float | None = None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.device

    def set(self, value: Any) -> Any:
        from ophyd.status import StatusBase

        self.received = _scalar(value)
        status = StatusBase()
        status.set_finished()
        return status


def origin_of(device: Any, value: float) -> MsgGenerator[float | None]:
    """Return what would be added to a `value` sent to the device now, or None if no wrapper adds anything."""
    stand_in = _StandIn(device)
    try:
        yield from bps.abs_set(stand_in, value, wait=True)
    finally:
        stand_in.device = None
    if stand_in.received is None:
        return None
    if isnan(stand_in.received):
        return (yield from position_of(device))
    return stand_in.received - value or None


def position_of(device: Any) -> MsgGenerator[float]:
    """Return the position that `relative_set_wrapper` would take for the origin, or NaN if there is none."""
    if isinstance(device, Locatable):
        return _scalar((yield from ask(device.locate))["setpoint"])
    if hasattr(device, "position"):
        return _scalar(device.position)
    reading = (yield from ask(device.read)) if isinstance(device, Readable) else {}
    return _scalar(reading[(hinted(device) or list(reading))[0]]["value"]) if reading else nan


def absolute_sets(plan: Any, origins: Mapping[Any, float]) -> MsgGenerator[Any]:
    """Run a plan whose positions are absolute, by taking off what the wrapper will add."""

    def rewrite(msg: Msg) -> Msg:
        if msg.command == "set" and origins.get(msg.obj):
            return Msg("set", msg.obj, msg.args[0] - origins[msg.obj], run=msg.run, **msg.kwargs)
        return msg

    return (yield from (msg_mutator(ensure_generator(plan), rewrite) if any(origins.values()) else plan))


def _scalar(value: Any) -> float:
    """A PseudoPositioner of one axis has a tuple for a position."""
    return float(np.ravel(np.array(value, float))[0])
