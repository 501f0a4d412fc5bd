"""Taking a shot: going there, exposing it, and doing so again if it was interrupted."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from bluesky.protocols import Triggerable, WritesStreamAssets
from bluesky.utils import Msg, MsgGenerator

from ..._documents import DISCARDED, POINTS, PRIMARY, TRIAL, Signals
from ...core._arrays import Floats
from ...core.readings import approach
from .._interruptions import InterruptionHandler
from .._publisher import Publisher
from .._setup import ScanArguments
from ..devices._devices import read_all, trigger_all
from ..devices._readback import Readback
from ._area import AreaExposer
from ._buffer import ReadingBuffer
from ._dose import DoseKeeper, NoDoseLeft
from ._guest import Guest
from ._line import LineExposer
from ._mover import Mover
from ._readout import Readout
from ._shot import Shot

#: How often one point may find that a motor left its place during the exposure.
_STRAYS = 4


class Exposer:
    """Takes shots. One that is interrupted is discarded and taken again."""

    def __init__(
        self,
        setup: ScanArguments,
        signals: Signals,
        interruptions: InterruptionHandler,
        buffer: ReadingBuffer,
        publisher: Publisher,
        dose: DoseKeeper,
    ) -> None:
        self.dose = dose
        self._stream = PRIMARY if setup.fly is None else POINTS
        self.readout = Readout(setup, signals, interruptions, buffer, publisher)
        self.mover = Mover(setup, interruptions, Guest("per_energy", setup, self._stream, self.readout), dose)
        self._stray: Readback | None = None
        #: Shots whose values were returned, and were later found to have had no beam. They may be of any
        #: energy or step. The caller drops their values, and empties this list in place.
        self.withdrawn: list[Shot] = self.readout.beam.withdrawn
        self._lines: LineExposer | None = None
        self._areas: AreaExposer | None = None
        if setup.routine is not None:
            guest = Guest("image", setup, self._stream, self.readout)
            self._areas = AreaExposer(setup, interruptions, self.mover, self.readout, dose, guest, publisher)
        elif setup.fly is not None:
            self._lines = LineExposer(setup, interruptions, self.mover, self.readout, dose)
        self._setup, self._signals, self._interruptions, self._buffer = (
            setup,
            signals,
            interruptions,
            buffer,
        )
        self._publisher = publisher
        self._readables = setup.readables
        self._triggered = [device for device in self._readables if isinstance(device, Triggerable)]
        self._writes_files = any(hasattr(device, "collect_asset_docs") for device in self._readables)

    def come_back(self, last: int, energy: int) -> MsgGenerator[None]:
        """After a detour to the energy `last`, get ready to arrive at `energy` as a full scan does."""
        if (first := approach(self._setup.settings, last, energy)) is not None:
            yield from self.mover.tune(first)

    def take(self, shot: Shot, *, retake: bool) -> MsgGenerator[Floats]:
        """Return (signal, pixel) in ascending order of pixel: NaN where bad, +inf where saturated.

        Raises `NoDoseLeft` rather than expose a pixel past `max_dose`.
        """
        self.readout.heard.clear()
        values = yield from self._take(shot, retake)
        beam = self.readout.beam
        if (witness := beam.witness) is not None:
            beam.witness = None
            yield from self._take(witness._replace(role=DISCARDED, step=shot.step), True)
            yield from self.come_back(witness.energy, shot.energy)
            if beam.settle(shot.energy):
                values = yield from self._take(shot, True)
        return values

    def _take(self, shot: Shot, retake: bool) -> MsgGenerator[Floats]:
        if self._areas is not None and shot.flown:
            return (yield from self._take_area(self._areas, shot, retake))
        expose = self._lines.expose if self._lines and shot.flown else self._point
        strays, planned = 0, not retake
        while True:
            yield from self._reach(shot)
            timed, order = self._timed(shot), self._publisher.order
            values = yield from expose(timed, self._labels(timed, retake=retake, planned=planned))
            # An interrupted exposure may leave no event, so the first event that there is counts it.
            planned &= self._publisher.order == order
            yield from self.dose.log_unread()
            if not self._interruptions.disturbed:
                if self._stray is None:
                    return values
                if (strays := strays + 1) == _STRAYS:
                    raise self._stray.failure()
            retake = True

    def _take_area(self, areas: AreaExposer, shot: Shot, retake: bool) -> MsgGenerator[Floats]:
        labels = partial(self._labels, retake=retake, planned=not retake)
        while True:
            yield from self._reach(shot)
            values = yield from areas.expose(self._timed(shot), labels)
            yield from self.dose.log_unread()
            if values is not None:
                return values
            labels = partial(labels, retake=True)

    def _reach(self, shot: Shot) -> MsgGenerator[None]:
        yield Msg("checkpoint")
        if not self.dose.spares(shot):
            raise NoDoseLeft
        self._stray = self.readout.photons = None
        if self._lines is not None:
            yield from self._lines.change_files(shot)
        if shot.flown:
            yield from self.mover.look()
        row, column = divmod(shot.first, self._setup.settings.shape[1])
        runs_up = shot.flown and self._lines is not None and self._lines.drives_x
        yield from self.mover.reach(shot, row, None if runs_up else column + (shot.num - 1) * shot.backwards)

    def _labels(self, shot: Shot, *, retake: bool, planned: bool) -> dict[str, Any]:
        row, column = divmod(shot.first, self._setup.settings.shape[1])
        return {
            "cur_step": shot.step,
            "cur_energy_index": shot.energy,
            "cur_y_index": row,
            "cur_x_index": column,
            "cur_role": shot.role,
            "cur_retake": retake,
            "cur_y_offset": self.mover.offset[0],
            "cur_x_offset": self.mover.offset[1],
            "cur_y_shift": self.mover.shift[0],
            "cur_x_shift": self.mover.shift[1],
            "cur_dwell": shot.dwell or 0.0,
            "cur_planned": (shot.num - shot.passed) * (planned and shot.role != TRIAL),
            "cur_order": self._publisher.order,
        }

    def _timed(self, shot: Shot) -> Shot:
        """The shot with the dwell that the devices have taken."""
        seconds, fly = self._setup.count_time.seconds, self._setup.fly
        if shot.dwell is None:
            return shot
        if fly is not None:
            fly.timing.count_for(seconds)
        return shot._replace(dwell=fly.timing.live if fly and shot.flown else seconds)

    def _point(self, shot: Shot, labels: dict[str, Any]) -> MsgGenerator[Floats]:
        inputs, values = self._signals.inputs, np.full((len(self._signals), 1), np.nan)
        attempt = self._interruptions.attempt
        ready = yield from attempt(self._get_ready(shot))
        if ready and self._interruptions.disturbed:  # The dwell may have been changed by hand meanwhile.
            yield from self._end_exposure()
            self.dose.cancel()
            return values
        if not (ready and (yield from attempt(trigger_all(self._triggered)))):
            yield from self._end_exposure()
            yield from self.readout.reset(self._setup.detectors)
            return values
        columns = self._publisher.rows[self._stream]

        def label(reading: Mapping[str, Any]) -> None:
            inline = all(key in reading and isinstance(reading[key]["value"], Real) for key in inputs)
            self._stray = self.mover.strayed(reading)
            if not inline:
                self._buffer.listen(inputs, stepped=True)
            elif self._stray is None:
                values[:] = self.readout.derive(
                    {key: np.array([reading[key]["value"]], float) for key in inputs}, shot
                )
            # The callback derives an inline value itself, so it must be told what the readings do not show.
            spoilt = self._stray or (inline and self._signals.monitored and np.isnan(values).any())
            role = DISCARDED if spoilt or self._interruptions.disturbed else labels["cur_role"]
            columns.values = {**labels, "cur_inline": inline, "cur_role": role}

        def reads() -> MsgGenerator[None]:
            if (reading := (yield from read_all(self._readables))) is not None:
                yield from self._end_exposure()
                label(reading)
                yield Msg("read", columns)

        if self._writes_files:
            saved = yield from self._filed_event(label)
        else:
            saved = yield from self._interruptions.event(self._stream, reads())
        if not saved:
            return values
        if columns.values["cur_inline"]:
            self._publisher.advance(self._stream)
            return values
        raw = yield from self.readout.gather(inputs)
        if wrong := [key for key in inputs if len(raw[key]) != 1]:
            self.readout.problem = f" {wrong[0]!r} gave {len(raw[wrong[0]])} readings for 1 pixel."
        elif not (self._interruptions.disturbed or self._stray):
            values = self.readout.derive(raw, shot)
        yield from self.readout.emit(
            shot, labels, values, delivered=len(raw[inputs[0]]), spoilt=self._interruptions.disturbed
        )
        return values

    def _filed_event(self, label: Callable[[Mapping[str, Any]], None]) -> MsgGenerator[bool]:
        """Emit a point's event with no rewind, which would lose the documents that index its frames."""
        yield Msg("create", name=self._stream)
        while (reading := (yield from read_all(self._readables))) is None:
            yield Msg("drop")
            # A detector that streams to a file must be read once for each frame. No other may be read twice.
            if not any(isinstance(device, WritesStreamAssets) for device in self._readables):
                yield from self.readout.reset_unless_filed(self._setup.detectors)
                return False
            if not self._buffer.filed:
                yield from self.readout.reset(self._setup.detectors)
                return False
            yield Msg("create", name=self._stream)
        yield from self._end_exposure()
        label(reading)
        yield from _read_into_bundle(self._publisher.rows[self._stream])
        yield Msg("save")
        return True

    def _end_exposure(self) -> MsgGenerator[None]:
        """A monitor that is only read needs the beam until then. Callbacks, which may be slow, do not."""
        yield from self._interruptions.attempt(self.dose.end())

    def _get_ready(self, shot: Shot) -> MsgGenerator[None]:
        if self._lines is not None:
            yield from self._lines.ready_to_step()
        yield from self._setup.count_time.prepare()
        if not self._interruptions.disturbed:
            yield from self.dose.begin(shot)


def _read_into_bundle(device: Any) -> MsgGenerator[None]:
    """Read a device into the open event, even if an interruption cuts the read short."""
    reading = yield Msg("read", device)
    while reading is None:
        try:
            reading = yield Msg("read", device)
        except ValueError:  # Its keys collide with themselves: the first read got far enough.
            return
