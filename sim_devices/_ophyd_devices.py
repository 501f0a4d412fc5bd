"""Classic ophyd motors, detectors and a shutter that act on a `Replay`."""

import threading
from collections.abc import Callable
from typing import Any

from ophyd import Component, Device, DeviceStatus, Signal, SoftPositioner

from ._fields import data_key, reading
from ._motor_faults import MotorFaults
from ._replay import MCA_WINDOW, UNITS, Replay


def after(seconds: float, action: Callable[[], None]) -> None:
    """Run `action` later on a timer, or here and now if there is nothing to wait for."""
    if seconds:
        timer = threading.Timer(seconds, action)
        timer.daemon = True
        timer.start()
    else:
        action()


class Motor(SoftPositioner):
    """A positioner that reaches its target when its move time is up, unless it is stopped first."""

    def attach(self, replay: Replay, axis: str) -> None:
        self._replay, self._axis = replay, axis
        self._egu, self._limits = UNITS[axis], replay.limits(axis)
        self._lock = threading.RLock()
        self._pending: DeviceStatus | None = None
        self._faults = MotorFaults()
        self._set_position(replay.position[axis])

    def misbehave(self, **faults: Any) -> None:
        """Give the motor `short` moves that go `reach` of the way, a `deadband`, `encoder_noise` or `lag`."""
        self._faults = MotorFaults(**faults)

    def read(self) -> dict[str, Any]:
        readback = self._faults.readback
        return {name: {**each, "value": readback(each["value"])} for name, each in super().read().items()}

    def describe(self) -> dict[str, Any]:
        return {name: {**key, "precision": 3} for name, key in super().describe().items()}

    def move(self, position: float, wait: bool = True, timeout: Any = None, moved_cb: Any = None) -> Any:
        with self._lock:
            status = super().move(position, wait=False, timeout=timeout, moved_cb=moved_cb)
        if wait:
            status.wait()
        return status

    def stop(self, *, success: bool = False) -> None:
        with self._lock:
            self._pending, self._moving = None, False
            super().stop(success=success)

    def arrive(self, position: float) -> None:
        self._replay.arrive(self._axis, position)
        self._set_position(position)

    def _setup_move(self, position: float, status: DeviceStatus) -> None:
        def finish() -> None:
            with self._lock:
                if self._pending is status:
                    self._pending, self._moving = None, False
                    end = self._faults.landing(self.position, float(position))
                    after(self._faults.lag, lambda: self.arrive(end))
                    self._done_moving()

        try:
            seconds = self._replay.begin_move(self._axis)
        except RuntimeError as error:
            self._reset_sub(self._SUB_REQ_DONE)
            status.set_exception(error)
        else:
            self._pending, self._moving = status, True
            after(seconds, finish)


class Monochromator(Device):
    energy = Component(Motor, kind="hinted")


class Stage(Device):
    y = Component(Motor, kind="hinted")
    x = Component(Motor, kind="hinted")


class Control(Signal):
    """A signal that acts at once. `act` raises if it refuses the value."""

    def __init__(self, act: Callable[[Any], None], *, name: str, value: Any) -> None:
        super().__init__(name=name, value=value)
        self._act = act

    def put(self, value: Any, **kwargs: Any) -> None:
        self._act(value)
        super().put(value, **kwargs)

    def set(self, value: Any, **kwargs: Any) -> DeviceStatus:
        self.put(value)
        status = DeviceStatus(self)
        status.set_finished()
        return status


class Detector(Device):
    """Reads the field of `Exposures` that has its name."""

    #: What it reads with no beam, which is added to every reading.
    dark = 0.0

    def __init__(self, replay: Replay, *, name: str) -> None:
        super().__init__(name=name)
        self._replay = replay

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [self.name] if self.name == "det" else []}

    def trigger(self) -> DeviceStatus:
        status = DeviceStatus(self)
        self._replay.trigger(self.name)
        after(self._replay.wait, status.set_finished)
        return status

    def read(self) -> dict[str, Any]:
        latest = reading(self._replay, self.name)
        return {self.name: {**latest, "value": latest["value"] + self.dark}}

    def describe(self) -> dict[str, Any]:
        return {self.name: data_key(self.name)}


class MultiChannelAnalyser(Detector):
    """Reads (element, channel) spectra; the channels in `range(*window)` hold the signal."""

    window = MCA_WINDOW
