"""Exposing an area with the beamline's own routine."""

from collections.abc import Callable, Mapping
from math import isclose
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, RunEngineControlException, ensure_generator

from ...core._arrays import Floats
from .._interruptions import InterruptionHandler, drop_bundle
from .._publisher import Publisher
from .._setup import ScanArguments
from ..devices._devices import rewritten
from ..devices._origin import absolute_sets
from ..flight._fly import Area
from ._dose import DoseKeeper
from ._guest import Guest
from ._mover import Mover
from ._readout import Readout
from ._shot import Shot


class _Abandoned(RunEngineControlException):
    """Thrown into the routine, which tidies up as it does for an abort."""

    exit_status = "abort"


class AreaExposer:
    """Runs the routine, and emits what it returns as lines.

    An interruption stops the motors and closes the shutter, and the RunEngine's replay would expose the
    sample unseen. So the routine is ended there, and the area is taken again.
    """

    def __init__(
        self,
        setup: ScanArguments,
        interruptions: InterruptionHandler,
        mover: Mover,
        readout: Readout,
        dose: DoseKeeper,
        guest: Guest,
        publisher: Publisher,
    ) -> None:
        assert setup.fly is not None
        self._setup, self._interruptions, self._mover = setup, interruptions, mover
        self._readout, self._dose, self._guest, self._publisher = readout, dose, guest, publisher
        self._names = {key: setup.fly.keys.get(key, key) for key in readout.signals.inputs}
        self._returned: Any = None
        self._abandoned = False
        #: How many of the area's lines the routine has sent y to, in order.
        self._reached = 0

    def expose(self, shot: Shot, labels: Callable[[Shot], dict[str, Any]]) -> MsgGenerator[Floats | None]:
        """Return (signal, pixel), or None if it was interrupted. The motors are at the first pixel."""
        interruptions, area = self._interruptions, self._area(shot)
        self._abandoned, self._reached = False, 0
        yield from self._dose.announce(shot)
        yield from interruptions.attempt(self._run(shot, area))
        spoilt = interruptions.disturbed
        self._mover.forget_stage()
        self._setup.count_time.forget()
        yield from interruptions.attempt(self._dose.end())
        values = None
        if spoilt:
            yield from drop_bundle()
            yield from interruptions.attempt(self._guest.clean_up())
            # One move of y may be the start of a raster that a controller runs, so it shows nothing.
            self._dose.abandon(
                shot._replace(below=shot.below[: self._reached - 1]) if self._reached > 1 else shot
            )
        else:
            values = yield from self._publish(shot, labels, self._arrays(area))
        if not (yield from interruptions.attempt(self._guest.take_back())):
            raise RuntimeError("The detectors could not be staged again after the image routine.")
        return values

    def _area(self, shot: Shot) -> Area:
        setup = self._setup
        row, column = divmod(shot.first, setup.x.size)
        (dy, dx), (energy, y, x) = self._mover.offset, setup.origin
        return Area(
            y=setup.y[row : row + len(shot.lines)] + (y + dy),
            x=setup.x[column : column + shot.num] + (x + dx),
            dwell=shot.dwell or (setup.fly.dwell if setup.fly else None),
            energy=float(setup.energies[shot.energy] + energy),
            step=setup.pitch,
        )

    def _run(self, shot: Shot, area: Area) -> MsgGenerator[None]:
        yield from self._dose.begin(shot)
        plan = self._setup.routine(area)
        if not hasattr(plan, "send"):
            raise ValueError(f"The image routine must return a plan, not {plan!r:.80}.")
        hosted = self._guest.run(ensure_generator(plan))
        watched = rewritten(hosted, lambda msg: self._pass_on(msg, shot, area))
        try:
            self._returned = yield from absolute_sets(watched, self._setup.origins)
        except _Abandoned:
            self._returned = None

    def _pass_on(self, msg: Msg, shot: Shot, area: Area) -> MsgGenerator[Any]:
        # With no checkpoint, a deferred pause waits for the end of the area, and wastes nothing.
        if msg.command in ("checkpoint", "clear_checkpoint"):
            return None
        # What tidies up is let through: it may be that the routine had all but finished.
        tidies = msg.command in ("close_run", "unstage", "unmonitor", "save", "drop", "wait")
        if self._interruptions.disturbed and not (self._abandoned or tidies):
            self._abandoned = True
            raise _Abandoned
        if msg.command == "set" and msg.obj is self._setup.motors[1] and self._reached < area.y.size:
            self._reached += isclose(msg.args[0], area.y[self._reached], abs_tol=abs(area.step[0]) / 2)
        reply = yield msg
        if msg.command == "open_run":
            yield from self._publisher.log(shot.step, "run", {"uid": reply, "energy": shot.energy})
        if msg.command == "read" and reply is None and not self._abandoned:  # The pause took the answer.
            self._abandoned = True
            raise _Abandoned
        return reply

    def _arrays(self, area: Area) -> dict[str, Floats]:
        returned, shape, arrays = self._returned, (area.y.size, area.x.size), {}
        for key, name in self._names.items():
            if not (isinstance(returned, Mapping) and name in returned):
                found = list(returned) if isinstance(returned, Mapping) else type(returned).__name__
                raise ValueError(
                    f"The image routine must return a dict with a (y, x) array for {name!r}, but gave "
                    f"{found}. If it has another name there, give Fly(..., keys={{{key!r}: name}})."
                )
            arrays[key] = np.asarray(returned[name], float)
            if arrays[key].shape[:2] != shape:
                raise ValueError(
                    f"The image routine gave {name!r} the shape {arrays[key].shape}, but the area has "
                    f"{shape[0]} lines of {shape[1]} pixels."
                )
        return arrays

    def _publish(
        self, shot: Shot, labels: Callable[[Shot], dict[str, Any]], arrays: Mapping[str, Floats]
    ) -> MsgGenerator[Floats]:
        """The area is finished, so an interruption no longer spoils it."""
        readout, values, photons = self._readout, [], []
        for row, line in enumerate(shot.lines):
            values.append(readout.derive({key: array[row] for key, array in arrays.items()}, line))
            photons += [] if readout.photons is None else [readout.photons]
        readout.photons = np.concatenate(photons) if photons else None
        if shot.below:  # Emitting many lines takes a while.
            yield from self._interruptions.attempt(self._setup.shutter.set(False))
        for line, each in zip(shot.lines, values, strict=True):
            yield from readout.emit(line, labels(line), each, delivered=line.num, spoilt=False)
        return np.hstack(values)
