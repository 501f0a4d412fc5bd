"""The shutters, or the lack of them."""

import asyncio
import logging
import time
from collections.abc import Mapping
from typing import Any

from bluesky.protocols import Movable, Pausable, Readable, Stoppable
from bluesky.utils import FailedPause, Msg, MsgGenerator, RunEngineControlException, maybe_await

from ._devices import ask, describe, together

logger = logging.getLogger("bluesky_cur")

_TIMEOUT = 30.0
#: Seconds for which a readback may still say open, before each further look.
READBACK_DELAYS = (0.02, 0.2, 1.0, 4.0)
_OPEN, _CLOSED = {"open", "opened"}, {"close", "closed", "not open"}


class Shutter:
    """Opens and closes the user's shutter, sending only what changes it."""

    def __init__(self, given: Any, argument: str = "shutter") -> None:
        self.device, self._values = given, None
        if isinstance(given, list | tuple) and len(given) == 3:
            self.device, self._values = given[0], {True: given[1], False: given[2]}
        if given is not None and not isinstance(self.device, Movable):
            raise ValueError(
                f"{argument} must be a device with set(), or (device, open value, closed value), "
                f"not {given!r:.80}."
            )
        self._open: bool | None = None
        #: The commands that may close it, until one has been seen to do so after the plan opened it.
        self._closings = [] if self._values is None else [self._values[False]]
        self._was_opened = False
        self._choices: list[str] = []
        #: The seconds for which it has been open, and since when it may be so again.
        self._seconds = 0.0
        self._since: float | None = time.monotonic()

    def seconds_open(self) -> float:
        """A clock that runs from each command to open until the shutter has closed."""
        return self._seconds + (0.0 if self._since is None else time.monotonic() - self._since)

    def learn_values(self) -> MsgGenerator[None]:
        """Work out what opens and closes a shutter that was given bare, and check that the two differ."""
        if self.device is None:
            return
        keys = (yield from describe(self.device)) or {}
        self._choices = _choices(keys)
        if self._values is None:
            opening, *self._closings = _usual_values(self.device, keys)
            self._values = {True: opening, False: self._closings[0]}
        opens, closes = (_command(value, self._choices) for value in self._values.values())
        if opens == closes:
            raise ValueError(
                f"The shutter would never close: {self._values[True]!r} to open it and "
                f"{self._values[False]!r} to close it are the same command. "
                "Give shutter=(device, open value, closed value)."
            )

    def forget(self) -> None:
        """Someone else may have moved it."""
        self._open = None

    def set(self, is_open: bool) -> MsgGenerator[None]:
        if self._values is not None and self._open != is_open:
            self._open = None
            self._time(running=is_open or self._since is not None)
            if is_open or not self._closings:
                yield from together("set", [self.device], self._values[is_open])
            else:
                self._values[False] = yield from self._find_closing(self._values[True])
            self._open = is_open
            self._was_opened |= is_open
            self._time(running=is_open)

    def overhear(self, msg: Msg) -> None:
        """Keep the clock right while the user's own plan works this shutter."""
        if self._values is not None and msg.command == "set" and msg.obj is self.device:
            sent, closing = (_command(each, self._choices) for each in (msg.args[0], self._values[False]))
            self._open = None
            self._time(running=sent != closing)

    def _find_closing(self, opening: Any) -> MsgGenerator[Any]:
        """Close it, and return the command that did. Some read "Closed" but take "Close"."""
        before, failure = (yield from self._states()), None
        for command in self._closings:
            try:
                yield from together("set", [self.device], command)
            except (RunEngineControlException, FailedPause):
                raise
            except Exception as error:
                failure = failure or error
                continue
            for delay in (*READBACK_DELAYS, None):
                if not self._reads_open((yield from self._states()), before, opening, command):
                    self._closings = [] if self._was_opened else self._closings
                    return command
                if delay is not None:
                    yield Msg("sleep", None, delay)
        raise RuntimeError(
            f"The shutter {self.name} did not close when it was sent {' or '.join(map(repr, self._closings))}"
            ", so the sample may be in the beam. Close it, and give shutter=(device, open value, "
            "closed value)."
        ) from failure

    def _states(self) -> MsgGenerator[list[Any]]:
        reading = (yield from ask(self.device.read)) if isinstance(self.device, Readable) else {}
        return [_command(each["value"], self._choices) for each in reading.values()]

    def _reads_open(self, states: list[Any], before: list[Any], opening: Any, closing: Any) -> bool:
        """A number may mean either state, so it counts only if it is what the open shutter read."""
        if _command(closing, self._choices) in states:
            return False
        names = dict(enumerate(self._choices))
        words = {str(names.get(state, state)).lower() for state in states}
        stuck = self._was_opened and states == before == [_command(opening, self._choices)]
        return stuck or bool(words & _OPEN and not words & _CLOSED)

    def _time(self, *, running: bool) -> None:
        self._seconds, self._since = self.seconds_open(), time.monotonic() if running else None

    async def close_outside_plan(self) -> None:
        """Close it while no messages flow. Raising here would end the run, so a failure is only logged."""
        if self._values is None:
            return
        deadline, problem = time.monotonic() + _TIMEOUT, None
        while time.monotonic() < deadline:
            try:
                status = self.device.set(self._values[False])
            except RuntimeError as error:  # It is still opening.
                problem = repr(error)
                await asyncio.sleep(0.02)
                continue
            except Exception as error:
                problem = repr(error)
                break
            while not status.done and time.monotonic() < deadline:
                await asyncio.sleep(0.002)
            if status.done and status.success:
                self._time(running=False)
                await self._stay_closed()
                return
            problem = repr(status)
            break
        logger.error("The shutter %s did not close, so the sample may be in the beam: %s", self.name, problem)

    async def _stay_closed(self) -> None:
        """A two-button shutter reopens on resuming if it was open when last stopped. So stop it closed."""
        if isinstance(self.device, Pausable) and isinstance(self.device, Stoppable):
            try:
                await maybe_await(self.device.stop(success=True))
            except Exception:
                logger.exception("The shutter %s may open by itself when the scan resumes.", self.name)

    def close_on_halt(self) -> None:
        """Ask it to close, when the plan may neither send messages nor wait."""
        if self._values is not None and self._open is not False:
            try:
                self.device.set(self._values[False])
            except Exception:
                logger.exception("The shutter %s did not close, so the sample may be in the beam.", self.name)

    @property
    def name(self) -> str | None:
        return getattr(self.device, "name", None)


class Shutters:
    """The shutter that is open for a visit, and the fast one that is open for each shot."""

    def __init__(self, slow: Any, fast: Any) -> None:
        #: Whether the detectors or a gate work a fast shutter, with no help from the plan.
        self.gated = fast is True
        self.fast = Shutter(None if isinstance(fast, bool) else fast, "fast_shutter")
        self.slow = Shutter(slow)
        if self.slow.device is self.fast.device:
            self.slow = Shutter(None)
        self._both = self.fast, self.slow

    @property
    def spare_the_moves(self) -> bool:
        return self.gated or self.fast.device is not None

    @property
    def exist(self) -> bool:
        return self.spare_the_moves or self.slow.device is not None

    def seconds_open(self) -> float:
        return 0.0 if self.gated else (self.slow if self.fast.device is None else self.fast).seconds_open()

    def learn_values(self) -> MsgGenerator[None]:
        for shutter in self._both:
            yield from shutter.learn_values()

    def forget(self) -> None:
        for shutter in self._both:
            shutter.forget()

    def overhear(self, msg: Msg) -> None:
        for shutter in self._both:
            shutter.overhear(msg)

    def set(self, is_open: bool) -> MsgGenerator[None]:
        """Set the slow one, behind a fast one that is closed. If that fails, the slow one is closed."""
        try:
            yield from self.fast.set(False)
        except Exception:
            yield from self.slow.set(False)
            raise
        yield from self.slow.set(is_open)

    async def close_outside_plan(self) -> None:
        for shutter in self._both:
            await shutter.close_outside_plan()

    def close_on_halt(self) -> None:
        for shutter in self._both:
            shutter.close_on_halt()


def _choices(keys: Mapping[str, Any]) -> list[str]:
    key = next(iter(keys.values())) if len(keys) == 1 else {}
    return [str(choice) for choice in key.get("choices") or key.get("enum_strs") or ()]


def _command(value: Any, choices: list[str]) -> Any:
    """One spelling for a command, which may be given as a state's name or as its number."""
    value = getattr(value, "value", value)
    if isinstance(value, str) and value in choices:
        return choices.index(value)
    try:
        return float(value)
    except (TypeError, ValueError):
        return str(value)


def _usual_values(device: Any, keys: Mapping[str, Any]) -> tuple[Any, ...]:
    """What opens a shutter, and then each command that may close it, the likeliest first."""
    if hasattr(device, "open_str") and hasattr(device, "close_str"):
        return device.open_str, device.close_str
    if getattr(device, "valid_open_values", None) and getattr(device, "valid_close_values", None):  # apstools
        return device.valid_open_values[0], device.valid_close_values[0]
    key = next(iter(keys.values())) if len(keys) == 1 else {}
    if not (choices := _choices(keys)):
        return ("Open", "Close", "Closed") if key.get("dtype") == "string" else (1, 0)
    found = [[word for word in choices if word.lower() in pair] for pair in (("open",), ("close", "closed"))]
    if any(len(words) != 1 for words in found):
        raise ValueError(
            f"Cannot tell which of {choices} opens the shutter. "
            "Give shutter=(device, open value, closed value)."
        )
    (opening,), (closed,) = found
    # A signal takes the words that it reads. A device reads a state, and takes a command.
    closings = [closed, closed[: len("close")]][:: 1 if device.name in keys else -1]
    return opening, *dict.fromkeys(closings)
