"""An ophyd-async motor that flies the lines: its speeds and its run-up."""

from math import inf
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.preprocessors import finalize_wrapper
from bluesky.utils import MsgGenerator

from ..devices._devices import ask
from ..devices._origin import origin_of
from ._flight_timing import SLIP


class FlyingMotor:
    """Only a motor record, which has `max_velocity`, is asked about its speeds."""

    def __init__(self, motor: Any) -> None:
        self._motor, self.name = motor, motor.name
        self._is_record = hasattr(motor, "max_velocity")
        self._velocity: float | None = None
        #: A record with a backlash distance stops short of its target by that much, and then creeps.
        self.backlash = 0.0

    def learn_backlash(self) -> MsgGenerator[None]:
        """ophyd-async's `Motor` has no signal for the record's BDST, so one is made beside its VMAX."""
        source = self._motor.max_velocity.source if self._is_record else ""
        if source.endswith(".VMAX"):
            from ophyd_async.epics.core import epics_signal_r

            pv = source.removeprefix("mock+").removesuffix("VMAX") + "BDST"
            signal = epics_signal_r(float, pv, f"{self.name}-backlash")
            yield from ask(signal.connect, source.startswith("mock+"))
            self.backlash = abs(float((yield from ask(signal.get_value))))

    def top_speed(self) -> MsgGenerator[float]:
        most = (yield from ask(self._motor.max_velocity.get_value)) if self._is_record else inf
        if not most:
            raise ValueError(
                f"{self.name} has VMAX = 0. The motor record takes that for no limit, but ophyd-async flies "
                "at no speed above it. Set VMAX to the stage's top speed."
            )
        return float(most)

    def least_speed(self, wanted: float) -> MsgGenerator[float]:
        """Try a speed. A motor record raises one that is below its VBAS, and reports no error."""
        if not self._is_record:
            return wanted

        def tried() -> MsgGenerator[float]:
            yield from self._set_velocity(wanted)
            return float((yield from ask(self._motor.velocity.get_value)))

        yield from self.remember()
        taken = yield from finalize_wrapper(tried(), self.restore)
        self._velocity = None
        return taken

    def run_up(self, info: Any) -> MsgGenerator[float]:
        """Return how far the motor goes beyond the end of a flight."""
        signal = getattr(self._motor, "acceleration_time", None)
        seconds = 0 if signal is None else (yield from ask(signal.get_value))
        return float(abs(info.ramp_down_end_pos(seconds) - info.end_position))

    def check_speed(self, wanted: float, pixels: int) -> MsgGenerator[None]:
        """See that a motor which has been prepared took its speed."""
        taken = (yield from ask(self._motor.velocity.get_value)) if self._is_record else wanted
        if abs(taken / wanted - 1) * pixels > SLIP:
            raise RuntimeError(
                f"{self.name} was set to fly at {wanted:g} units a second, but its velocity reads {taken:g}. "
                "Put its VBAS and VMAX right, then carry on with resume_from=."
            )

    def remember(self) -> MsgGenerator[None]:
        if self._velocity is None and hasattr(self._motor, "velocity"):
            self._velocity = yield from ask(self._motor.velocity.get_value)

    def restore(self) -> MsgGenerator[None]:
        """A flight leaves the motor at flying speed."""
        if self._velocity is not None:
            yield from self._set_velocity(self._velocity)

    def restore_on_halt(self) -> None:
        """Ask for it, when the plan may neither send messages nor wait."""
        if self._velocity is not None:
            self._motor.velocity.set(self._velocity)

    def _set_velocity(self, value: float) -> MsgGenerator[None]:
        origin = yield from origin_of(self._motor.velocity, value)
        yield from bps.abs_set(self._motor.velocity, value - (origin or 0.0), wait=True)
