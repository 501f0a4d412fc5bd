"""Pauses and suspensions.

The RunEngine recovers from these by replaying messages, which breaks flyers and file-writing detectors,
and does not repeat earlier moves. So the plan forbids the replay of exposures, lets the one in progress run
out, discards it, and takes it again.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from bluesky.utils import (
    FailedPause,
    IllegalMessageSequence,
    Msg,
    MsgGenerator,
    NoReplayAllowed,
    RunEngineControlException,
    ensure_generator,
)

from .devices._devices import read_all, rewritten
from .devices._shutter import Shutters

logger = logging.getLogger("bluesky_cur")

#: Seconds that a device gets to finish what it was doing when the scan was interrupted.
PATIENCE = 30.0
_STARTS = frozenset({"set", "trigger", "prepare", "kickoff", "complete", "stage", "unstage"})


class InterruptionHandler:
    """A Pausable that the RunEngine tells of each interruption."""

    name = "cur_interruptions"
    parent = None

    def __init__(self, shutter: Shutters) -> None:
        self._shutter = shutter
        self._active = self._paused = self._replay = False
        self._handled = 0
        self.count = 0
        self._began = self._paused_at = time.monotonic()

    def seconds(self) -> float:
        """The time since the plan began, without its pauses and suspensions."""
        return time.monotonic() - self._began

    @property
    def disturbed(self) -> bool:
        """Whether there has been an interruption since `acknowledge`."""
        return self.count != self._handled

    def acknowledge(self) -> None:
        self._handled = self.count

    def start(self) -> MsgGenerator[None]:
        self._active = True
        yield Msg("null", self)

    def end(self) -> None:
        self._active = False

    async def pause(self) -> None:
        if not self._active:
            return
        self.count += 1
        if not self._paused:
            self._paused, self._paused_at = True, time.monotonic()
        await self._shutter.close_outside_plan()
        if not self._replay:
            raise NoReplayAllowed

    def resume(self) -> None:
        if self._paused:
            self._began += time.monotonic() - self._paused_at
        self._paused = False

    def stage(self) -> list[Any]:
        return []

    unstage = stage

    def replayed(self, plan: Iterable[Msg]) -> MsgGenerator[Any]:
        """Run a plan under the RunEngine's usual rules."""
        yield Msg("unstage", self)  # An implicit checkpoint: no deferred pause falls here.
        self._replay = True
        try:
            return (yield from plan)
        finally:
            self._replay = False

    def event(self, stream: str, reads: Iterable[Msg]) -> MsgGenerator[bool]:
        """Emit an event, or drop it and return False if it is interrupted.

        A suspender's own plans fail while an event is open, and only a rewind closes it for them.
        """
        mark = 0

        def bundle() -> MsgGenerator[None]:
            nonlocal mark
            mark = self.count
            yield Msg("create", name=stream)
            yield from rewritten(ensure_generator(reads), _in_any_version)

        yield from self.replayed(bundle())
        if self.count != mark:
            yield from drop_bundle()
            return False
        yield Msg("save")
        return True

    def attempt(self, plan: MsgGenerator[Any]) -> MsgGenerator[bool]:
        """Run a plan to its end through any interruption. Return False if one made a device fail."""
        try:
            yield from self._carry(plan)
        except (RunEngineControlException, FailedPause):
            raise
        except Exception as error:
            # While still paused, the error has cut a suspender's wait short: the beam is not back.
            if self._paused or not self.disturbed:
                raise
            logger.warning("Starting over after an interruption caused this: %r", error)
            return False
        return True

    def _carry(self, plan: MsgGenerator[Any]) -> MsgGenerator[None]:
        """Pass messages on. An interruption ends a wait early, so do the rest of the waiting here."""
        groups: dict[Any, list[Any]] = defaultdict(list)

        def carry(msg: Msg) -> MsgGenerator[Any]:
            group = msg.kwargs.get("group")
            if msg.command == "wait":
                statuses = groups.pop(group, [])
                reply = None if self.disturbed else (yield msg)
                return (yield from _settle(statuses)) if self.disturbed else reply
            reply = yield msg._replace(obj=_Landing(msg.obj, self)) if msg.command == "complete" else msg
            if msg.command in _STARTS and hasattr(reply, "done"):
                groups[group].append(reply)
            return reply

        yield from rewritten(plan, carry)


def drop_bundle() -> MsgGenerator[None]:
    """Drop the open event, if there is one."""
    with suppress(IllegalMessageSequence):
        yield Msg("drop")


def _in_any_version(msg: Msg) -> MsgGenerator[Any]:
    if msg.command == "read" and msg.args:
        return (yield from read_all([msg.obj, *msg.args]))
    return (yield msg)


def _settle(statuses: list[Any]) -> MsgGenerator[bool]:
    deadline = time.monotonic() + PATIENCE
    while not all(status.done for status in statuses):
        if time.monotonic() > deadline:
            raise TimeoutError(f"A device did not finish within {PATIENCE:g} s.")
        yield Msg("sleep", None, 0.002)
    for status in statuses:
        if not getattr(status, "actual", status).success:
            raise RuntimeError(f"{status!r} failed.")
    return True


class _Landing:
    """Stands in for a flyer's `complete` and for its status, to hide a failure that an interruption caused.

    A detector whose stage has been stopped times out, and the RunEngine would end a suspension with that.
    """

    def __init__(self, flyer: Any, interruptions: InterruptionHandler) -> None:
        self.name = flyer.name
        self.kickoff = flyer.kickoff
        self._flyer, self._interruptions = flyer, interruptions

    def __repr__(self) -> str:
        return f"<flight of {self.name}>"

    def complete(self, *args: Any, **kwargs: Any) -> "_Landing":
        self.actual = self._flyer.complete(*args, **kwargs)
        self._mark = self._interruptions._handled
        return self

    @property
    def done(self) -> bool:
        return bool(self.actual.done)

    @property
    def success(self) -> bool:
        return bool(self.actual.success) or self._interruptions.count != self._mark

    def exception(self, timeout: float | None = 0.0) -> BaseException | None:
        return None if self.success else self.actual.exception(timeout)

    def add_callback(self, callback: Callable[[Any], None]) -> None:
        self.actual.add_callback(lambda _: callback(self))
