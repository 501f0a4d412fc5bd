"""Whether a motor is where it was sent."""

import logging
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from bluesky.protocols import Locatable, Readable
from bluesky.utils import Msg, MsgGenerator

from ._devices import ask, hinted

logger = logging.getLogger("bluesky_cur")

#: A motor this near to its target, as a share of the grid's spacing there, has arrived.
_NEAR = 0.1
#: Beyond this share it is nearer to another pixel or energy, and its readings must not be used.
_FAR = 0.5
#: Energies closer than this share of themselves count as this far apart: under half the width of Si(111).
_RESOLUTION = 6e-5
#: A flag may match the targets 0 and 1 by chance, but not this many.
_FOLLOWED = 3


def energy_spacing(energies: Any, index: int) -> float:
    """The distance to the nearest other energy, or what a monochromator resolves if that is more."""
    nearest = np.abs(np.delete(energies, index) - energies[index]).min(initial=np.inf)
    return float(max(nearest, _RESOLUTION * abs(energies[index])))


class Readback:
    """Compares one motor's readings with its target. A motor that reports no position always passes."""

    def __init__(self, motor: Any, origin: float, *, relative: bool = False) -> None:
        self.motor, self._origin = motor, origin
        #: `relative_set_wrapper` takes the origin at a motor's first move, so that one is never left out.
        self._must_move = relative
        #: The latest reading, and its distance from the target.
        self.position, self.error = np.nan, 0.0
        axis = next(iter(getattr(motor, "pseudo_positioners", ())), motor)
        name, hints = getattr(axis, "name", ""), hinted(motor)
        self._fields = [name, f"{name}_readback", f"{name}_user_readback", *(hints[: len(hints) == 1])]
        #: Each of its fields, with the first targets at which it was seen.
        self._followers: dict[str, set[float]] | None = None
        self._target = np.nan
        #: What it was last sent, and where it was before that.
        self._sent = self._came_from = np.nan
        self._spacing = np.inf
        #: What the motor says that it can hold, and the most that it has proved unable to correct.
        self._tolerance = self._relative_tolerance = self._slack = 0.0
        self._introduced = self._warned = False

    @property
    def _declared(self) -> float:
        return self._tolerance + self._relative_tolerance * (
            0.0 if math.isnan(self._target) else abs(self._target)
        )

    @property
    def limit(self) -> float:
        return max(_FAR * self._spacing, self._declared)

    @property
    def arrived(self) -> bool:
        return self.error <= min(max(_NEAR * self._spacing, self._declared, self._slack), self.limit)

    @property
    def astray(self) -> bool:
        return self.error > self.limit

    def introduce(self) -> MsgGenerator[None]:
        """Before the first move, learn how closely the motor says that it can be positioned."""
        if self._introduced:
            return
        for name in ("tolerance", "atol", "deadband"):
            self._tolerance = float(np.fmax(self._tolerance, (yield from _number(self.motor, name))))
        self._relative_tolerance = float(np.nan_to_num((yield from _number(self.motor, "rtol"))))
        self._introduced = True

    def is_set_to(self, target: float, spacing: float) -> MsgGenerator[bool]:
        """Whether it is at this setpoint already. On some positioners a move there would never end."""
        setpoint = yield from self._setpoint()
        self.expect(target, spacing)
        yield from self.read()
        if self._must_move:
            return False
        if math.isnan(self.position):
            return False
        if math.isnan(setpoint):  # Then only the readback can show a move by hand, whatever the tolerance.
            return self.error == 0 or (self._sent == self._target and self.error <= _FAR * spacing)
        return setpoint == self._target and not self.astray

    def _setpoint(self) -> MsgGenerator[float]:
        if isinstance(self.motor, Locatable):
            return _real((yield from ask(self.motor.locate))["setpoint"])
        return (
            yield from _number(self.motor, "setpoint" if hasattr(self.motor, "setpoint") else "user_setpoint")
        )

    def sent(self, target: float) -> None:
        if self._origin + target != self._sent:
            self._came_from = self.position if math.isnan(self._sent) else self._sent
        self._sent, self._must_move = self._origin + target, False

    def step_back(self) -> float | None:
        """A place up to one step back the way it came, from which the target is a new setpoint."""
        start = self.position if math.isnan(self._came_from) else self._came_from
        back = float(np.clip(start - self._target, -self._spacing, self._spacing))
        return self._target + back - self._origin if abs(back) > 0 else None

    def expect(self, target: float, spacing: float) -> None:
        self._target, self._spacing = self._origin + target, spacing

    def release(self) -> None:
        """Expect nothing until the next move."""
        self._target, self.error = np.nan, 0.0

    def stay(self) -> None:
        """Take the latest reading as the target."""
        self._target, self.error = self.position, 0.0

    def read(self) -> MsgGenerator[None]:
        if isinstance(self.motor, Readable):
            while (reading := (yield Msg("read", self.motor))) is None:
                pass  # A pause took the answer.
            if self._followers is None:
                self._followers = {field: set() for field in reading}
            self.see(reading)
        elif hasattr(self.motor, "position"):
            self.see({})

    def see(self, reading: Mapping[str, Any]) -> None:
        """Take the furthest from the target of what tells the position, since one may be only the demand."""
        named = next((reading[field]["value"] for field in self._fields if field in reading), None)
        positions = [_real(getattr(self.motor, "position", None) if named is None else named)]
        positions += self._followed(reading)
        errors = [0.0 if math.isnan(error := abs(each - self._target)) else error for each in positions]
        self.error = max(errors)
        self.position = positions[errors.index(self.error)]
        if _FAR * self._spacing < self.error <= self._declared < math.inf:
            self._warn("That is within its own tolerance, but is over half a step of the scan.")

    def _followed(self, reading: Mapping[str, Any]) -> list[float]:
        """Whatever its name, a field that has been at several targets is a readback."""
        found = []
        for field, targets in (self._followers or {}).items():
            value = _real(reading[field]["value"]) if field in reading else np.nan
            if len(targets) >= _FOLLOWED:
                found.append(value)
            elif abs(value - self._target) <= _NEAR * self._spacing:
                targets.add(self._target)
        return found

    def put_up_with_error(self) -> None:
        """Stop correcting errors of this size: they are the motor's deadband, or its encoder's noise."""
        self._warn("Moving again does not help, so the scan carries on.")
        self._slack = max(self._slack, 1.25 * self.error)

    def failure(self) -> RuntimeError:
        return RuntimeError(
            f"{self._miss()} It was sent there several times. Put that right, then carry on with "
            f"resume_from=. If it may be more than {self.limit:g} off, set the motor's `tolerance` attribute."
        )

    def _warn(self, remark: str) -> None:
        if not self._warned:
            logger.warning("%s %s", self._miss(), remark)
        self._warned = True

    def _miss(self) -> str:
        return f"{self.motor.name} reads {self.position:g}, which is {self.error:g} from where it was sent."


def _number(motor: Any, name: str) -> MsgGenerator[float]:
    """An attribute or a signal of the motor, or NaN."""
    value = getattr(motor, name, None)
    if getter := getattr(value, "get_value", None) or getattr(value, "get", None):
        value = yield from ask(getter)
    return _real(value)


def _real(value: Any) -> float:
    return float(value) if isinstance(value, Real) else np.nan
