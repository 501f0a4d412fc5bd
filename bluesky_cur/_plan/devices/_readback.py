"""Whether a motor is where it was sent."""

import logging
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from bluesky.protocols import Readable
from bluesky.utils import Msg, MsgGenerator

from ._devices import ask, hinted

logger = logging.getLogger("bluesky_cur")

#: A motor this near to its target, as a share of the grid's spacing there, has arrived.
_NEAR = 0.1
#: Beyond this share it is nearer to another pixel or energy, and its readings must not be used.
_FAR = 0.5
#: Energies closer than this share of themselves count as this far apart: under half the width of Si(111).
_RESOLUTION = 6e-5


def energy_spacing(energies: Any, index: int) -> float:
    """The distance to the nearest other energy, or what a monochromator resolves if that is more."""
    nearest = np.abs(np.delete(energies, index) - energies[index]).min(initial=np.inf)
    return float(max(nearest, _RESOLUTION * abs(energies[index])))


class Readback:
    """Compares one motor's readings with its target. A motor that reports no position always passes."""

    def __init__(self, motor: Any, origin: float) -> None:
        self.motor, self._origin = motor, origin
        #: The latest reading, and its distance from the target.
        self.position, self.error = np.nan, 0.0
        axis = next(iter(getattr(motor, "pseudo_positioners", ())), motor)
        name, hints = getattr(axis, "name", ""), hinted(motor)
        self._fields = [name, f"{name}_readback", f"{name}_user_readback", *(hints[: len(hints) == 1])]
        self._target = np.nan
        self._spacing = np.inf
        #: What the motor says that it can hold, and the most that it has proved unable to correct.
        self._declared = self._slack = 0.0
        self._introduced = self._warned = False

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
            value = getattr(self.motor, name, None)
            if getter := getattr(value, "get_value", None) or getattr(value, "get", None):
                value = yield from ask(getter)
            if isinstance(value, Real):
                self._declared = max(self._declared, float(value))
        self._introduced = True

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
            self.see(reading)

    def see(self, reading: Mapping[str, Any]) -> None:
        value = next((reading[field]["value"] for field in self._fields if field in reading), None)
        self.position = float(value) if isinstance(value, Real) else np.nan
        error = abs(self.position - self._target)
        self.error = 0.0 if math.isnan(error) else error
        if _FAR * self._spacing < self.error <= self._declared < math.inf:
            self._warn("That is within its own tolerance, but is over half a step of the scan.")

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
