"""From the detectors' readings to emitted values, for points and lines alike."""

import statistics
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from .._documents import DISCARDED, VALUES, Quantity, pack_values
from ..core._arrays import Floats
from ._devices import outermost, restage
from ._guard import InterruptionHandler
from ._publisher import Publisher
from ._setup import Setup
from ._shot import Shot
from ._tap import Tap

#: Without `monitor_min`, a monitor has dropped out when it reads less than this share of its recent values.
_DROPPED = 0.01


class Readout:
    """Gathers raw readings, derives and emits their values, and restages detectors that need it."""

    def __init__(
        self, setup: Setup, quantity: Quantity, guard: InterruptionHandler, tap: Tap, publisher: Publisher
    ) -> None:
        self.quantity, self.tap = quantity, tap
        #: What was wrong with the last shot that gave no values at all.
        self.problem = ""
        #: Events emitted with values for the callback.
        self.emitted = 0
        #: Whether detectors that also fly are set to take single frames.
        self.ready_to_step = False
        self._guard, self._publisher = guard, publisher
        self._readbacks = outermost(motor for motor in setup.motors[:2] if isinstance(motor, Readable))
        self._fluxes: deque[float] = deque(maxlen=15)

    def gather(self, names: Iterable[str]) -> MsgGenerator[dict[str, Floats]]:
        """Return what came for these data keys since the tap began to listen, with a row for each event."""
        disturbed = self._guard.disturbed
        raw = yield from self.tap.take()
        for name in names:
            if not disturbed and not self.tap.described(name):
                raise ValueError(f"signal {name!r} is unknown: no device gave that data key. Choose another.")
            raw.setdefault(name, np.empty(0))
        return raw

    def emit(
        self, shot: Shot, labels: Mapping[str, Any], values: Floats, *, delivered: int
    ) -> MsgGenerator[None]:
        """Emit a shot's values, which are in ascending order of pixel."""
        columns = {
            **labels,
            "cur_role": DISCARDED if self._guard.disturbed else labels["cur_role"],
            "cur_count": shot.num,
            "cur_reversed": shot.backwards,
            "cur_delivered": delivered,
            "cur_packed": pack_values(values),
        }
        yield from self._publisher.emit(VALUES, columns, self._readbacks)
        self.emitted += 1

    def derive(self, readings: Mapping[str, Floats], shot: Shot) -> Floats:
        """Return a value for each point of the readings, NaN where it is bad."""
        values, self.problem = self.quantity.derive(readings, shot.energy), ""
        flux = self.quantity.flux(readings)
        if flux is not None and self.quantity.monitor_min is None and (good := np.isfinite(values)).any():
            level = float(np.median(flux[good]))
            usual = statistics.median(self._fluxes) if self._fluxes else level
            values[flux < _DROPPED * usual] = np.nan
            if level < _DROPPED * usual:
                self.problem = (
                    f" The monitor fell from {usual:g} to {level:g}; if it should, set monitor_min."
                )
            elif not self._guard.disturbed:
                self._fluxes.append(level)
        return values

    def reset_unless_filed(self, devices: list[Any]) -> MsgGenerator[None]:
        """An interrupted first read can lose the resource document, which only a new file makes good."""
        if not self.tap.filed:
            yield from self.reset([device for device in devices if hasattr(device, "collect_asset_docs")])

    def reset(self, devices: list[Any]) -> MsgGenerator[None]:
        self.ready_to_step = self.tap.filed = False
        if not (yield from self._guard.attempt(restage(outermost(devices)))):
            raise RuntimeError("The detectors could not be staged again after an interruption.")
