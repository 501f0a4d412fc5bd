"""Moving to a place, with the shutter closed whenever the energy changes."""

import inspect
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, short_uid

from ._guard import InterruptionHandler
from ._setup import Setup


class Mover:
    """The motors and the shutter. It moves only what is not known to be in place."""

    def __init__(self, setup: Setup, guard: InterruptionHandler) -> None:
        self._setup, self._guard, self._shutter = setup, guard, setup.shutter
        self._energy: int | None = None
        self._at: dict[Any, float] = {}
        self._pitch = np.array([setup.y[1] - setup.y[0], setup.x[1] - setup.x[0]])
        self._energy_offset = np.zeros(2)
        #: The (dy, dx) in force: that of the present energy, and the present shot's steering.
        self.offset = (0.0, 0.0)

    def position(self, row: int, column: int) -> tuple[float, float]:
        """Where y and x must be to see a pixel at the present energy."""
        return float(self._setup.y[row]) + self.offset[0], float(self._setup.x[column]) + self.offset[1]

    def reach(
        self, energy: int, row: int, column: int | None, shift: tuple[float, float] = (0.0, 0.0)
    ) -> MsgGenerator[None]:
        """Go to a pixel, or only to its line, and open the shutter, starting over after each interruption."""
        guard = self._guard
        while True:
            self._take_stock()
            if self._energy != energy:
                yield from self._visit(energy)
            dy, dx = self._energy_offset + self._pitch * shift
            self.offset = (float(dy), float(dx))
            if not guard.disturbed:
                yield from guard.attempt(self._approach(row, column))
            if not guard.disturbed:
                return

    def tune(self, energy: int) -> MsgGenerator[None]:
        """Move the energy alone. The next shot sets its own energy and runs the hook, even if it is this."""
        while True:
            self._take_stock()
            yield from self._set_energy(energy)
            if not self._guard.disturbed:
                return

    def close_shutter(self) -> MsgGenerator[None]:
        while True:
            self._take_stock()
            if (yield from self._guard.attempt(self._shutter.set(False))):
                return

    def forget_x(self) -> None:
        self._at.pop(self._setup.motors[2], None)

    def _take_stock(self) -> None:
        """After an interruption, anything may have been stopped short or moved by hand."""
        if self._guard.disturbed:
            self._guard.acknowledge()
            self._energy = None
            self._at.clear()
            self._shutter.forget()

    def _set_energy(self, energy: int) -> MsgGenerator[None]:
        setup, guard = self._setup, self._guard
        self._energy = None
        yield from guard.attempt(self._shutter.set(False))
        if not guard.disturbed:
            yield from guard.attempt(_move({setup.motors[0]: float(setup.settings.energies[energy])}))

    def _visit(self, energy: int) -> MsgGenerator[None]:
        setup, guard = self._setup, self._guard
        value = float(setup.settings.energies[energy])
        yield from self._set_energy(energy)
        if guard.disturbed:
            return
        offset = np.zeros(2) if setup.offsets is None else setup.offsets[energy]
        if setup.per_energy is not None:
            self._at.clear()
            self._shutter.forget()
            further = yield from guard.replayed(_run_hook(setup.per_energy, value))
            if guard.disturbed:
                return
            offset = offset + _checked_offset(further)
        self._energy, self._energy_offset = energy, offset

    def _approach(self, row: int, column: int | None) -> MsgGenerator[None]:
        motors = self._setup.motors[1:2] if column is None else self._setup.motors[1:]
        targets = zip(motors, self.position(row, column or 0), strict=False)
        moves = {motor: target for motor, target in targets if self._at.get(motor) != target}
        if moves:
            yield from _move(moves)
            self._at.update(moves)
        if not self._guard.disturbed:
            yield from self._shutter.set(True)


def _move(targets: dict[Any, float]) -> MsgGenerator[None]:
    group = short_uid("set")
    for motor, target in targets.items():
        yield Msg("set", motor, target, group=group)
    yield Msg("wait", None, group=group)


def _run_hook(hook: Any, energy: float) -> MsgGenerator[Any]:
    try:
        inspect.signature(hook).bind(energy)
    except TypeError:
        outcome = hook()
    else:
        outcome = hook(energy)
    return (yield from outcome) if hasattr(outcome, "send") else outcome


def _checked_offset(given: Any) -> Any:
    """A hook that ends with ``return (yield from mv(...))`` returns statuses, which mean no offset."""
    if given is None or (isinstance(given, tuple) and given and all(hasattr(item, "done") for item in given)):
        return 0.0
    try:
        offset = np.array(given, float)
    except (TypeError, ValueError):
        offset = np.empty(0)
    if offset.shape != (2,) or not np.isfinite(offset).all():
        raise ValueError(f"per_energy must return None or a finite (dy, dx), not {given!r:.80}.")
    return offset
