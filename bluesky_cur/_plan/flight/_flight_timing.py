"""How one dwell is shared among a flight's motor, its gate and its ophyd-async detectors."""

import logging
from math import ceil, copysign, floor
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ..devices._async_devices import exposure_signals, has_logic, is_gate, trigger_info
from ..devices._devices import ask
from ._fly import Line

logger = logging.getLogger("bluesky_cur")

#: In pixels: how far a period or a spacing that is not quite right may carry a line's last reading.
SLIP = 0.1
#: Seconds: five ticks of a PandA's clock.
_TICK = 4e-8
#: A gate that loses more than this share of its length to whole counts gets a warning.
_SHORT_GATE = 0.02
_PCOMP = "StaticPcompFlyableLogic"


class FlightTiming:
    """The stage crosses a pixel in `dwell`, and the detectors count for `live` of that.

    A fixed dwell sets the first, and the second follows. A free dwell sets the second.
    """

    def __init__(self, dwell: float, deadtime: float, trigger: str, counts: Any) -> None:
        self.deadtime = deadtime
        self._seconds, self._free = dwell, False
        self._trigger, self._counts = trigger.upper(), counts
        self._supported: dict[Any, list[str]] = {}
        self._triggers: dict[Any, str] = {}
        #: Whether a gate is sent, and the encoder counts to a pixel if that goes by position.
        self._gated, self._pitch = False, 0

    def cross_in(self, seconds: float) -> None:
        self._seconds, self._free = seconds, False

    def count_for(self, seconds: float) -> None:
        self._seconds, self._free = seconds, True

    @property
    def dwell(self) -> float:
        if not self._free:
            return self._seconds
        if self._gated:
            period, width = self._pulse()
            return self._seconds * period / width if self._pitch else period * _TICK
        return self._seconds + self.deadtime

    @property
    def live(self) -> float:
        if self._gated:
            period, width = self._pulse()
            return self._seconds if self._free and self._pitch else self.dwell * width / period
        return self._seconds if self._free else max(self._seconds - self.deadtime, 0.0)

    @property
    def stepped_live(self) -> float:
        """A stepped point counts for as long as a flown one, so that the two are on one scale."""
        return self._seconds if self._free else self.live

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
        """Leave room for the slowest detector to read out."""
        for detector in self._supported if self._seconds else ():
            deadtime = float((yield from ask(detector.get_trigger_deadtime))[1] or 0)
            if deadtime >= self._seconds and not self._free:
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

    def learn_gates(self, flyers: list[Any], line: Line) -> MsgGenerator[None]:
        """Refuse a gate that could not keep to the pixels of the longest line."""
        for flyer in flyers:
            if has_logic(flyer, "ScanSpecSeqTableFlyableLogic"):
                raise ValueError(f"{flyer.name} needs a scan spec. Give it one in Fly(..., prepare=stub).")
        for gate in sorted(filter(is_gate, flyers), key=lambda gate: not has_logic(gate, _PCOMP)):
            if self.free_running:
                raise ValueError(
                    f"{gate.name} sends gates, but {self.free_running[0].name} would run on its own clock. "
                    'Give Fly(..., trigger="external_level") or "external_edge".'
                )
            if self._counts is None or not self._seconds:
                raise ValueError(
                    f"{gate.name} needs Fly(..., dwell=seconds, counts=(scale, offset)), where a position "
                    "is offset + scale * counts. counts may be the PandA's inenc block too."
                )
            if hasattr(self._counts, "val_scale"):
                scale = yield from ask(self._counts.val_scale.get_value)
                self._counts = scale, (yield from ask(self._counts.val_offset.get_value))
            if not self._counts[0]:
                raise ValueError("The encoder's scale is zero. Give counts=(units per count, offset).")
            if not self._gated:
                self._check_gate(gate, line)

    def usable(self, low: float, high: float, briefest: float, longest: float) -> tuple[float, float] | None:
        """Narrow a free dwell to where a gate fits and a pixel is crossed within these times, if anywhere."""
        lives = np.geomspace(low, high, 1000)
        least = most = lives + self.deadtime
        fits = np.ones(lives.size, bool)
        if pitch := self._pitch:  # The gate loses up to a count, which a slower stage makes good.
            widths = pitch * lives / least
            fits, most = widths >= 1, lives * pitch / np.maximum(widths - 1, 1)
            least = np.maximum(least, lives * pitch / (pitch - 1))
        elif self._gated:
            fits, least, most = lives >= _TICK, least - _TICK, most + _TICK
        fits &= (least >= briefest) & (most <= longest)
        if not fits.any():
            return None
        last = np.flatnonzero(fits)[-1]
        first = max(np.flatnonzero(~fits[:last]), default=-1) + 1
        return float(lives[first]), float(lives[last])

    def trigger_info(self, detector: Any, frames: int) -> Any:
        return trigger_info(self._triggers[detector], self.live, self.dwell - self.live, frames)

    def check_period(self, detector: Any, frames: int) -> MsgGenerator[None]:
        """An area detector that cannot keep up lengthens its period, and reports no error."""
        signal = exposure_signals(detector)[1]
        if self.dwell and signal is not None:
            period = yield from ask(signal.get_value)
            if (period / self.dwell - 1) * frames > SLIP:
                raise ValueError(
                    f"{detector.name} takes a frame every {period:g} s, but the stage would cross a pixel in "
                    f"{self.dwell:g} s. Give a dwell that it can keep, or a deadtime that it accepts."
                )

    def motor_info(self, line: Line, further: float = 0.0) -> Any:
        """The motor keeps its speed for `further` beyond the last pixel."""
        from ophyd_async.core import FlyMotorInfo

        # A free-running frame is exposed first and read out after, so its middle comes early in its pixel.
        lead = line.step * self.deadtime / self.dwell / 2 if self.free_running else 0.0
        return FlyMotorInfo(
            start_position=line.start - line.step / 2 + lead,
            end_position=line.stop + line.step / 2 + lead + copysign(further, line.step),
            time_for_move=(line.num + further / abs(line.step)) * self.dwell,
        )

    def gate_info(self, gate: Any, line: Line) -> Any:
        """One gate a pixel, about its centre, and low for at least the dead time between them."""
        from ophyd_async.fastcs import panda

        scale, offset = self._counts
        pitch, centre = line.step / scale, (line.start - offset) / scale
        sign, by_position = (1 if pitch > 0 else -1), has_logic(gate, _PCOMP)
        period = self._pitch if by_position else round(self.dwell / _TICK)
        width = round(period * self.live / self.dwell)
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
        return panda.SeqTableInfo(sequence_table=table, repeats=1, prescale_as_us=1e6 * _TICK)

    def _pulse(self) -> tuple[int, int]:
        """A gate's period and its width: in encoder counts, or in ticks."""
        seconds, dead = self._seconds, self.deadtime
        if self._free and not self._pitch:
            width = max(floor(seconds / _TICK + 1e-6), 1)
            return width + max(ceil(dead / _TICK), 1), width
        period = self._pitch or round(seconds / _TICK)
        width = min(
            floor(period * (seconds / (seconds + dead) if self._free else 1 - dead / seconds)), period - 1
        )
        return period, max(width, int(self._free))

    def _check_gate(self, gate: Any, line: Line) -> None:
        by_position = has_logic(gate, _PCOMP)
        exact = abs(line.step / self._counts[0]) if by_position else self.dwell / _TICK
        slip = abs(round(exact) / exact - 1) * line.num if by_position or not self._free else 0.0
        wanted, self._pitch = self.live, round(exact) * by_position
        if round(exact) < 2 or slip > SLIP or self._pulse()[1] < 1:
            raise ValueError(
                f"{gate.name} needs a pixel to be a whole number of counts, with room for a gate and a gap, "
                f"but it is {exact:g}. Change the pixels' size."
            )
        self._gated = True
        if self.live < (1 - _SHORT_GATE) * wanted:
            logger.warning(
                "A pixel is only %d counts of %s's encoder, so the detectors count for %.3g s of each dwell "
                "of %g s, flown or stepped. The sequencer gates by time, and loses none of it.",
                *(self._pitch, gate.name, self.live, self.dwell),
            )
