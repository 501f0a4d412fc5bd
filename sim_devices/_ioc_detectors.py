"""The records of a camera and of a scaler, which count for as long as they are set to."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from caproto import ChannelChar, ChannelDouble, ChannelEnum, ChannelInteger, ChannelString

from ._hdf5 import DATASET
from ._replay import Exposures, Replay

FRAME = (2, 2)
#: In seconds: the camera's shortest exposure, and the step in which it is set.
SHORTEST, STEP = 2e-4, 1e-5
#: The scaler's clock, in hertz.
CLOCK = 1e7
_LAST_FILE = {"Path": "/data/", "Name": "frame", "Template": "%s%s_%3.3d.h5"}


def on_put(channel: Any, action: Callable[[Any], Awaitable[Any]]) -> Any:
    """Make a put to `channel` complete only once `action` has. What that returns takes the value's place."""
    verify = channel.verify_value

    async def verify_and_act(value: Any) -> Any:
        value = await verify(value)
        return value if (taken := await action(value)) is None else taken

    channel.verify_value = verify_and_act
    return channel


async def _expose(replay: Replay, detector: str, seconds: float) -> Exposures:
    if seconds / replay.conditions.full_dwell != replay.share:
        replay.count_for(seconds)
    replay.trigger(detector)
    await asyncio.sleep(replay.wait)
    return replay.latest


def _text(value: str) -> Any:
    return ChannelChar(value=value, max_length=256, string_encoding="latin-1", report_as_string=False)


def _choice(*options: str) -> Any:
    return ChannelEnum(value=options[0], enum_strings=options)


class Camera:
    """An areaDetector driver, with an HDF5 plugin. The records that play no part here are plain numbers."""

    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._file: Any = None
        dwell, no_or_yes = replay.conditions.full_dwell, lambda: _choice("No", "Yes")
        self._makers: dict[str, Callable[[], Any]] = {
            "cam1:Acquire": lambda: ChannelInteger(value=0),
            "cam1:AcquireTime": lambda: ChannelDouble(value=dwell),
            "cam1:AcquirePeriod": lambda: ChannelDouble(value=dwell + 0.002),
            "cam1:NumImages": lambda: ChannelInteger(value=1),
            "cam1:DataType": lambda: _choice("Float64"),
            "cam1:PortName": lambda: ChannelString(value="CAM"),
            "cam1:ArraySizeY": lambda: ChannelInteger(value=FRAME[0]),
            "cam1:ArraySizeX": lambda: ChannelInteger(value=FRAME[1]),
            "HDF1:ArraySize1": lambda: ChannelInteger(value=FRAME[0]),
            "HDF1:ArraySize0": lambda: ChannelInteger(value=FRAME[1]),
            "HDF1:PortName": lambda: ChannelString(value="HDF"),
            "HDF1:NDArrayPort": lambda: ChannelString(value="CAM"),
            "HDF1:PluginType": lambda: ChannelString(value="NDFileHDF5"),
            "HDF1:EnableCallbacks": lambda: _choice("Disable", "Enable"),
            "HDF1:FileWriteMode": lambda: _choice("Single", "Capture", "Stream"),
            "HDF1:SWMRMode": lambda: _choice("Off", "On"),
            "HDF1:FilePathExists": lambda: ChannelInteger(value=1),
            **{f"HDF1:{name}": lambda: ChannelInteger(value=0) for name in ("FileNumber", "NumCapture")},
            **{f"HDF1:{name}": no_or_yes for name in ("BlockingCallbacks", "AutoIncrement", "AutoSave")},
            **{f"HDF1:File{name}": partial(_text, value) for name, value in _LAST_FILE.items()},
        }
        self._records: dict[str, Any] = {}
        self._actions = {
            "cam1:Acquire": self._acquire,
            "cam1:AcquireTime": self._set_exposure,
            "HDF1:Capture": self._capture,
        }

    def record(self, name: str) -> Any:
        """A setting, or with "_RBV" its readback."""
        setting = name.removesuffix("_RBV")
        if setting not in self._records:
            make = self._makers.get(setting, lambda: ChannelDouble(value=0.0))
            readback = self._records[f"{setting}_RBV"] = make()
            self._records[setting] = on_put(make(), self._actions.get(setting, readback.write))
        return self._records[name]

    def _readback(self, setting: str) -> Any:
        return self.record(f"{setting}_RBV")

    async def _set_exposure(self, seconds: float) -> None:
        """The driver rounds it, and keeps it within the period. Only the readback tells."""
        period = self._readback("cam1:AcquirePeriod").value or np.inf
        await self._readback("cam1:AcquireTime").write(
            STEP * round(min(max(seconds, SHORTEST), period) / STEP)
        )

    async def _acquire(self, on: int) -> None:
        if on:
            await self._readback("cam1:Acquire").write(1)
            seen = await _expose(self._replay, "camera", self._readback("cam1:AcquireTime").value)
            if self._file:
                frames = self._file[DATASET]
                frames.resize(len(frames) + 1, 0)
                frames[-1] = seen.det[0] / np.prod(FRAME)
                if self._file.swmr_mode:
                    frames.flush()
        await self._readback("cam1:Acquire").write(0)

    async def _capture(self, on: int) -> None:
        if self._file:
            self._file.close()
        if on:
            folder, name, number, template, swmr = (
                self._readback(f"HDF1:{each}").value
                for each in ("FilePath", "FileName", "FileNumber", "FileTemplate", "SWMRMode")
            )
            self._file = file = h5py.File(Path(template % (folder, name, number)), "x", libver="latest")
            file.create_dataset(DATASET, (0, *FRAME), "<f8", maxshape=(None, *FRAME))
            if swmr == "On":
                file.swmr_mode = True
            await self._readback("HDF1:FileNumber").write(number + 1)
        await self._readback("HDF1:Capture").write(on)


def scaler_fields(replay: Replay) -> dict[str, Any]:
    """A scaler record. Its first channel counts the clock, the second `monitor` and the third `det`."""
    channels = range(1, 33)
    fields = {f"{kind}{n}": ChannelDouble(value=0.0) for kind in ("S", "PR", "G") for n in channels}
    fields |= {name: ChannelDouble(value=0.0) for name in ("DLY", "DLY1", "T", "TP1", "RATE", "RAT1")}
    fields |= {name: ChannelString(value="") for name in ("EGU", *(f"NM{n}" for n in channels))}

    async def whole_ticks(seconds: float) -> float:
        return round(seconds * CLOCK) / CLOCK

    async def count(_: int) -> int:
        seen = await _expose(replay, "scaler", seconds := fields["TP"].value)
        for name, value in {"S1": seconds * CLOCK, "S2": seen.monitor[0], "S3": seen.det[0]}.items():
            await fields[name].write(float(value))
        return 0

    fields["TP"] = on_put(ChannelDouble(value=replay.conditions.full_dwell), whole_ticks)
    fields["CNT"] = on_put(ChannelInteger(value=0), count)
    return fields | {"CONT": _choice("OneShot", "AutoCount"), "FREQ": ChannelDouble(value=CLOCK)}
