"""What ophyd-async's motors, detectors and PandA blocks are prepared with."""

import sys
from math import floor
from typing import Any
from xml.etree import ElementTree

from bluesky.utils import MsgGenerator

from ._devices import ask
from ._fly import Line

#: Seconds. An area detector that is given no dead time at all keeps the frame period that it had.
_LEAST_DEADTIME = 1e-9
#: In pixels: how far a period or a spacing that is not quite right may carry a line's last reading.
_SLIP = 0.1
#: Microseconds: five ticks of a PandA's clock.
_TICK = 0.04


def is_async(device: Any, class_name: str = "Device") -> bool:
    core = sys.modules.get("ophyd_async.core")
    return core is not None and isinstance(device, getattr(core, class_name))


def _has_logic(flyer: Any, class_name: str) -> bool:
    panda = sys.modules.get("ophyd_async.fastcs.panda")
    return isinstance(getattr(flyer, "logic", None), getattr(panda, class_name, ()))


def is_gate(flyer: Any) -> bool:
    """Whether a flyer is a PandA's position compare or sequencer."""
    return _has_logic(flyer, "StaticPcompFlyableLogic") or _has_logic(flyer, "StaticSeqTableFlyableLogic")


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


class AsyncTiming:
    """Shares one dwell among the motor, the gate and the detectors."""

    def __init__(self, dwell: float, deadtime: float, trigger: str, counts: Any) -> None:
        self.dwell, self.deadtime = dwell, deadtime
        self._trigger, self._counts = trigger.upper(), counts
        self._supported: dict[Any, list[str]] = {}
        self._triggers: dict[Any, str] = {}

    @property
    def free_running(self) -> list[Any]:
        return [detector for detector, trigger in self._triggers.items() if trigger == "INTERNAL"]

    def can_step(self, detector: Any) -> bool:
        return "INTERNAL" in self._supported.get(detector, ())

    def learn_triggers(self, detectors: list[Any], stepped: list[Any]) -> MsgGenerator[None]:
        for detector in detectors:
            triggers, _ = yield from ask(detector.get_trigger_deadtime)
            self._supported[detector] = sorted(trigger.name for trigger in triggers)
            if detector in stepped and not self.can_step(detector):
                raise ValueError(
                    f"{detector.name} needs a gate, so it cannot be stepped. Take it out of detectors, and "
                    'if the signal needs it, give unit="line".'
                )

    def learn_deadtime(self) -> MsgGenerator[None]:
        """Leave room in the dwell for the slowest detector to read out."""
        for detector in self._supported if self.dwell else ():
            deadtime = float((yield from ask(detector.get_trigger_deadtime))[1] or 0)
            if deadtime >= self.dwell:
                raise ValueError(
                    f"{detector.name} takes {deadtime:g} s to read out, which leaves nothing of the dwell "
                    f"of {self.dwell:g} s. Give a longer dwell."
                )
            self.deadtime = max(self.deadtime, deadtime)

    def choose_triggers(self) -> None:
        for detector, supported in self._supported.items():
            gated_only = "INTERNAL" not in supported and len(supported) == 1  # As a PandA is.
            self._triggers[detector] = supported[0] if gated_only else self._trigger
            if self._triggers[detector] not in supported:
                raise ValueError(
                    f"{detector.name} has no trigger {self._trigger.lower()!r}. Choose from "
                    f"{[name.lower() for name in supported]}."
                )

    def check_gates(self, flyers: list[Any], line: Line) -> MsgGenerator[None]:
        """Refuse a gate that could not keep to the pixels of the longest line."""
        for flyer in flyers:
            if _has_logic(flyer, "ScanSpecSeqTableFlyableLogic"):
                raise ValueError(f"{flyer.name} needs a scan spec. Give it one in Fly(..., prepare=stub).")
            if not is_gate(flyer):
                continue
            if self.free_running:
                raise ValueError(
                    f"{flyer.name} sends gates, but {self.free_running[0].name} would run on its own clock. "
                    'Give Fly(..., trigger="external_level") or "external_edge".'
                )
            if self._counts is None or not self.dwell:
                raise ValueError(
                    f"{flyer.name} needs Fly(..., dwell=seconds, counts=(scale, offset)), where a position "
                    "is offset + scale * counts. counts may be the PandA's inenc block too."
                )
            if hasattr(self._counts, "val_scale"):
                scale = yield from ask(self._counts.val_scale.get_value)
                self._counts = scale, (yield from ask(self._counts.val_offset.get_value))
            if not self._counts[0]:
                raise ValueError("The encoder's scale is zero. Give counts=(units per count, offset).")
            self.gate_info(flyer, line)

    def trigger_info(self, detector: Any, frames: int, *, stepped: bool = False) -> Any:
        from ophyd_async.core import DetectorTrigger, TriggerInfo

        return TriggerInfo(
            trigger=DetectorTrigger("INTERNAL" if stepped else self._triggers[detector]),
            livetime=max(self.dwell - self.deadtime, 0.0),
            deadtime=max(self.deadtime, _LEAST_DEADTIME if self.dwell else 0.0),
            number_of_events=frames,
        )

    def check_period(self, detector: Any, frames: int) -> MsgGenerator[None]:
        """An area detector that cannot keep up lengthens its period, and reports no error."""
        signal = getattr(getattr(detector, "driver", None), "acquire_period", None)
        if self.dwell and signal is not None:
            period = yield from ask(signal.get_value)
            if (period / self.dwell - 1) * frames > _SLIP:
                raise ValueError(
                    f"{detector.name} takes a frame every {period:g} s, but the stage would cross a pixel in "
                    f"{self.dwell:g} s. Give a dwell that it can keep, or a deadtime that it accepts."
                )

    def motor_info(self, line: Line) -> Any:
        from ophyd_async.core import FlyMotorInfo

        # A free-running frame is exposed first and read out after, so its middle comes early in its pixel.
        lead = line.step * self.deadtime / self.dwell / 2 if self.free_running else 0.0
        return FlyMotorInfo(
            start_position=line.start - line.step / 2 + lead,
            end_position=line.stop + line.step / 2 + lead,
            time_for_move=line.num * self.dwell,
        )

    def reach(self, motor: Any, line: Line) -> MsgGenerator[float]:
        """Return how far the motor goes beyond the outer edges of a line, in either direction."""
        info = self.motor_info(line)
        if hasattr(motor, "max_velocity") and info.speed > (
            most := (yield from ask(motor.max_velocity.get_value))
        ):
            raise ValueError(
                f"{motor.name} would fly at {info.speed:g} units a second, but can go at most {most:g}. "
                "Give a longer dwell, or smaller pixels."
            )
        seconds = (
            (yield from ask(motor.acceleration_time.get_value)) if hasattr(motor, "acceleration_time") else 0
        )
        return float(abs(info.ramp_down_end_pos(seconds) - line.stop) - abs(line.step) / 2)

    def gate_info(self, gate: Any, line: Line) -> Any:
        """One gate a pixel, about its centre, and low for at least the dead time between them."""
        from ophyd_async.fastcs import panda

        scale, offset = self._counts
        pitch, centre = line.step / scale, (line.start - offset) / scale
        sign, duty = (1 if pitch > 0 else -1), 1 - self.deadtime / self.dwell
        by_position = _has_logic(gate, "StaticPcompFlyableLogic")
        exact = abs(pitch) if by_position else 1e6 * self.dwell / _TICK
        period = round(exact)
        width = min(floor(period * duty), period - 1)
        if width < 1 or abs(period / exact - 1) * line.num > _SLIP:
            raise ValueError(
                f"{gate.name} needs a pixel to be a whole number of counts, with room for a gate and a gap, "
                f"but it is {exact:g}. Change the pixels' size."
            )
        start = round(centre - pitch * width / period / 2)
        if by_position:
            return panda.PcompInfo(
                start_position=start,
                pulse_width=width,
                rising_edge_step=period,
                number_of_pulses=line.num,
                direction=panda.PandaPcompDirection("Positive" if sign > 0 else "Negative"),
            )
        before, beyond = (panda.SeqTrigger.POSA_LT, panda.SeqTrigger.POSA_GT)[::sign]
        row = panda.SeqTable.row
        table = row(trigger=before, position=start) + row(trigger=beyond, position=start)
        table += row(repeats=line.num, time1=width, outa1=True, time2=period - width)
        return panda.SeqTableInfo(sequence_table=table, repeats=1, prescale_as_us=_TICK)
