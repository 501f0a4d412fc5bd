"""A caproto IOC that serves a `Replay`. `soft_ioc` runs it, and sends its arguments on stdin."""

import asyncio
import os
import pickle
import socket
import sys
import threading
from typing import Any

import numpy as np
from caproto import (
    AlarmSeverity,
    AlarmStatus,
    ChannelDouble,
    ChannelEnum,
    ChannelInteger,
    ChannelString,
)
from caproto.asyncio.server import Context

from ._ioc_detectors import Camera, on_put, scaler_fields
from ._motor_faults import MotorFaults
from ._replay import RING_CURRENT, UNITS, Replay


class _Database(dict[str, Any]):
    """Makes the camera's records as they are asked for."""

    def __init__(self, prefix: str, records: dict[str, Any], camera: Camera) -> None:
        super().__init__({prefix + name: channel for name, channel in records.items()})
        self._prefix, self._camera = f"{prefix}camera:", camera

    def __missing__(self, name: str) -> Any:
        if not name.startswith(self._prefix):
            raise KeyError(name)
        return self._camera.record(name.removeprefix(self._prefix))


class _MotorRecord:
    """The fields of a motor record that ophyd's EpicsMotor connects to."""

    def __init__(self, replay: Replay, axis: str, faults: MotorFaults) -> None:
        self._replay, self._axis, self._faults = replay, axis, faults
        self._motion: asyncio.Task[None] | None = None
        low, high = replay.limits(axis)
        position = {"value": replay.position[axis], "units": UNITS[axis], "precision": 3}
        setpoint = ChannelDouble(**position, lower_ctrl_limit=low, upper_ctrl_limit=high)
        numbers = {"OFF": 0.0, "VELO": 0.0, "ACCL": 0.0, "LLM": low, "HLM": high}
        flags = ("DIR", "FOFF", "SET", "MOVN", "HLS", "LLS", "TDIR", "HOMF", "HOMR")
        self.fields = {
            "VAL": on_put(setpoint, self._start),
            "STOP": on_put(ChannelInteger(value=0), self._stop),
            "RBV": ChannelDouble(**position),
            "DMOV": ChannelInteger(value=1),
            "EGU": ChannelString(value=UNITS[axis]),
            **{field: ChannelDouble(value=value) for field, value in numbers.items()},
            **{field: ChannelInteger(value=0) for field in flags},
        }

    async def _start(self, target: float) -> None:
        await self._stop(1)
        await self._set_moving(True)
        self._motion = asyncio.create_task(self._move(float(target)))

    async def _stop(self, value: int) -> None:
        if self._motion and self._motion.cancel():
            await self._set_moving(False)

    async def _move(self, target: float) -> None:
        try:
            await asyncio.sleep(self._replay.begin_move(self._axis))
        except RuntimeError:
            status, severity = AlarmStatus.STATE, AlarmSeverity.MAJOR_ALARM
        else:
            status, severity = AlarmStatus.NO_ALARM, AlarmSeverity.NO_ALARM
            target = self._faults.landing(self._replay.position[self._axis], target)
            if self._faults.lag:
                await self._set_moving(False)
                await asyncio.sleep(self._faults.lag)
            self._replay.arrive(self._axis, target)
        position = self._faults.readback(self._replay.position[self._axis])
        await self.fields["RBV"].write(position, status=status, severity=severity, verify_value=False)
        await self._set_moving(False)

    async def _set_moving(self, moving: bool) -> None:
        await self.fields["MOVN"].write(int(moving))
        await self.fields["DMOV"].write(int(not moving))


def _database(replay: Replay, faults: dict[str, MotorFaults]) -> dict[str, Any]:
    values = {name: ChannelDouble(value=0.0, precision=4) for name in ("det", "monitor")}
    current = ChannelDouble(value=RING_CURRENT, units="mA")
    loop = asyncio.get_running_loop()

    def report_current(value: float) -> None:
        asyncio.run_coroutine_threadsafe(current.write(value), loop)

    async def set_shutter(state: str) -> None:
        replay.set_shutter(state)

    def acquire(detector: str) -> Any:
        async def expose(_: int) -> None:
            replay.trigger(detector)
            await asyncio.sleep(replay.conditions.dwell)
            for name, channel in values.items():
                await channel.write(float(getattr(replay.latest, name)[0]))

        return on_put(ChannelInteger(value=0), expose)

    replay.report_current = report_current
    return {
        **{
            f"{axis}.{field}": pv
            for axis in UNITS
            for field, pv in _MotorRecord(replay, axis, faults[axis]).fields.items()
        },
        **{f"{name}:Value": channel for name, channel in values.items()},
        **{f"{name}:Acquire": acquire(name) for name in values},
        **{f"scaler.{field}": pv for field, pv in scaler_fields(replay).items()},
        "shutter": on_put(ChannelEnum(value="Open", enum_strings=["Close", "Open"]), set_shutter),
        "ring_current": current,
    }


async def _serve(prefix: str, replay: Replay, faults: dict[str, MotorFaults]) -> None:
    async def announce(_: Any) -> None:
        # Without this, the updates that end a move wait 40 ms for an acknowledgement.
        for listener in server.tcp_sockets.values():
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        print("ready", flush=True)

    server = Context(_Database(prefix, _database(replay, faults), Camera(replay)))
    await server.run(startup_hook=announce)


def _exit_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


def main() -> None:
    prefix, folder, arguments, faults = pickle.load(sys.stdin.buffer)
    replay = Replay(*arguments)
    replay.exposures = np.load(folder / "exposures.npy", mmap_mode="r+")
    replay.dose = np.load(folder / "dose.npy", mmap_mode="r+")
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    asyncio.run(_serve(prefix, replay, faults))


if __name__ == "__main__":
    main()
