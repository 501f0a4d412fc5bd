"""Knowing ophyd-async's devices, without importing it for a scan that has none."""

import sys
from importlib.metadata import version
from typing import Any
from xml.etree import ElementTree

from bluesky.utils import MsgGenerator

from ._devices import ask

#: Seconds. An area detector that is given no dead time at all keeps the frame period that it had.
_LEAST_DEADTIME = 1e-9
#: Where an area detector and an Eiger keep their exposure, their frame period and their trigger settings.
_EXPOSURES = (
    ("driver", "acquire_time", "acquire_period", ("num_images", "image_mode", "trigger_mode")),
    ("detector", "count_time", "frame_time", ("trigger_mode", "nimages", "ntrigger")),
)


def is_async(device: Any, class_name: str = "Device") -> bool:
    core = sys.modules.get("ophyd_async.core")
    return core is not None and isinstance(device, getattr(core, class_name))


def check_version(device: Any) -> None:
    """Refuse to fly a device, or to prepare its dwell, with an ophyd-async that prepares otherwise."""
    if is_async(device) and not hasattr(sys.modules["ophyd_async.core"], "FlyableLogic"):
        raise ValueError(
            f"To fly {device.name}, or to prepare its dwell, the plan needs ophyd-async 0.22 or later, but "
            f"this is {version('ophyd-async')}. Upgrade it, or give count_time and Fly(image=routine)."
        )


def exposure_signals(detector: Any) -> tuple[Any, Any, list[Any]]:
    """A detector's exposure and frame period, each None if unknown, and what else `prepare` changes."""
    for part, exposure, period, others in _EXPOSURES:
        if hasattr(io := getattr(detector, part, None), exposure):
            found = [getattr(io, name) for name in others if hasattr(io, name)]
            return getattr(io, exposure), getattr(io, period, None), found
    return None, None, []


def period_of(signal: Any) -> Any:
    """The frame period that goes with a camera's exposure, classic or not, or None."""
    io = getattr(signal, "parent", None)
    periods = (period for _, exposure, period, _ in _EXPOSURES if getattr(io, exposure, None) is signal)
    return getattr(io, next(periods, ""), None)


def has_logic(flyer: Any, class_name: str) -> bool:
    panda = sys.modules.get("ophyd_async.fastcs.panda")
    return isinstance(getattr(flyer, "logic", None), getattr(panda, class_name, ()))


def is_gate(flyer: Any) -> bool:
    """Whether a flyer is a PandA's position compare or sequencer."""
    return has_logic(flyer, "StaticPcompFlyableLogic") or has_logic(flyer, "StaticSeqTableFlyableLogic")


def runs_freely(info: Any) -> bool:
    """Whether a detector that was prepared with this starts its own clock at kickoff."""
    return is_async(info, "TriggerInfo") and info.trigger.name == "INTERNAL"


def keys_in_file(device: Any) -> MsgGenerator[list[str] | None]:
    """Return a device's PandA captures and NDAttributes, without preparing it. None if it has no list."""
    found: list[str] | None = None
    for name, child in device.children() if is_async(device) else ():
        keys: list[str] | None
        if name == "datasets" and is_async(child, "SignalR"):
            keys = list((yield from ask(child.get_value)).name)
        elif name == "nd_attributes_file":
            text = yield from ask(child.get_value)  # XML, or the name of a file on the IOC.
            keys = (
                [item.attrib["name"] for item in ElementTree.fromstring(text)]
                if "<Attributes>" in text
                else []
            )
        else:
            keys = yield from keys_in_file(child)
        if keys is not None:
            found = [*(found or ()), *keys]
    return found


def signal_names(device: Any) -> list[str]:
    """The names of all a device's signals. One that a detector reads, such as a plugin's, is a data key."""
    children = [child for _, child in device.children()] if is_async(device) else []
    return [device.name] * is_async(device, "SignalR") + [
        name for each in children for name in signal_names(each)
    ]


def trigger_info(trigger: str, live: float, deadtime: float, frames: int) -> Any:
    from ophyd_async.core import DetectorTrigger, TriggerInfo

    deadtime = max(deadtime, _LEAST_DEADTIME if live else 0.0)
    return TriggerInfo(
        trigger=DetectorTrigger(trigger), livetime=live, deadtime=deadtime, number_of_events=frames
    )


def single_frame(live: float, deadtime: float) -> Any:
    return trigger_info("INTERNAL", live, deadtime, 1)
