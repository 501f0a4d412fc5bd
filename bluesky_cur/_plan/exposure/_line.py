"""Exposing one flown line."""

from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ...core._arrays import Floats
from .._interruptions import InterruptionHandler, drop_bundle
from .._setup import ScanArguments
from ..flight._fly import Line
from ..flight._placement import LinePlacer
from ._dose import DoseKeeper
from ._mover import Mover
from ._readout import Readout
from ._shot import Shot


class LineExposer:
    """Flies a shot, and emits its values."""

    def __init__(
        self,
        setup: ScanArguments,
        interruptions: InterruptionHandler,
        mover: Mover,
        readout: Readout,
        dose: DoseKeeper,
    ) -> None:
        assert setup.fly is not None
        self._setup, self._fly, self._interruptions = setup, setup.fly, interruptions
        self._mover, self._readout, self._dose = mover, readout, dose
        self._placer = LinePlacer(setup.fly, readout.signals)
        self._stepped_dwell = setup.fly.timing.stepped_live
        self._flew: bool | None = None

    @property
    def drives_x(self) -> bool:
        """A motor that flies makes its own run-up, and a plain move would crawl back at flying speed."""
        return self._setup.motors[2] in self._setup.flyers

    def change_files(self, shot: Shot) -> MsgGenerator[None]:
        """Stage detectors again if they turn from flying to stepping, or back. They forget their dwell."""
        if self._fly.refiled and self._flew not in (None, shot.flown):
            yield from self._mover.close_shutter()
            yield from self._readout.reset(self._fly.refiled)
        self._flew = shot.flown

    def ready_to_step(self) -> MsgGenerator[None]:
        """Undo what a flight did to the devices, before a point is stepped."""
        if not self._readout.ready_to_step or self._stepped_dwell != self._fly.timing.stepped_live:
            self._stepped_dwell = self._fly.timing.stepped_live
            yield from self._fly.ready_to_step(self._setup.detectors)
            self._readout.ready_to_step = True

    def expose(self, shot: Shot, labels: dict[str, Any]) -> MsgGenerator[Floats]:
        """Return (signal, pixel) in ascending order. The motors are at the line, and the shutter open."""
        setup, fly, readout = self._setup, self._fly, self._readout
        y, start = self._mover.position(labels["cur_y_index"], labels["cur_x_index"])
        line = setup.line(setup.energies[shot.energy], y, start, shot.num, backwards=shot.backwards)
        readout.ready_to_step = False
        self._mover.forget_x()
        readout.buffer.listen(self._placer.needed)
        flight = fly.fly(line, setup.origins, self._dose.begin(shot), self._dose.end())
        landed = yield from self._interruptions.attempt(flight)
        # A stage with a run-up comes to rest beyond the line.
        resting = shot.pixels[:: 1 if shot.backwards else -1][: int(not fly.margin)]
        self._dose.aim(resting)
        if not landed:
            yield from self._interruptions.attempt(self._dose.end())
            yield from drop_bundle()
        values = yield from self._publish(shot, labels, line)
        if not landed:
            yield from readout.reset(fly.flyers)
        elif self._interruptions.disturbed:
            yield from readout.reset_unless_filed(fly.flyers)
        return values

    def _publish(self, shot: Shot, labels: dict[str, Any], line: Line) -> MsgGenerator[Floats]:
        """Derive the values from the raw documents just emitted, and emit them too."""
        readout, placer, disturbed = self._readout, self._placer, self._interruptions.disturbed
        raw = yield from readout.gather(placer.needed)
        values = np.full((len(readout.signals), shot.num), np.nan)
        if not disturbed:
            values = placer.place(raw, line, lambda readings: readout.derive(readings, shot))
            values = values[:, :: -1 if shot.backwards else 1]
            readout.problem = placer.problem or readout.problem
        yield from readout.emit(
            shot, labels, values, delivered=len(raw[placer.needed[0]]), spoilt=self._interruptions.disturbed
        )
        return values
