"""How a line is flown."""

import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from bluesky.protocols import Collectable, Flyable, Preparable
from bluesky.utils import Msg, MsgGenerator, short_uid

from .._documents import PRIMARY
from ..core import _checks
from ._devices import ask

_TRIGGERS = ("internal", "external_edge", "external_level")


class Line(NamedTuple):
    """`num` pixels whose centres run from `start` to `stop`, `step` apart, at this `y` and `energy`."""

    start: float
    stop: float
    num: int
    step: float
    y: float
    energy: float


class Fly:
    """How `adaptive_cur_scan` flies a line.

    The plan moves the energy, y and (unless it is a flyer itself) x to the first pixel, and opens the
    shutter. It then prepares the flyers, kicks them off in the order given, completes them and collects
    them. Readings must come in the order flown: as events, event pages, one array for the line, or frames
    in the detector's file.

    A line is passed to hooks and classic flyers as an object with the attributes `start` and `stop` (the
    first and last pixel centres, offsets included), `num`, `step` (signed), `y` and `energy`.

    Parameters
    ----------
    *flyers
        Flyable devices. An ophyd-async ``StandardDetector`` is prepared with a ``TriggerInfo``. The x motor,
        if it is listed, is prepared with a ``FlyMotorInfo`` and kicked off last. Any other flyer that has
        ``prepare`` is given the line.
    dwell : float, optional
        Seconds for each pixel. Needed for an ophyd-async motor or detector; the default is the plan's
        ``costs["dwell"]``.
    deadtime : float, optional
        The part of `dwell` in which an ophyd-async detector reads out.
    trigger : {"internal", "external_edge", "external_level"}, optional
        How an ophyd-async detector is triggered in flight.
    prepare : callable, optional
        A plan stub, ``prepare(line)``, that prepares the flyers in the plan's place.
    line : callable, optional
        A plan stub, ``line(line)``, that does the whole flight and emits the readings, in any stream. The
        flyers are then only staged.
    keys : dict, optional
        The name in flight of each data key of `signal`, where that differs from its name when stepped.
        The default signal needs none if the flyers hint one field.
    """

    def __init__(
        self,
        *flyers: Any,
        dwell: float | None = None,
        deadtime: float = 0.0,
        trigger: str = "internal",
        prepare: Callable[[Any], Iterable[Msg]] | None = None,
        line: Callable[[Any], Iterable[Msg]] | None = None,
        keys: Mapping[str, str] | None = None,
    ) -> None:
        if not flyers and line is None:
            raise ValueError("fly needs at least one flyer, or a line routine. Give fly=None to step.")
        for flyer in flyers if line is None else ():
            if not isinstance(flyer, Flyable):
                raise ValueError(f"fly takes devices with kickoff() and complete(), not {flyer!r:.80}.")
        if dwell is not None and not (_checks.is_number(dwell) and dwell > 0):
            raise ValueError(f"dwell must be seconds, more than zero, not {dwell!r}.")
        if not (_checks.is_number(deadtime) and 0 <= deadtime < (dwell or float("inf"))):
            raise ValueError(f"deadtime must be seconds, from zero to less than dwell, not {deadtime!r}.")
        for name, hook in (("prepare", prepare), ("line", line)):
            if hook is not None and not callable(hook):
                raise ValueError(f"{name} must be a function that takes the line and returns a plan.")
        self._flyers = list(dict.fromkeys(flyers))
        self._dwell, self._deadtime = dwell, deadtime
        self._trigger = _checks.choice("trigger", trigger, _TRIGGERS)
        self._prepare, self._line = prepare, line
        self._keys = dict(keys or {})


def _is_async(device: Any, class_name: str) -> bool:
    core = sys.modules.get("ophyd_async.core")
    return core is not None and isinstance(device, getattr(core, class_name))


class Pilot:
    """Flies the lines of one scan."""

    def __init__(self, given: Any, x_motor: Any, dwell: float | None) -> None:
        if isinstance(given, Mapping):
            options = dict(given)
            known = ["flyers", *list(inspect.signature(Fly).parameters)[1:]]
            if unknown := [key for key in options if key not in known]:
                raise ValueError(f"fly has the unknown key {unknown[0]!r}. Use keys from {known}.")
            if isinstance(keys := options.get("keys"), Mapping):
                # Queue Server has turned each data key that is also a device's name into that device.
                options["keys"] = {key: getattr(name, "name", name) for key, name in keys.items()}
            given = Fly(*_listed(options.pop("flyers", [])), **options)
        self._fly = fly = given if isinstance(given, Fly) else Fly(*_listed(given))
        self._x = x_motor
        self._dwell = fly._dwell or dwell or 0.0
        self.flyers = sorted(fly._flyers, key=lambda flyer: flyer is x_motor)
        self.keys = dict(fly._keys)
        self.automatic = fly._line is None
        self._motor_flies = x_motor in self.flyers and _is_async(x_motor, "Device")
        #: Flyers that must be staged themselves, which staging their parent may or may not do.
        self.nested = [
            flyer for flyer in self.flyers if _is_async(flyer, "Device") and flyer.parent is not None
        ]
        if self._motor_flies and self.automatic and fly._prepare is None and not self._dwell:
            raise ValueError(f"{x_motor.name} needs to know how fast to fly. Give Fly(..., dwell=seconds).")
        self._streams: dict[Any, str | None] = {}
        self._velocity: float | None = None

    def to_json(self) -> dict[str, Any]:
        return {
            "flyers": [flyer.name for flyer in self.flyers],
            "dwell": float(self._dwell) or None,
            "deadtime": float(self._fly._deadtime),
            "trigger": self._fly._trigger,
            "keys": [list(pair) for pair in self.keys.items()],
        }

    def fly(self, line: Line) -> MsgGenerator[None]:
        if self._motor_flies and self._velocity is None and hasattr(self._x, "velocity"):
            self._velocity = yield from ask(self._x.velocity.get_value)
        if self._fly._line is not None:
            yield from self._fly._line(line)
            return
        group = short_uid("fly")
        if self._fly._prepare is not None:
            yield from self._fly._prepare(line)
        else:
            # The motor first: its run-up must not send triggers to a detector that is armed already.
            for flyer in reversed(self.flyers):
                if isinstance(flyer, Preparable):
                    yield Msg("prepare", flyer, self._setting(flyer, line), group=group)
                    yield Msg("wait", None, group=group)
        for flyer in self.flyers:
            yield Msg("kickoff", flyer, group=group)
            yield Msg("wait", None, group=group)
        for flyer in self.flyers:
            yield Msg("complete", flyer, group=group)
        yield Msg("wait", None, group=group)
        for flyer in self.flyers:
            if isinstance(flyer, Collectable):
                if flyer not in self._streams:
                    self._streams[flyer] = yield from self._declare(flyer)
                yield Msg("collect", flyer, name=self._streams[flyer], return_payload=False)

    def ready_to_step(self, detectors: list[Any]) -> MsgGenerator[None]:
        """Set detectors that also fly back to single frames, of the same length."""
        group = short_uid("step")
        for detector in detectors:
            if detector in self.flyers and _is_async(detector, "StandardDetector"):
                yield Msg("prepare", detector, self._trigger_info(1, "internal"), group=group)
        yield Msg("wait", None, group=group)
        yield from self.restore_velocity()

    def restore_velocity(self) -> MsgGenerator[None]:
        """A flight leaves the motor at flying speed."""
        if self._velocity is not None:
            group = short_uid("velocity")
            yield Msg("set", self._x.velocity, self._velocity, group=group)
            yield Msg("wait", None, group=group)

    def _setting(self, flyer: Any, line: Line) -> Any:
        if _is_async(flyer, "StandardDetector"):
            return self._trigger_info(line.num, self._fly._trigger)
        if flyer is self._x and self._motor_flies:
            from ophyd_async.core import FlyMotorInfo

            return FlyMotorInfo(
                start_position=line.start - line.step / 2,
                end_position=line.stop + line.step / 2,
                time_for_move=line.num * self._dwell,
            )
        return line

    def _trigger_info(self, frames: int, trigger: str) -> Any:
        from ophyd_async.core import DetectorTrigger, TriggerInfo

        return TriggerInfo(
            trigger=DetectorTrigger(trigger.upper()),
            livetime=max(self._dwell - self._fly._deadtime, 0.0),
            deadtime=self._fly._deadtime,
            number_of_events=frames,
        )

    def _declare(self, flyer: Any) -> MsgGenerator[str | None]:
        """Give a stream to a flyer that names none."""
        described = yield from ask(flyer.describe_collect)
        if _names_streams(described):
            self._streams.update({name: name for name in described})
            return None
        name = f"{flyer.name}_lines" if PRIMARY in self._streams.values() else PRIMARY
        while (yield Msg("declare_stream", None, flyer, name=name, collect=True)) is None:
            pass
        return name

    def described(self) -> MsgGenerator[tuple[dict[str, Any], bool]]:
        """Return the flyers' data keys as far as they know them yet, and whether that is all of them."""
        keys: dict[str, Any] = {}
        complete = self.automatic
        for flyer in self.flyers:
            if isinstance(flyer, Collectable):
                try:
                    described = yield from ask(flyer.describe_collect)
                except (RuntimeError, AttributeError, TypeError):  # It knows only once it is prepared.
                    described = {}
                complete = complete and bool(described)
                for stream in described.values() if _names_streams(described) else [described]:
                    keys.update(stream)
        return keys, complete


def _names_streams(described: Mapping[str, Any]) -> bool:
    return not any(isinstance(value.get("source"), str) for value in described.values())


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]
