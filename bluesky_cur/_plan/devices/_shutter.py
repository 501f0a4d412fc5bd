"""The shutters, or the lack of them."""

import asyncio
import logging
import time
from collections.abc import Mapping
from typing import Any

from bluesky.protocols import Movable, Pausable, Stoppable
from bluesky.utils import Msg, MsgGenerator, maybe_await, short_uid

from ._devices import describe

logger = logging.getLogger("bluesky_cur")

_TIMEOUT = 30.0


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
        if self._values is None:
            self._values = dict(zip((True, False), _usual_values(self.device, keys), strict=True))
        opens, closes = (_command(value, _choices(keys)) for value in self._values.values())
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
            self._open, group = None, short_uid("shutter")
            self._time(running=is_open or self._since is not None)
            yield Msg("set", self.device, self._values[is_open], group=group)
            yield Msg("wait", None, group=group)
            self._open = is_open
            self._time(running=is_open)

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

    def seconds_open(self) -> float:
        return 0.0 if self.gated else (self.slow if self.fast.device is None else self.fast).seconds_open()

    def learn_values(self) -> MsgGenerator[None]:
        for shutter in self._both:
            yield from shutter.learn_values()

    def forget(self) -> None:
        for shutter in self._both:
            shutter.forget()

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
        return repr(value)


def _usual_values(device: Any, keys: Mapping[str, Any]) -> tuple[Any, Any]:
    if hasattr(device, "open_str") and hasattr(device, "close_str"):
        return device.open_str, device.close_str
    if getattr(device, "valid_open_values", None) and getattr(device, "valid_close_values", None):  # apstools
        return device.valid_open_values[0], device.valid_close_values[0]
    key = next(iter(keys.values())) if len(keys) == 1 else {}
    if not (choices := _choices(keys)):
        return ("Open", "Close") if key.get("dtype") == "string" else (1, 0)
    found = [[word for word in choices if word.lower() in pair] for pair in (("open",), ("close", "closed"))]
    if any(len(words) != 1 for words in found):
        raise ValueError(
            f"Cannot tell which of {choices} opens the shutter. "
            "Give shutter=(device, open value, closed value)."
        )
    return found[0][0], found[1][0]
