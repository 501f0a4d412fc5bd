"""ophyd-async motors, step detectors and a shutter that act on a `Replay`."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ophyd_async.core import (
    KICKED_OFF,
    AsyncStatus,
    Device,
    FlyableLogic,
    FlyMotorInfo,
    MovableLogic,
    SignalRW,
    StandardFlyable,
    StandardMovable,
    StandardReadable,
    StandardReadableFormat,
    soft_signal_r_and_setter,
    soft_signal_rw,
)

from ._fields import data_key, reading
from ._replay import MCA_WINDOW, UNITS, Replay


@dataclass
class Flight:
    """A sweep at constant speed between a run-up and a run-down. Times are shares of the sweep's."""

    info: FlyMotorInfo
    #: How long the run-up takes.
    ramp: float
    up_to_speed: bool = False
    #: How much of the sweep was covered, once it has ended.
    covered: float | None = None

    def at(self, share: Any) -> Any:
        """The position at a time since the run-up ended."""
        if self.ramp:
            before, after = np.clip(-share, 0, self.ramp), np.clip(share - 1, 0, self.ramp)
            share = np.clip(share, 0, 1) - before + after + (before**2 - after**2) / (2 * self.ramp)
        return self.info.start_position + share * (self.info.end_position - self.info.start_position)


@dataclass
class MotorLogic(MovableLogic[float], FlyableLogic[FlyMotorInfo, Flight]):
    """Moves and flights, which take no time unless the beamline was given move times or a dwell."""

    set_readback: Callable[[float], None]
    replay: Replay
    axis: str
    acceleration_time: SignalRW[float]
    # The sweep that a detector is yet to record, and the detector that waits for the next one.
    flight: Flight | None = None
    on_landing: Callable[[Flight], None] | None = None
    _halt: asyncio.Event | None = None

    async def ensure_ready(self) -> None:
        self.flight = None

    async def ensure_stopped(self) -> None:
        if self._halt:
            self._halt.set()

    async def check_move(self, new_position: float) -> None:
        low, high = self.replay.limits(self.axis)
        if not low <= new_position <= high:
            raise ValueError(f"{self.axis} position {new_position} is not within limits {(low, high)}")

    async def move(self, new_position: float, timeout: Any) -> None:
        self.flight = None
        await self.setpoint.set(new_position)
        if await self._travel(self.replay.begin_move(self.axis)) == 1:
            self._arrive(new_position)

    async def prepare_to_fly(
        self, name: str, value: FlyMotorInfo, previous_ctx: Flight | None
    ) -> AsyncGenerator[Flight, None]:
        seconds = await self.acceleration_time.get_value()
        flight = Flight(value, seconds / value.time_for_move)
        yield flight
        await self.check_move(value.ramp_up_start_pos(seconds))
        await self.check_move(value.ramp_down_end_pos(seconds))
        await self.move(value.ramp_up_start_pos(seconds), None)
        self.flight = flight

    async def fly(self, ctx: Flight) -> AsyncGenerator[Any, None]:
        seconds = ctx.info.time_for_move if self.replay.conditions.dwell else 0
        await self.setpoint.set(float(ctx.at(1 + ctx.ramp)))
        ctx.up_to_speed = await self._travel(ctx.ramp * seconds) == 1
        yield KICKED_OFF
        ctx.covered = await self._travel(seconds) if ctx.up_to_speed else 0.0
        self._arrive(float(ctx.at(ctx.covered + ctx.ramp * (ctx.covered == 1))))
        if self.on_landing:
            self.on_landing(ctx)

    async def _travel(self, seconds: float) -> float:
        """Wait out a motion, and give the share of it that was done when it ended."""
        if not seconds:
            return 1.0
        self._halt, began = asyncio.Event(), time.monotonic()
        try:
            await asyncio.wait_for(self._halt.wait(), seconds)
        except TimeoutError:
            return 1.0
        return min((time.monotonic() - began) / seconds, 1.0)

    def _arrive(self, position: float) -> None:
        self.replay.arrive(self.axis, float(position))
        self.set_readback(position)


class Motor(StandardReadable, StandardMovable[float], StandardFlyable[FlyMotorInfo, Flight]):
    def __init__(self, replay: Replay, axis: str, acceleration_time: float) -> None:
        self._replay, self._axis = replay, axis
        position, units = replay.position[axis], UNITS[axis]
        with self.add_children_as_readables(StandardReadableFormat.HINTED_SIGNAL):
            self.user_readback, self._set_readback = soft_signal_r_and_setter(
                float, position, units=units, precision=3
            )
        self.user_setpoint = soft_signal_rw(float, position, units=units, precision=3)
        self.acceleration_time = soft_signal_rw(float, acceleration_time, units="s")
        super().__init__()

    @cached_property
    def logic(self) -> MotorLogic:
        return MotorLogic(
            self.user_setpoint,
            self.user_readback,
            self._set_readback,
            self._replay,
            self._axis,
            self.acceleration_time,
        )


class Motors(StandardReadable):
    """A motor for each axis, as an attribute of that name."""

    def __init__(self, replay: Replay, *axes: str, name: str, acceleration_time: float = 0.0) -> None:
        with self.add_children_as_readables():
            for axis in axes:
                setattr(self, axis, Motor(replay, axis, acceleration_time))
        super().__init__(name=name)
        self.set_name(name, child_name_separator="_")


class Shutter(StandardReadable):
    """Takes and reads "Open" or "Close"."""

    def __init__(self, replay: Replay, *, name: str) -> None:
        self._replay = replay
        with self.add_children_as_readables():
            self.state, self._set_state = soft_signal_r_and_setter(str, "Open")
        super().__init__(name=name)

    @AsyncStatus.wrap
    async def set(self, value: str) -> None:
        self._replay.set_shutter(value)
        self._set_state(value)


class Detector(Device):
    """Reads the field of `Exposures` that has its name."""

    def __init__(self, replay: Replay, *, name: str) -> None:
        self._replay = replay
        super().__init__(name=name)

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [self.name] if self.name == "det" else []}

    @AsyncStatus.wrap
    async def trigger(self) -> None:
        self._replay.trigger(self.name)
        await asyncio.sleep(self._replay.wait)

    async def read(self) -> dict[str, Any]:
        return {self.name: reading(self._replay, self.name)}

    async def describe(self) -> dict[str, Any]:
        return {self.name: data_key(self.name)}


class MultiChannelAnalyser(Detector):
    window = MCA_WINDOW
