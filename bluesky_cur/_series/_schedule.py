"""When each cube of a series is taken, and where its device stands then."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.protocols import Movable
from bluesky.utils import MsgGenerator

from .._plan.devices._devices import ask, beyond_limits, describe, hinted
from .._plan.devices._origin import position_of
from ..core import _checks

MAX_STEPS = 1000
#: A wait is made of sleeps of at most this many seconds, since a pause repeats the one that it falls in.
_NAP = 1.0


@dataclass(frozen=True)
class Schedule:
    times: list[float] | None
    device: Any
    points: list[float] | None
    settle: float

    @classmethod
    def checked(cls, times: Any, device: Any, points: Any, settle: Any) -> "Schedule":
        if (device is None) != (points is None):
            raise ValueError(
                "device and points go together: give the device and where to set it for each cube."
            )
        if times is None and points is None:
            raise ValueError("A series needs times, such as [0, 600, 1200], or a device and its points.")
        if not (device is None or isinstance(device, Movable)):
            raise ValueError(f"device must be a device with set(), not {device!r:.80}.")
        times, points = _listed("times", times), _listed("points", points)
        if times and (times[0] < 0 or (np.diff(times) < 0).any()):
            raise ValueError(
                "times are seconds from the start of the series, so they must ascend from 0 or more."
            )
        if times and points and len(times) != len(points):
            raise ValueError(
                f"There are {len(times)} times but {len(points)} points. Give one of each per cube."
            )
        if not (_checks.is_number(settle) and settle >= 0):
            raise ValueError(f"settle must be a number of seconds, 0 or more, not {settle!r:.80}.")
        if settle and device is None:
            raise ValueError("settle is the wait after device has moved, but there is no device. Use times.")
        return cls(times, device, points, float(settle))

    def __len__(self) -> int:
        return len(self.times or self.points or ())

    def to_json(self) -> dict[str, Any]:
        device = None if self.device is None else self.device.name
        return {
            "steps": len(self),
            "times": self.times,
            "device": device,
            "points": self.points,
            "settle": self.settle,
        }

    def agrees(self, entry: Mapping[str, Any], steps: int) -> dict[str, bool]:
        """Which parts of an earlier run's schedule are the same, over its first `steps` steps."""
        ours = self.to_json()
        same = {
            key: list(entry[key] or ())[:steps] == (ours[key] or [])[:steps] for key in ("times", "points")
        }
        return same | {"device": entry["device"] == ours["device"]}

    def check_limits(self) -> MsgGenerator[None]:
        for point in self.points or ():
            if error := (yield from beyond_limits(self.device, point)):
                raise ValueError(f"points holds {point:g}, which {self.device.name} refuses: {error}")

    def units(self) -> MsgGenerator[str]:
        keys = (yield from describe(self.device)) or {}
        return str(keys[(hinted(self.device) or list(keys))[0]].get("units") or "") if keys else ""

    def readback(self) -> MsgGenerator[float | None]:
        found: Any
        if not hasattr(self.device, "read"):
            found = yield from position_of(self.device)
        else:
            reading = yield from ask(self.device.read)
            found = reading[(hinted(self.device) or list(reading))[0]]["value"] if reading else None
        return float(found) if _checks.is_number(found) and isfinite(found) else None

    def reach(self, step: int, zero: float) -> MsgGenerator[None]:
        """Move the device, and wait until it has settled and the step is due. Times count from `zero`."""
        due = 0.0 if self.times is None else zero + self.times[step]
        yield from bps.checkpoint()
        if self.points is not None:
            yield from bps.mv(self.device, self.points[step])
            due = max(due, time.time() + self.settle)
        while True:
            yield from bps.checkpoint()
            if (left := due - time.time()) <= 0:
                return
            yield from bps.sleep(min(left, _NAP))


def _listed(name: str, given: Any) -> list[float] | None:
    if given is None:
        return None
    values = _checks.numbers(name, given, MAX_STEPS)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a list of finite numbers, one for each cube, not {given!r:.80}.")
    return list(values.tolist())
