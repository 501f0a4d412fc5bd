"""Exposing one point or one line, and emitting what it gave."""

import statistics
from collections import deque
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from bluesky.protocols import Readable, Triggerable, WritesStreamAssets
from bluesky.utils import Msg, MsgGenerator, short_uid

from .._documents import DISCARDED, POINTS, PRIMARY, VALUES, Quantity, pack_values
from ..core._arrays import Floats
from ._devices import outermost, restage
from ._fly import Line
from ._guard import Guard, drop_bundle
from ._publisher import Publisher
from ._rig import Rig
from ._setup import Setup
from ._tap import Tap

#: Without `monitor_min`, a monitor has dropped out when it reads less than this share of its recent values.
_DROPPED = 0.01


class Shot(NamedTuple):
    """A stepped point, or a flown stretch of a line."""

    energy: int
    #: The lowest pixel, and how many follow it along x.
    first: int
    num: int
    role: str
    flown: bool
    backwards: bool = False


class Camera:
    """Takes shots. One that is interrupted is discarded and taken again."""

    def __init__(
        self, setup: Setup, quantity: Quantity, guard: Guard, tap: Tap, publisher: Publisher
    ) -> None:
        self.rig = Rig(setup, guard)
        #: What was wrong with the last shot that gave no values at all.
        self.problem = ""
        #: Events emitted with values for the callback.
        self.emitted = 0
        self._setup, self._quantity, self._guard, self._tap = setup, quantity, guard, tap
        self._publisher = publisher
        self._stream = PRIMARY if setup.pilot is None else POINTS
        self._readables = setup.readables
        self._triggered = [device for device in self._readables if isinstance(device, Triggerable)]
        self._writes_files = any(hasattr(device, "collect_asset_docs") for device in self._readables)
        self._readbacks = outermost(motor for motor in setup.motors[:2] if isinstance(motor, Readable))
        self._ready_to_step = False
        self._fluxes: deque[float] = deque(maxlen=15)

    def take(self, shot: Shot, step: int, *, retake: bool) -> MsgGenerator[Floats]:
        """Return the shot's values in ascending order of pixel, NaN where they are bad."""
        row, column = divmod(shot.first, self._setup.settings.shape[1])
        start = column + (shot.num - 1) * shot.backwards
        # A motor that flies makes its own run-up, and a plain move would crawl back at flying speed.
        self_driven = shot.flown and self._setup.motors[2] in self._setup.flyers
        while True:
            yield Msg("checkpoint")
            yield from self.rig.reach(shot.energy, row, None if self_driven else start)
            labels = {
                "cur_step": step,
                "cur_energy_index": shot.energy,
                "cur_y_index": row,
                "cur_x_index": column,
                "cur_role": shot.role,
                "cur_retake": retake,
                "cur_y_offset": self.rig.offset[0],
                "cur_x_offset": self.rig.offset[1],
            }
            values = yield from (self._line if shot.flown else self._point)(shot, labels)
            if not self._guard.disturbed:
                return values
            retake = True

    def _point(self, shot: Shot, labels: dict[str, Any]) -> MsgGenerator[Floats]:
        inputs, values = self._quantity.inputs, np.full(1, np.nan)
        if not (yield from self._guard.attempt(self._trigger())):
            yield from self._reset(self._setup.detectors)
            return values
        columns = self._publisher.rows[self._stream]

        def label(reading: Mapping[str, Any]) -> None:
            inline = all(key in reading and isinstance(reading[key]["value"], Real) for key in inputs)
            if inline:
                values[:] = self._derive(
                    {key: np.array([reading[key]["value"]], float) for key in inputs}, shot
                )
            else:
                self._tap.listen(inputs)
            # The callback derives an inline value itself, so it must be told what the readings do not show.
            spoilt = self._guard.disturbed or (inline and self._quantity.monitor and np.isnan(values[0]))
            role = DISCARDED if spoilt else labels["cur_role"]
            columns.values = {**labels, "cur_inline": inline, "cur_role": role}

        def reads() -> MsgGenerator[None]:
            if (reading := (yield Msg("read", *self._readables))) is not None:
                label(reading)
                yield Msg("read", columns)

        if self._writes_files:
            saved = yield from self._filed_event(label)
        else:
            saved = yield from self._guard.event(self._stream, reads())
        if not saved:
            return values
        if columns.values["cur_inline"]:
            self.emitted += 1
            return values
        return (yield from self._publish(shot, labels, dict(zip(inputs, inputs, strict=True))))

    def _filed_event(self, label: Callable[[Mapping[str, Any]], None]) -> MsgGenerator[bool]:
        """Emit a point's event with no rewind, which would lose the documents that index its frames."""
        yield Msg("create", name=self._stream)
        while (reading := (yield Msg("read", *self._readables))) is None:
            yield Msg("drop")
            # A detector that streams to a file must be read once for each frame. No other may be read twice.
            if not any(isinstance(device, WritesStreamAssets) for device in self._readables):
                yield from self._reset_unless_filed(self._setup.detectors)
                return False
            if not self._tap.filed:
                yield from self._reset(self._setup.detectors)
                return False
            yield Msg("create", name=self._stream)
        label(reading)
        yield from _read_into_bundle(self._publisher.rows[self._stream])
        yield Msg("save")
        return True

    def _trigger(self) -> MsgGenerator[None]:
        if self._setup.pilot is not None and not self._ready_to_step:
            yield from self._setup.pilot.ready_to_step(self._setup.detectors)
            self._ready_to_step = True
        group = short_uid("trigger")
        for device in self._triggered:
            yield Msg("trigger", device, group=group)
        if self._triggered:
            yield Msg("wait", None, group=group)

    def _line(self, shot: Shot, labels: dict[str, Any]) -> MsgGenerator[Floats]:
        setup, pilot = self._setup, self._setup.pilot
        assert pilot is not None
        row, column = labels["cur_y_index"], labels["cur_x_index"]
        (y, start), (_, stop) = (self.rig.position(row, end) for end in (column, column + shot.num - 1))
        step = float(setup.x[1] - setup.x[0])
        if shot.backwards:
            start, stop, step = stop, start, -step
        line = Line(start, stop, shot.num, step, y, float(setup.settings.energies[shot.energy]))
        names = {key: pilot.keys.get(key, key) for key in self._quantity.inputs}
        self._ready_to_step = False
        self.rig.forget_x()
        self._tap.listen(list(names.values()))
        landed = yield from self._guard.attempt(pilot.fly(line))
        if not landed:
            yield from drop_bundle()
        values = yield from self._publish(shot, labels, names)
        if not landed:
            yield from self._reset(pilot.flyers)
        elif self._guard.disturbed:
            yield from self._reset_unless_filed(pilot.flyers)
        return values

    def _publish(self, shot: Shot, labels: dict[str, Any], names: Mapping[str, str]) -> MsgGenerator[Floats]:
        """Derive the values from the raw documents just emitted, and emit them too."""
        disturbed = self._guard.disturbed
        raw = yield from self._tap.take()
        values, readings = np.full(shot.num, np.nan), {}
        for key, name in names.items():
            if not disturbed and not self._tap.described(name):
                raise ValueError(f"signal {name!r} is unknown: no device gave that data key. Choose another.")
            readings[key] = _by_pixel(raw.get(name, np.empty(0)), shot)
        if wrong := [key for key, reading in readings.items() if len(reading) != shot.num]:
            self.problem = (
                f" {names[wrong[0]]!r} gave {len(readings[wrong[0]])} readings for {shot.num} pixels."
            )
        elif not disturbed:
            values = self._derive(readings, shot)[:: -1 if shot.backwards else 1]
        columns = {
            **labels,
            "cur_role": DISCARDED if self._guard.disturbed else labels["cur_role"],
            "cur_count": shot.num,
            "cur_reversed": shot.backwards,
            "cur_delivered": len(raw.get(names[self._quantity.keys[0]], ())),
            "cur_packed": pack_values(values),
        }
        yield from self._publisher.emit(VALUES, columns, self._readbacks)
        self.emitted += 1
        return values

    def _derive(self, readings: Mapping[str, Floats], shot: Shot) -> Floats:
        values, self.problem = self._quantity.derive(readings, shot.energy), ""
        flux = self._quantity.flux(readings)
        if flux is not None and self._quantity.monitor_min is None and (good := np.isfinite(values)).any():
            level = float(np.median(flux[good]))
            usual = statistics.median(self._fluxes) if self._fluxes else level
            values[flux < _DROPPED * usual] = np.nan
            if level < _DROPPED * usual:
                self.problem = (
                    f" The monitor fell from {usual:g} to {level:g}; if it should, set monitor_min."
                )
            elif not self._guard.disturbed:
                self._fluxes.append(level)
        return values

    def _reset_unless_filed(self, devices: list[Any]) -> MsgGenerator[None]:
        """An interrupted first read can lose the resource document, which only a new file makes good."""
        if not self._tap.filed:
            yield from self._reset([device for device in devices if hasattr(device, "collect_asset_docs")])

    def _reset(self, devices: list[Any]) -> MsgGenerator[None]:
        self._ready_to_step = self._tap.filed = False
        if not (yield from self._guard.attempt(restage(outermost(devices)))):
            raise RuntimeError("The detectors could not be staged again after an interruption.")


def _by_pixel(rows: Floats, shot: Shot) -> Floats:
    """Give a reading a first axis that counts pixels, whether it came as many events or as one array."""
    while shot.flown and len(rows) == 1 and shot.num > 1 and rows.ndim > 1:
        rows = rows[0]
    return rows


def _read_into_bundle(device: Any) -> MsgGenerator[None]:
    """Read a device into the open event, even if an interruption cuts the read short."""
    reading = yield Msg("read", device)
    while reading is None:
        try:
            reading = yield Msg("read", device)
        except ValueError:  # Its keys collide with themselves: the first read got far enough.
            return
