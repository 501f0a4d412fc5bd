"""Flying the lines of a scan."""

import inspect
import logging
from collections.abc import Iterable, Mapping
from math import inf, isclose
from typing import Any

from bluesky.preprocessors import msg_mutator
from bluesky.protocols import Collectable, Preparable
from bluesky.utils import Msg, MsgGenerator, ensure_generator

from ..._documents import PRIMARY
from ...core._costs import Costs
from ...core._dwell import Dwell
from .._named_plans import name_of
from ..devices._async_devices import check_version, is_async, is_gate, runs_freely, single_frame
from ..devices._devices import ask, together
from ..devices._file_names import REMEDY, names_files_afresh, writes_files
from ..devices._origin import absolute_sets
from ._flight_timing import SLIP, FlightTiming
from ._fly import Line, checked_fly
from ._flying_motor import FlyingMotor
from ._pixel_rows import PixelRows, is_nested

logger = logging.getLogger("bluesky_cur")


class FlyController:
    """Flies the lines of one scan."""

    def __init__(self, given: Any, x_motor: Any, costs: Costs | None, free: Dwell | None) -> None:
        self._fly = fly = checked_fly(given)
        self._dwells = costs.dwells if costs else None
        if self._dwells and fly._dwell:
            raise ValueError('costs["dwell"] varies with energy, but fly has one dwell. Leave that one out.')
        # The devices are checked at the shortest, which asks the most of them.
        dwell = min(self._dwells) if self._dwells else costs and costs.dwell
        if self._dwells and fly._deadtime >= min(self._dwells):
            raise ValueError(f"deadtime must be less than the shortest dwell, not {fly._deadtime!r}.")
        if free and fly._dwell and not isclose(fly._dwell, free.full):
            raise ValueError("The scan chooses the dwell of each line. Leave dwell out of fly.")
        self._x = x_motor
        self.timing = FlightTiming(fly._dwell or dwell or 0.0, fly._deadtime, fly._trigger, fly._counts)
        #: The free dwells that can be flown, as far as is known.
        self._range = free and (free.min, free.max)
        if free:
            self.timing.count_for(free.min)
        self.flyers = sorted(fly._flyers, key=lambda flyer: flyer is x_motor)
        self.keys, self.overscan = dict(fly._keys), fly._overscan
        self.encoder, self.encoder_is_guess = fly._encoder or None, fly._encoder is None
        #: Whether the plan collects the flyers itself, and so knows their data keys.
        self.automatic = fly._line is None and fly._image is None
        self.routine = fly._image
        self._hooked = not self.automatic or fly._prepare is not None
        self._motor_flies = x_motor in self.flyers and is_async(x_motor)
        self._motor = FlyingMotor(x_motor) if self._motor_flies else None
        #: Whether the speed at which it flies is known beforehand.
        self._paced = bool(fly._dwell or free or not self._hooked)
        self._detectors = [flyer for flyer in self.flyers if is_async(flyer, "StandardDetector")]
        #: Flyers that must be staged themselves, which staging their parent may or may not do.
        self.nested = [flyer for flyer in self.flyers if is_async(flyer) and flyer.parent is not None]
        if self._motor_flies and not self._hooked and not self.timing.dwell:
            raise ValueError(f"{x_motor.name} needs to know how fast to fly. Give Fly(..., dwell=seconds).")
        #: Flyers that cannot be told of a line, any of which may be what moves the stage.
        self.untold = [
            flyer
            for flyer in self.flyers
            if not (self._hooked or self._motor_flies or isinstance(flyer, Preparable))
        ]
        #: How far x goes beyond the centres of a line's outer pixels, once `learn` has run.
        self.margin = 0.0
        #: Whether the mask cuts lines short.
        self._masked = False
        #: For lines that are cut short. Unless all may be, those get streams of their own.
        self._stand_ins = self._pixel_rows("_parts")
        self._streams: dict[Any, str | None] = {}
        #: The detectors that are stepped too, and whether they have been prepared for that since staging.
        self._stepped: list[Any] = []
        self._primed = False
        #: Those of them that begin a new file between flying and stepping: Tiled takes a file in one stream.
        self.refiled: list[Any] = []
        self._check_flyers()

    @property
    def dwell(self) -> float | None:
        return float(self.timing.dwell) or None

    def time_for(self, energy: int) -> None:
        """Take up the dwell of this energy."""
        if self._dwells:
            self.timing.cross_in(self._dwells[energy])

    def to_json(self) -> dict[str, Any]:
        return {
            "flyers": [flyer.name for flyer in self.flyers],
            "image": name_of(self.routine),
            "dwell": self.dwell,
            "deadtime": float(self.timing.deadtime),
            "live": self.timing.live or None,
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
        timing, self._line, self._stepped = self.timing, line, stepped
        yield from timing.learn_triggers(self._detectors, stepped)
        self._learn_files()
        if not self._hooked:
            timing.choose_triggers()
            yield from timing.learn_deadtime()
            yield from timing.learn_gates(self.flyers, line)
        self.margin = self.stated_margin(line.step)
        motor, step = self._motor if self._paced else None, abs(line.step)
        top = (yield from motor.top_speed()) if motor else inf
        if self._range:
            self._narrow(*self._range, briefest=step / top * (1 + 1e-9))
        elif motor and step / timing.dwell > top:
            raise ValueError(
                f"{motor.name} would fly at {step / timing.dwell:g} units a second, but can go at most "
                f"{top:g}. Give a longer dwell, or smaller pixels."
            )
        if motor:
            yield from motor.learn_backlash()
            info = timing.motor_info(line, motor.backlash)
            run_up = (yield from motor.run_up(info)) + abs(info.end_position - line.stop) - step / 2
            self.margin += max(run_up - self._fly._run_up, 0.0)

    def _learn_files(self) -> None:
        self.refiled = [each for each in self._stepped if each in self.flyers and writes_files(each)]
        for detector in self.refiled:
            if not names_files_afresh(detector):
                raise ValueError(
                    f"{detector.name} is flown and stepped, which needs a file for each, but a second file "
                    f"might overwrite its first. {REMEDY} Or give unit='line'."
                )

    def _check_flyers(self) -> None:
        for flyer in self.flyers if self.automatic else ():
            check_version(flyer)
        for flyer in self.flyers if not self._hooked else ():
            try:
                if isinstance(flyer, Preparable):
                    inspect.signature(flyer.prepare).bind(None)
            except TypeError:
                raise ValueError(
                    f"{flyer.name} has prepare{inspect.signature(flyer.prepare)}, which cannot be given the "
                    "line. Give Fly(..., prepare=stub), with a stub that calls it in its own terms."
                ) from None

    def try_slowest(self) -> MsgGenerator[None]:
        """Refuse a fixed dwell for which the motor cannot go slowly enough."""
        dwell = max(self._dwells or [self.timing.dwell])
        if (longest := (yield from self._longest(dwell))) < dwell:
            raise ValueError(
                f"{self._x.name} would fly at {abs(self._line.step) / dwell:g} units a second, but goes no "
                f"slower than {abs(self._line.step) / longest:g}, its VBAS. Lower VBAS, or give a dwell of "
                f"at most {longest:g} s."
            )

    def tried_range(self, low: float, high: float) -> MsgGenerator[tuple[float, float]]:
        """Narrow a free dwell to what the gates allow, and the motor's least and greatest speed."""
        assert self._range
        self._narrow(max(low, self._range[0]), min(high, self._range[1]))
        self.timing.count_for(self._range[1])
        self._narrow(*self._range, longest=(yield from self._longest(self.timing.dwell)))
        return self._range

    def _longest(self, dwell: float) -> MsgGenerator[float]:
        """Try a dwell's speed. Return the longest time for a pixel if that is less, and otherwise inf."""
        if not (self._motor and self._paced):
            return inf
        step = abs(self._line.step)
        longest = step / (yield from self._motor.least_speed(step / dwell))
        return longest if (dwell / longest - 1) * self._line.num > SLIP else inf

    def _narrow(self, low: float, high: float, briefest: float = 0.0, longest: float = inf) -> None:
        found = self.timing.usable(low, high, briefest, longest) if low <= high else None
        if found is None:
            causes = [f"the dead time is {self.timing.deadtime:g} s"]
            causes += [f"at the stage's top speed a pixel takes {briefest:.3g} s"] * bool(briefest)
            causes += [f"at its least speed, VBAS, a pixel takes {longest:.3g} s"] * (longest < inf)
            raise ValueError(
                f"No dwell from {low:g} to {high:g} seconds can be flown: {', and '.join(causes)}. Widen "
                "dwell, or change the pixels' size."
            )
        self._range = found
        self.timing.count_for(found[0])

    def restaged(self) -> None:
        self._primed = False

    def expect_many_lengths(self) -> None:
        """Keep each flyer's stream to one shape, though its lines vary in length."""
        self._masked, self._stand_ins = True, self._pixel_rows("")

    def _pixel_rows(self, suffix: str) -> dict[Any, PixelRows]:
        return {flyer: PixelRows(flyer, suffix) for flyer in self.flyers if PixelRows.suits(flyer)}

    @property
    def can_be_told(self) -> bool:
        """Whether anything hears where a line begins and ends."""
        return not self.untold or any(isinstance(flyer, Preparable) for flyer in self.flyers)

    @property
    def skips_pixels(self) -> bool:
        """Whether a line may be flown in parts.

        The user's own routine, or a classic detector's file, may hold a line as one array. A part would
        leave that stream ragged, which stores refuse.
        """
        by_pixel = all(
            flyer in self._stand_ins or is_async(flyer) or not hasattr(flyer, "collect_asset_docs")
            for flyer in self.flyers
        )
        return self._masked or (self.can_be_told and self.automatic and by_pixel)

    def warn_of_timing(self) -> None:
        if self._motor_flies and self.timing.free_running and self.encoder is None:
            logger.warning(
                "%s runs on its own clock and no encoder is read, so each millisecond that it starts late "
                "moves a line by %.2g pixels. Measure that with commission_fly_scan.",
                self.timing.free_running[0].name,
                1e-3 / self.timing.dwell,
            )

    def fly(
        self, line: Line, origins: Mapping[Any, float], before: Iterable[Msg], after: Iterable[Msg]
    ) -> MsgGenerator[None]:
        """Fly a line in absolute positions. `origins` is what a wrapper adds to each motor's ``set``.

        `before` and `after` are run as close about the flight itself as can be.
        """
        if self._motor:
            yield from self._motor.remember()
        if not self._primed:  # One that is first prepared for a line drops its plugins' keys until staged.
            yield from self._prepare_to_step(self._stepped)
        if self._fly._line is not None:
            yield from before
            yield from absolute_sets(self._fly._line(line), origins)
            yield from after
            return
        free_running = yield from absolute_sets(self._prepare(line), origins)
        yield from before
        # A motor's kickoff is done when its run-up is, and that is when a detector's own clock must start.
        late = free_running if self._motor_flies else []
        stand_ins = self._stand_ins if self._masked or line.num < self._line.num else {}
        flyers = [stand_ins.get(flyer, flyer) for flyer in self.flyers]
        for flyer in flyers:
            if flyer not in late:
                yield from together("kickoff", [flyer])
        yield from together("kickoff", late)
        yield from together("complete", flyers)
        yield from after
        for flyer in flyers:
            if isinstance(flyer, PixelRows):
                flyer.fetch(line.num)
            if isinstance(flyer, Collectable):
                if flyer not in self._streams:
                    self._streams[flyer] = yield from self._declare(flyer)
                yield Msg("collect", flyer, stream=False, return_payload=False, name=self._streams[flyer])

    def ready_to_step(self, detectors: list[Any]) -> MsgGenerator[None]:
        """Set detectors that also fly back to single frames, of the same length."""
        yield from self._prepare_to_step(detectors)
        yield from self.restore_velocity()

    def restore_velocity(self) -> MsgGenerator[None]:
        if self._motor:
            yield from self._motor.restore()

    def restore_velocity_on_halt(self) -> None:
        if self._motor:
            self._motor.restore_on_halt()

    def _prepare_to_step(self, detectors: list[Any]) -> MsgGenerator[None]:
        if steppers := list(filter(self.timing.can_step, detectors)):
            frame = single_frame(self.timing.stepped_live, self.timing.deadtime)
            yield from together("prepare", steppers, frame)
        self._primed = True

    def _prepare(self, line: Line) -> MsgGenerator[list[Any]]:
        """Prepare the flyers, and return those that will run on their own clock."""
        infos: dict[Any, Any] = {}

        def note(msg: Msg) -> Msg:
            if msg.command == "prepare" and msg.args:
                infos[msg.obj] = msg.args[0]
            return msg

        yield from msg_mutator(ensure_generator((self._fly._prepare or self._prepare_each)(line)), note)
        if self._motor and is_async(info := infos.get(self._x), "FlyMotorInfo"):
            yield from self._motor.check_speed(info.speed, line.num)  # type: ignore[union-attr]
        return [detector for detector in self._detectors if runs_freely(infos.get(detector))]

    def _prepare_each(self, line: Line) -> MsgGenerator[None]:
        # The motor first: its way to the start must not send triggers to a detector that is armed already.
        for flyer in reversed(self.flyers):
            if isinstance(flyer, Preparable):
                yield from together("prepare", [flyer], self._info(flyer, line))
        for detector in self.timing.free_running:
            yield from self.timing.check_period(detector, line.num)

    def _info(self, flyer: Any, line: Line) -> Any:
        if flyer in self._detectors:
            return self.timing.trigger_info(flyer, line.num)
        if flyer is self._x and self._motor:
            return self.timing.motor_info(line, self._motor.backlash)
        return self.timing.gate_info(flyer, line) if is_gate(flyer) else line

    def _declare(self, flyer: Any) -> MsgGenerator[str | None]:
        """Give a stream to a flyer that names none."""
        described = yield from ask(flyer.describe_collect)
        if is_nested(described):
            self._streams.update({name: name for name in described})
            return None
        suffix = flyer.suffix if isinstance(flyer, PixelRows) else ""
        name = flyer.name + (suffix or "_lines") if suffix or PRIMARY in self._streams.values() else PRIMARY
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
