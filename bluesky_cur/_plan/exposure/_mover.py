"""Moving to a place, with the shutter closed whenever the energy changes."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, short_uid

from ...core.readings import approach
from .._interruptions import InterruptionHandler
from .._setup import ScanArguments
from ..devices._origin import position_of
from ..devices._readback import Readback, energy_spacing
from ._dose import DoseKeeper
from ._guest import Guest
from ._hook import run_hook
from ._shot import Shot

#: Seconds that a motor which is not at its target gets to settle, before each further try.
SETTLING = (0.02, 0.2, 1.0, 2.0)
#: Seconds between two moves of one positioner. ophyd reports a move done before it has tidied up after it,
#: and a move that starts in between never reports done.
_BETWEEN_MOVES = 0.02


class Mover:
    """The motors and the shutter. It moves only what is not known to be in place, and checks each move."""

    def __init__(
        self, setup: ScanArguments, interruptions: InterruptionHandler, hook: Guest, dose: DoseKeeper
    ) -> None:
        self._dose = dose
        self._setup, self._interruptions, self._shutter, self._hook = (
            setup,
            interruptions,
            setup.shutter,
            hook,
        )
        self._energy: int | None = None
        self._interrupted = False
        self._readbacks = self._mono, self._y, self._x = [
            Readback(motor, origin, relative=setup.relative) for motor, origin in setup.origins.items()
        ]
        self._at: dict[Readback, float] = {}
        self._coupled = _coupled(*setup.motors[1:])
        self._pitch = np.array(setup.pitch)
        self._energy_offset = np.zeros(2)
        #: The (dy, dx) in force: that of the present energy, and the present shot's steering.
        self.offset = (0.0, 0.0)
        #: The steering in force, in pixels. It is less than was asked for where a motor's limit is near.
        self.shift = (0.0, 0.0)

    def position(self, row: int, column: int) -> tuple[float, float]:
        """Where y and x must be to see a pixel at the present energy."""
        return float(self._setup.y[row]) + self.offset[0], float(self._setup.x[column]) + self.offset[1]

    def reach(self, shot: Shot, row: int, column: int | None) -> MsgGenerator[None]:
        """Set the dwell, go to a pixel or only to its line, and open the shutter. Start over if disturbed."""
        interruptions, energy, shift, dwell = self._interruptions, shot.energy, shot.shift, shot.dwell
        while True:
            self._take_stock()
            if self._energy != energy:
                yield from self._visit(energy)
            self.shift = self._allowed(shift) if any(shift) else shift
            dy, dx = self._energy_offset + self._pitch * self.shift
            self.offset = (float(dy), float(dx))
            if dwell is not None and not interruptions.disturbed:
                yield from interruptions.attempt(self._setup.count_time.set(dwell))
            if not interruptions.disturbed:
                self._dose.aim(shot.pixels)
                yield from interruptions.attempt(self._approach(row, column))
            if not interruptions.disturbed:
                return

    def tune(self, energy: int) -> MsgGenerator[None]:
        """Move the energy alone. The next shot sets its own energy and runs the hook, even if it is this."""
        while True:
            self._take_stock()
            yield from self._set_energy(energy)
            yield Msg("sleep", None, _BETWEEN_MOVES)
            if not self._interruptions.disturbed:
                return

    def close_shutter(self) -> MsgGenerator[None]:
        while True:
            self._take_stock()
            if (yield from self._interruptions.attempt(self._shutter.set(False))):
                return

    def put_back_count_time(self) -> MsgGenerator[None]:
        while True:
            self._take_stock()
            yield from self._interruptions.attempt(self._setup.count_time.put_back())
            if not self._interruptions.disturbed:
                return

    def forget_x(self) -> None:
        self._forget(self._x)

    def forget_stage(self) -> None:
        self._forget(self._y, self._x)

    def strayed(self, reading: Mapping[str, Any]) -> Readback | None:
        """Return a motor that this reading shows out of place, if any. The next `reach` moves it back."""
        for readback in self._readbacks:
            readback.see(reading)
        return self._strayed()

    def look(self) -> MsgGenerator[None]:
        """Read the energy and y, so that the next `reach` moves back one that has left its place."""
        for readback in (self._mono, self._y):
            yield from readback.read()
        self._strayed()

    def _allowed(self, shift: tuple[float, float]) -> tuple[float, float]:
        """One shift for the whole field, so that all of a visit's readings share it."""
        ends = (np.array(self._setup.leeway) - self._energy_offset[:, None]) / self._pitch[:, None]
        dy, dx = np.clip(shift, np.minimum(ends.min(axis=1), 0), np.maximum(ends.max(axis=1), 0)).tolist()
        return dy, dx

    def _strayed(self) -> Readback | None:
        astray = [readback for readback in self._readbacks if readback.astray]
        for readback in astray:
            self._at.pop(readback, None)
        if self._mono in astray:
            self._energy = None
        return astray[0] if astray else None

    def _forget(self, *readbacks: Readback) -> None:
        for readback in readbacks:
            self._at.pop(readback, None)
            readback.release()

    def _take_stock(self) -> None:
        """After an interruption, anything may have been stopped short or moved by hand."""
        if self._interruptions.disturbed:
            self._interruptions.acknowledge()
            self._energy, self._interrupted = None, True
            self._forget(*self._readbacks)
            self._shutter.forget()
            self._setup.count_time.forget()

    def _set_energy(self, energy: int) -> MsgGenerator[None]:
        interruptions, energies = self._interruptions, self._setup.energies
        self._energy = None
        if self._setup.fly is not None:
            self._setup.fly.time_for(energy)
        yield from interruptions.attempt(self._shutter.set(False))
        if not interruptions.disturbed:
            move = {self._mono: (float(energies[energy]), energy_spacing(energies, energy))}
            yield from interruptions.attempt(self._move(move))

    def _visit(self, energy: int) -> MsgGenerator[None]:
        setup, interruptions = self._setup, self._interruptions
        if self._interrupted:
            yield from self._undo_overshoot(energy)
        yield from self._set_energy(energy)
        if setup.per_energy is not None and not interruptions.disturbed:
            yield from interruptions.attempt(setup.count_time.put_back())
        if interruptions.disturbed:
            return
        offset = np.zeros(2) if setup.offsets is None else setup.offsets[energy]
        if setup.per_energy is not None:
            self.forget_stage()
            self._shutter.forget()
            hook = run_hook(setup.per_energy, self._hook, float(setup.energies[energy]))
            further = yield from interruptions.replayed(hook)
            yield from self._mono.read()
            if interruptions.disturbed:
                return
            if self._mono.astray:  # The hook has corrected the energy.
                self._mono.stay()
            offset = offset + further
        self._energy, self._energy_offset = energy, offset

    def _undo_overshoot(self, energy: int) -> MsgGenerator[None]:
        """A monochromator that was left beyond an energy must not come back to it against its backlash."""
        setup, energies = self._setup, self._setup.settings.energies
        if (first := approach(setup.settings, None, energy)) is not None:
            here = (yield from position_of(setup.motors[0])) - setup.origin[0]
            if (here - energies[energy]) / (energies[energy] - energies[first]) > 0.1:
                yield from self._set_energy(first)
                yield Msg("sleep", None, _BETWEEN_MOVES)
        self._interrupted = False

    def _approach(self, row: int, column: int | None) -> MsgGenerator[None]:
        axes = [self._y] if column is None else [self._y, self._x]
        targets = zip(axes, self.position(row, column or 0), np.abs(self._pitch).tolist(), strict=False)
        moves = {axis: (target, pitch) for axis, target, pitch in targets if self._at.get(axis) != target}
        yield from self._shutter.fast.set(False)
        if moves:
            yield from self._move(moves)
            self._at.update({axis: target for axis, (target, _) in moves.items()})
        if not self._interruptions.disturbed:
            yield from self._shutter.set(True)

    def _move(self, moves: Mapping[Readback, tuple[float, float]]) -> MsgGenerator[None]:
        """Go to each (target, spacing of the grid). A motor may report done before or without arriving."""
        needed = {}
        for axis, move in moves.items():
            yield from axis.introduce()
            # One that is known to be elsewhere need not be asked.
            if axis in self._at or not (yield from axis.is_set_to(*move)):
                needed[axis] = move
        yield from self._send(needed)
        for tries, seconds in enumerate(SETTLING):
            errors = {axis: axis.error for axis in moves if not axis.arrived}
            if not errors or self._interruptions.disturbed:
                return
            if tries:
                yield from self._shutter.set(False)
            yield Msg("sleep", None, seconds)
            for axis in errors:
                yield from axis.read()
            if self._interruptions.disturbed:
                return
            yield from self._send_again({axis: moves[axis] for axis in errors if not axis.arrived})
            for axis, before in errors.items():
                if tries and not (axis.arrived or axis.astray) and axis.error > 0.8 * before:
                    axis.put_up_with_error()
        for axis in moves:
            if axis.astray and not self._interruptions.disturbed:
                raise axis.failure()

    def _send_again(self, moves: Mapping[Readback, tuple[float, float]]) -> MsgGenerator[None]:
        """Step back first, since the target is still their setpoint."""
        for axis in moves:
            if (back := axis.step_back()) is not None:
                yield from self._start(axis.motor, back, group := short_uid("set"))
                yield Msg("wait", None, group=group)
        yield from self._send(moves)

    def _start(self, motor: Any, position: float, group: str) -> MsgGenerator[None]:
        """Nothing is started after an interruption, which may have left the shutter open."""
        yield from _tidied_up(motor)
        if not self._interruptions.disturbed:
            yield Msg("set", motor, position, group=group)

    def _send(self, moves: Mapping[Readback, tuple[float, float]]) -> MsgGenerator[None]:
        turns = [[axis] for axis in moves] if self._coupled or not moves else [list(moves)]
        for turn, axes in enumerate(turns):
            if turn:
                yield Msg("sleep", None, _BETWEEN_MOVES)
            group = short_uid("set")
            for axis in axes:
                yield from self._start(axis.motor, moves[axis][0], group)
                axis.sent(moves[axis][0])
            yield Msg("wait", None, group=group)
            if self._interruptions.disturbed:
                return
        for axis, move in moves.items():
            axis.expect(*move)
            yield from axis.read()


def _tidied_up(motor: Any) -> MsgGenerator[None]:
    """On a busy computer, ophyd may still be tidying up after a move when the next point's is due."""
    for _ in range(25):
        if not getattr(motor, "_callbacks", {}).get("_req_done"):
            return
        yield Msg("sleep", None, _BETWEEN_MOVES)


def _coupled(y: Any, x: Any) -> bool:
    """Whether two axes are computed from the same real motors, so that they must move in turn.

    `bluesky.plan_stubs.mv` would merge their moves, but into one that `relative_set_wrapper` cannot shift.
    """
    parent = getattr(y, "parent", None)
    if parent is None or parent is not getattr(x, "parent", None):
        return False
    core = sys.modules.get("ophyd_async.core")
    return hasattr(parent, "pseudo_positioners") or (core is not None and isinstance(x, core.Signal))
