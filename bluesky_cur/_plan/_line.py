"""Exposing one flown line."""

from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ..core._arrays import Floats
from ._fly import Line
from ._guard import InterruptionHandler, drop_bundle
from ._readout import Readout
from ._rig import Mover
from ._setup import Setup
from ._shot import Shot


class LineExposer:
    """Flies a shot, and emits its values."""

    def __init__(self, setup: Setup, guard: InterruptionHandler, mover: Mover, readout: Readout) -> None:
        assert setup.pilot is not None
        self._setup, self._pilot, self._guard = setup, setup.pilot, guard
        self._mover, self._readout = mover, readout

    @property
    def drives_x(self) -> bool:
        """A motor that flies makes its own run-up, and a plain move would crawl back at flying speed."""
        return self._setup.motors[2] in self._setup.flyers

    def ready_to_step(self) -> MsgGenerator[None]:
        """Undo what a flight did to the devices, before a point is stepped."""
        if not self._readout.ready_to_step:
            yield from self._pilot.ready_to_step(self._setup.detectors)
            self._readout.ready_to_step = True

    def expose(self, shot: Shot, labels: dict[str, Any]) -> MsgGenerator[Floats]:
        """Return the values in ascending order of pixel. The motors are at the line, and the shutter open."""
        setup, pilot, readout = self._setup, self._pilot, self._readout
        row, column = labels["cur_y_index"], labels["cur_x_index"]
        (y, start), (_, stop) = (self._mover.position(row, end) for end in (column, column + shot.num - 1))
        step = float(setup.x[1] - setup.x[0])
        if shot.backwards:
            start, stop, step = stop, start, -step
        line = Line(start, stop, shot.num, step, y, float(setup.settings.energies[shot.energy]))
        names = {key: pilot.keys.get(key, key) for key in readout.quantity.inputs}
        readout.ready_to_step = False
        self._mover.forget_x()
        readout.tap.listen(list(names.values()))
        landed = yield from self._guard.attempt(pilot.fly(line))
        if not landed:
            yield from drop_bundle()
        values = yield from self._publish(shot, labels, names)
        if not landed:
            yield from readout.reset(pilot.flyers)
        elif self._guard.disturbed:
            yield from readout.reset_unless_filed(pilot.flyers)
        return values

    def _publish(self, shot: Shot, labels: dict[str, Any], names: dict[str, str]) -> MsgGenerator[Floats]:
        """Derive the values from the raw documents just emitted, and emit them too."""
        readout, disturbed = self._readout, self._guard.disturbed
        raw = yield from readout.gather(names.values())
        readings = {key: _by_pixel(raw[name], shot) for key, name in names.items()}
        values = np.full(shot.num, np.nan)
        if wrong := [key for key, reading in readings.items() if len(reading) != shot.num]:
            readout.problem = (
                f" {names[wrong[0]]!r} gave {len(readings[wrong[0]])} readings for {shot.num} pixels."
            )
        elif not disturbed:
            values = readout.derive(readings, shot)[:: -1 if shot.backwards else 1]
        yield from readout.emit(shot, labels, values, delivered=len(raw[names[readout.quantity.keys[0]]]))
        return values


def _by_pixel(rows: Floats, shot: Shot) -> Floats:
    """Give a reading a first axis that counts pixels, whether it came as many events or as one array."""
    while len(rows) == 1 and shot.num > 1 and rows.ndim > 1:
        rows = rows[0]
    return rows
