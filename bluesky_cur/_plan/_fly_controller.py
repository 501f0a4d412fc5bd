"""Flying the lines of a scan."""

import logging
from collections.abc import Mapping
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.preprocessors import msg_mutator
from bluesky.protocols import Collectable, Preparable
from bluesky.utils import Msg, MsgGenerator, ensure_generator, short_uid

from .._documents import PRIMARY
from ..core._costs import Costs
from ._devices import ask
from ._fly import Line, checked_fly
from ._fly_async import AsyncTiming, is_async, is_gate, runs_freely
from ._origin import absolute_sets, origin_of
from ._pixel_rows import PixelRows, is_nested

logger = logging.getLogger("bluesky_cur")


class FlyController:
    """Flies the lines of one scan."""

    def __init__(self, given: Any, x_motor: Any, costs: Costs | None) -> None:
        self._fly = fly = checked_fly(given)
        self._dwells = costs.dwells if costs else None
        if self._dwells and fly._dwell:
            raise ValueError('costs["dwell"] varies with energy, but fly has one dwell. Leave that one out.')
        # The devices are checked at the shortest, which asks the most of them.
        dwell = min(self._dwells) if self._dwells else costs and costs.dwell
        if self._dwells and fly._deadtime >= min(self._dwells):
            raise ValueError(f"deadtime must be less than the shortest dwell, not {fly._deadtime!r}.")
        self._x = x_motor
        self._timing = AsyncTiming(fly._dwell or dwell or 0.0, fly._deadtime, fly._trigger, fly._counts)
        self.flyers = sorted(fly._flyers, key=lambda flyer: flyer is x_motor)
        self.keys, self.overscan = dict(fly._keys), fly._overscan
        self.encoder, self.encoder_is_guess = fly._encoder or None, fly._encoder is None
        #: Whether the plan collects the flyers itself, and so knows their data keys.
        self.automatic = fly._line is None
        self._hooked = fly._line is not None or fly._prepare is not None
        self._motor_flies = x_motor in self.flyers and is_async(x_motor)
        self._detectors = [flyer for flyer in self.flyers if is_async(flyer, "StandardDetector")]
        #: Flyers that must be staged themselves, which staging their parent may or may not do.
        self.nested = [flyer for flyer in self.flyers if is_async(flyer) and flyer.parent is not None]
        if self._motor_flies and not self._hooked and not self._timing.dwell:
            raise ValueError(f"{x_motor.name} needs to know how fast to fly. Give Fly(..., dwell=seconds).")
        #: Flyers that cannot be told of a line, any of which may be what moves the stage.
        self.untold = [
            flyer
            for flyer in self.flyers
            if not (self._hooked or self._motor_flies or isinstance(flyer, Preparable))
        ]
        #: How far x goes beyond the centres of a line's outer pixels, once `learn` has run.
        self.margin = 0.0
        self._stand_ins: dict[Any, PixelRows] = {}
        self._streams: dict[Any, str | None] = {}
        self._velocity: float | None = None

    @property
    def dwell(self) -> float | None:
        return float(self._timing.dwell) or None

    def time_for(self, energy: int) -> None:
        """Take up the dwell of this energy."""
        if self._dwells:
            self._timing.dwell = self._dwells[energy]

    def to_json(self) -> dict[str, Any]:
        return {
            "flyers": [flyer.name for flyer in self.flyers],
            "dwell": self.dwell,
            "deadtime": float(self._timing.deadtime),
            "trigger": self._fly._trigger,
            "keys": [list(pair) for pair in self.keys.items()],
            "encoder": self.encoder,
            "overscan": self.overscan,
        }

    def widened(self, line: Line) -> Line:
        """Add the overscan and the dwell."""
        extra = self.overscan * line.step
        return Line(
            line.start - extra, line.stop + extra, line.num + 2 * self.overscan, *line[3:6], self.dwell
        )

    def stated_margin(self, step: float) -> float:
        """The part of `margin` that is known without asking a device."""
        edge = 0.5 if self._x in self.flyers or self._fly._run_up else 0.0
        return (self.overscan + edge) * abs(step) + self._fly._run_up

    def learn(self, line: Line, stepped: list[Any]) -> MsgGenerator[None]:
        """Ask the devices how they would fly the longest line, and refuse what they cannot. Nothing moves."""
        timing = self._timing
        yield from timing.learn_triggers(self._detectors, stepped)
        if not self._hooked:
            timing.choose_triggers()
            yield from timing.learn_deadtime()
            yield from timing.check_gates(self.flyers, line)
        self.margin = self.stated_margin(line.step)
        if self._motor_flies and (self._fly._dwell or not self._hooked):
            run_up = yield from timing.reach(self._x, line)
            self.margin += max(run_up - self._fly._run_up, 0.0)

    def expect_many_lengths(self) -> None:
        """Keep each flyer's stream to one shape, though its lines vary in length."""
        self._stand_ins = {flyer: PixelRows(flyer) for flyer in self.flyers if PixelRows.suits(flyer)}

    def warn_of_timing(self) -> None:
        if self._motor_flies and self._timing.free_running and self.encoder is None:
            logger.warning(
                "%s runs on its own clock and no encoder is read, so each millisecond that it starts late "
                "moves a line by %.2g pixels. Measure that with commission_fly_scan.",
                self._timing.free_running[0].name,
                1e-3 / self._timing.dwell,
            )

    def fly(self, line: Line, origins: Mapping[Any, float]) -> MsgGenerator[None]:
        """Fly a line in absolute positions. `origins` is what a wrapper adds to each motor's ``set``."""
        if self._motor_flies and self._velocity is None and hasattr(self._x, "velocity"):
            self._velocity = yield from ask(self._x.velocity.get_value)
        if self._fly._line is not None:
            yield from absolute_sets(self._fly._line(line), origins)
            return
        free_running = yield from absolute_sets(self._prepare(line), origins)
        # A motor's kickoff is done when its run-up is, and that is when a detector's own clock must start.
        late = free_running if self._motor_flies else []
        flyers, group = [self._stand_ins.get(flyer, flyer) for flyer in self.flyers], short_uid("fly")
        for flyer in flyers:
            if flyer not in late:
                yield from bps.kickoff(flyer, group=group, wait=True)
        if late:
            yield from bps.kickoff_all(*late, group=group, wait=True)
        yield from bps.complete_all(*flyers, group=group, wait=True)
        for flyer in flyers:
            if isinstance(flyer, PixelRows):
                flyer.fetch(line.num)
            if isinstance(flyer, Collectable):
                if flyer not in self._streams:
                    self._streams[flyer] = yield from self._declare(flyer)
                yield from bps.collect(flyer, name=self._streams[flyer], return_payload=False)

    def ready_to_step(self, detectors: list[Any]) -> MsgGenerator[None]:
        """Set detectors that also fly back to single frames, of the same length."""
        group = short_uid("step")
        for detector in detectors:
            if self._timing.can_step(detector):
                yield from bps.prepare(
                    detector, self._timing.trigger_info(detector, 1, stepped=True), group=group
                )
        yield from bps.wait(group)
        yield from self.restore_velocity()

    def restore_velocity(self) -> MsgGenerator[None]:
        """A flight leaves the motor at flying speed."""
        if self._velocity is not None:
            origin = yield from origin_of(self._x.velocity, self._velocity)
            yield from bps.abs_set(self._x.velocity, self._velocity - (origin or 0.0), wait=True)

    def _prepare(self, line: Line) -> MsgGenerator[list[Any]]:
        """Prepare the flyers, and return those that will run on their own clock."""
        infos: dict[Any, Any] = {}

        def note(msg: Msg) -> Msg:
            if msg.command == "prepare" and msg.args:
                infos[msg.obj] = msg.args[0]
            return msg

        yield from msg_mutator(ensure_generator((self._fly._prepare or self._prepare_each)(line)), note)
        return [detector for detector in self._detectors if runs_freely(infos.get(detector))]

    def _prepare_each(self, line: Line) -> MsgGenerator[None]:
        # The motor first: its way to the start must not send triggers to a detector that is armed already.
        for flyer in reversed(self.flyers):
            if isinstance(flyer, Preparable):
                yield from bps.prepare(flyer, self._info(flyer, line), group=short_uid("prepare"), wait=True)
        for detector in self._timing.free_running:
            yield from self._timing.check_period(detector, line.num)

    def _info(self, flyer: Any, line: Line) -> Any:
        if flyer in self._detectors:
            return self._timing.trigger_info(flyer, line.num)
        if flyer is self._x and self._motor_flies:
            return self._timing.motor_info(line)
        return self._timing.gate_info(flyer, line) if is_gate(flyer) else line

    def _declare(self, flyer: Any) -> MsgGenerator[str | None]:
        """Give a stream to a flyer that names none."""
        described = yield from ask(flyer.describe_collect)
        if is_nested(described):
            self._streams.update({name: name for name in described})
            return None
        name = f"{flyer.name}_lines" if PRIMARY in self._streams.values() else PRIMARY
        while (yield Msg("declare_stream", None, flyer, name=name, collect=True)) is None:
            pass
        return name

    def described(self) -> MsgGenerator[tuple[dict[str, Any], list[Any]]]:
        """Return the flyers' data keys as far as they know them yet, and the flyers that know none."""
        keys: dict[str, Any] = {}
        undescribed = []
        for flyer in self.flyers:
            if isinstance(flyer, Collectable):
                try:
                    described = yield from ask(flyer.describe_collect)
                except (RuntimeError, AttributeError, TypeError):  # It knows only once it is prepared.
                    described = {}
                undescribed += [] if described else [flyer]
                for stream in described.values() if is_nested(described) else [described]:
                    keys.update(stream)
        return keys, undescribed
