"""Setting how long the detectors count, and finding out how long they really do."""

import logging
from contextlib import suppress
from itertools import product
from math import isclose, isfinite
from operator import attrgetter
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.protocols import Locatable, Movable
from bluesky.utils import FailedStatus, Msg, MsgGenerator, short_uid

from ...core._dwell import Dwell
from ._async_devices import check_version, exposure_signals, period_of, single_frame
from ._devices import ask, beyond_limits
from ._origin import origin_of, position_of

logger = logging.getLogger("bluesky_cur")

#: Counts are scaled by one dwell, so those of several detectors may differ by no more than this share.
_AGREEMENT = 0.01
#: Seconds, in all, for which a readback may trail a put that is complete.
_READBACK_DELAYS = (0.005, 0.02, 0.075, 0.2)
_PUT_TIMEOUT = 30.0
_HARDWARE = ("cam.acquire_time", "settings.acquire_time", "acquire_time", "preset_time", "preset_real_time")


class CountTime:
    """Sets the dwell, sending only what changes it, and puts back what it found."""

    def __init__(self, given: Any, dwell: Dwell | None) -> None:
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(each, Movable) for each in listed):
            raise ValueError(
                f"count_time must be a signal with set(), such as det.count_time, or a list of them, not "
                f"{given!r:.80}. The seconds go in dwell."
            )
        if dwell is None and listed:
            raise ValueError("count_time needs dwell={'full': ..., 'min': ..., 'max': ...}, in seconds.")
        periods = [period_of(each) for each in listed]
        #: The user's signals. A camera's period follows its exposure, whether or not it was listed.
        self.signals: list[Any] = list(
            dict.fromkeys(_in_force(each) for each in listed if each not in periods)
        )
        #: The ophyd-async detectors that are prepared here for a stepped point, with their dead times.
        self.prepared: dict[Any, float] = {}
        #: The dwell that was read back.
        self.seconds = 0.0
        self._times, self._others = list(self.signals), list[Any]()
        self._shortest = dwell.min if dwell else 0.0
        self._found: dict[Any, Any] = {}
        #: The dwell that was asked for last, and the one for which the detectors are prepared.
        self._asked: float | None = None
        self._armed: float | None = None

    def adopt(self, detector: Any, *, prepare: bool) -> MsgGenerator[None]:
        """Take charge of an ophyd-async detector's exposure. One that flies is prepared with the flight."""
        check_version(detector)
        if prepare:
            self.prepared[detector] = float((yield from ask(detector.get_trigger_deadtime))[1] or 0)
        exposure, _, others = exposure_signals(detector)
        if exposure is not None:
            self._times = list(dict.fromkeys([*self._times, exposure]))
            self._others += others

    def hardware_signals(self) -> list[str]:
        """The names of the signals beside those given that usually set their devices' exposure."""
        found = []
        for signal, path in product(self.signals, _HARDWARE):
            with suppress(AttributeError):
                found.append(attrgetter(path)(signal.parent))
        return [each.name for each in found if each not in self.signals]

    def stated_range(self, low: float, high: float) -> MsgGenerator[tuple[float, float]]:
        """Narrow a range to the signals' limits, and refuse signals that cannot be used. Nothing is set."""
        for signal in self._times:
            if not isfinite(seconds := (yield from position_of(signal))):
                raise ValueError(f"count_time {signal.name} reads no number, so it could not be put back.")
            if (yield from origin_of(signal, seconds)):
                raise ValueError(
                    f"relative_set_wrapper would add to count_time {signal.name}. Give it only the motors, "
                    "or use rel_adaptive_cur_scan."
                )
            least, most = getattr(signal, "limits", None) or (0, 0)
            if least < most and least <= high and low <= most:
                low, high = max(low, least), min(high, most)
            for seconds in low, high:
                if error := (yield from beyond_limits(signal, seconds)):
                    raise ValueError(
                        f"dwell reaches {seconds:g} seconds, which {signal.name} refuses: {error}. Narrow it."
                    )
        return low, high

    def tried_range(self, low: float, high: float) -> MsgGenerator[tuple[float, float]]:
        """Try both ends of a range, and return the dwells that the devices really take."""
        yield from self.remember()
        try:
            ends = yield from self._try(low, high)
        except GeneratorExit:
            self.put_back_on_halt()
            raise
        except Exception:
            yield from self.put_back()
            raise
        yield from self.put_back()
        return ends

    def remember(self) -> MsgGenerator[None]:
        """Note what to put back. Staging may change that, and unstaging undoes its own change."""
        for signal in [*self._times, *filter(None, map(period_of, self._times))]:
            self._found[signal] = yield from _readback(signal)
        for signal in self._others:
            self._found[signal] = yield from ask(signal.get_value)

    def forget(self) -> None:
        """Someone else may have set them."""
        self._asked = self._armed = None

    def set(self, seconds: float) -> MsgGenerator[None]:
        """Count for this long. A device that rounds up is asked for less, since the dose is limited."""
        if seconds == self._asked:
            return
        self._asked = None
        taken = yield from self._take(seconds)
        less = max(taken) - seconds
        while max(taken) > seconds * (1 + 1e-12) and less < 2 * (seconds - self._shortest):
            taken = yield from self._take(max(seconds - less, self._shortest))
            less *= 2
        if problem := self._disagreement(seconds, taken):
            raise RuntimeError(problem)
        if not 0 < taken[0] <= seconds * (1 + _AGREEMENT):
            raise RuntimeError(
                f"{self._times[0].name} was set to {seconds:g} seconds, but reads {taken[0]:g}. It took the "
                "whole range before the scan. Put that right, then carry on with resume_from=."
            )
        self._asked, self.seconds = seconds, taken[0]

    def prepare(self) -> MsgGenerator[None]:
        """Have the ophyd-async detectors count for the dwell at each trigger. Staging makes them forget."""
        if self.prepared and self._armed != self.seconds:
            self._armed, group = None, short_uid("dwell")
            for detector, deadtime in self.prepared.items():
                yield from bps.prepare(detector, single_frame(self.seconds, deadtime), group=group)
            yield from bps.wait(group)
            self._armed = self.seconds

    def put_back(self) -> MsgGenerator[None]:
        """One signal that fails does not keep the others from it."""
        self.forget()
        errors = []
        for signal in self._restoring_order():
            try:
                yield from _send(signal, self._found[signal])
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def put_back_on_halt(self) -> None:
        """Ask for it, when the plan may neither send messages nor wait."""
        for signal in self._restoring_order():
            try:
                _settable(signal).set(self._found[signal])
            except Exception:
                logger.exception("%s was not put back to %s.", signal.name, self._found[signal])

    def _restoring_order(self) -> list[Any]:
        """A camera keeps its exposure within its period, by changing either. So the period goes twice."""
        periods = [period for period in map(period_of, self._times) if period in self._found]
        return [*periods, *self._found]

    def _try(self, low: float, high: float) -> MsgGenerator[tuple[float, float]]:
        ends = []
        for seconds, inward in (low, max), (high, min):
            try:
                taken = yield from self._take(inward((yield from self._take(seconds))))
            except FailedStatus as error:
                raise ValueError(
                    f"dwell reaches {seconds:g} seconds, which count_time refuses: "
                    f"{error.__cause__ or error}. Narrow it."
                ) from error
            if problem := self._disagreement(seconds, taken):
                raise ValueError(problem)
            ends.append(inward(taken))
        if not 0 < ends[0] <= high * (1 + 1e-6) or ends[1] < low * (1 - 1e-6):
            names = " and ".join(signal.name for signal in self._times)
            raise ValueError(
                f"{names} reads {ends[0]:g} and {ends[1]:g} seconds when set to {low:g} and {high:g}. Give "
                "dwell a 'min' and a 'max' that it can take."
            )
        low = max(low, ends[0])
        self._shortest = min(low, ends[0])
        return low, max(min(high, ends[1]), low)

    def _take(self, seconds: float) -> MsgGenerator[list[float]]:
        """Send every signal a dwell, and return what each then reads."""
        taken = []
        for signal in self._times:
            before, period = (yield from _readback(signal)), period_of(signal)
            sets = [(signal, seconds)]
            # A period that is shorter than the exposure binds nothing. A longer one keeps its gap.
            if period is not None and (gap := self._found[period] - self._found[signal]) >= 0:
                sets.insert(seconds < before, (period, seconds + gap))
            for each in sets:
                yield from _send(*each)
            now = yield from _readback(signal)
            for delay in _READBACK_DELAYS if hasattr(signal, "pvname") or hasattr(signal, "source") else ():
                if now != before or isclose(now, seconds, rel_tol=1e-6):
                    break
                yield Msg("sleep", None, delay)
                now = yield from _readback(signal)
            taken.append(now)
        return taken or [seconds]

    def _disagreement(self, seconds: float, taken: list[float]) -> str | None:
        if isclose(min(taken), max(taken), rel_tol=_AGREEMENT):
            return None
        read = ", ".join(
            f"{each.name} reads {value:g}" for each, value in zip(self._times, taken, strict=True)
        )
        return (
            f"Set to {seconds:g} seconds, {read}. The detectors must count for the same time: raise "
            "dwell['min'] until they round alike."
        )


class _Put:
    """Stands in for a classic signal, whose own `set` waits for ever if the device rounds the value."""

    parent = None

    def __init__(self, signal: Any) -> None:
        self.name, self._signal = signal.name, signal

    def __hash__(self) -> int:
        return hash(self._signal)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Put) and other._signal is self._signal

    @property
    def position(self) -> Any:
        return self._signal.get()

    def set(self, value: float) -> Any:
        from ophyd import EpicsSignal
        from ophyd.status import Status

        status = Status(self._signal, timeout=_PUT_TIMEOUT)
        if isinstance(self._signal, EpicsSignal):
            self._signal.put(value, use_complete=True, callback=lambda *_, **__: status.set_finished())
        else:
            self._signal.put(value)
            status.set_finished()
        return status


def _settable(signal: Any) -> Any:
    from ophyd import EpicsSignal, Signal

    return _Put(signal) if getattr(type(signal), "set", None) in (Signal.set, EpicsSignal.set) else signal


def _send(signal: Any, value: Any) -> MsgGenerator[None]:
    group = short_uid("count_time")
    yield Msg("set", _settable(signal), value, group=group)
    yield Msg("wait", None, group=group)


def _readback(signal: Any) -> MsgGenerator[float]:
    if isinstance(signal, Locatable):
        return float((yield from ask(signal.locate))["readback"])
    return (yield from position_of(signal))


def _in_force(signal: Any) -> Any:
    """An MCA copies its `count_time` to a preset only when it is staged, so the preset is what to set."""
    mca = getattr(signal, "parent", None)
    return getattr(mca, "_count_signal", signal) if getattr(mca, "count_time", None) is signal else signal
