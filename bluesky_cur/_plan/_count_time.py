"""The signals that set how long the detectors count, or the lack of them."""

import logging
from math import isclose
from typing import Any

from bluesky.protocols import Movable
from bluesky.utils import Msg, MsgGenerator, short_uid

from ..core._settings import Settings
from ._origin import position_of

logger = logging.getLogger("bluesky_cur")

#: Counts are scaled by the dwell that was sent, so a device may round it by no more than this share.
_ROUNDING = 0.01


class CountTime:
    """Sets the dwell, sending only what changes it, and puts back what it found."""

    def __init__(self, given: Any, settings: Settings) -> None:
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(each, Movable) for each in listed):
            raise ValueError(
                f"count_time must be a signal with set(), such as det.count_time, or a list of them, not "
                f"{given!r:.80}. The seconds go in dwell."
            )
        self.signals: list[Any] = list(dict.fromkeys(listed))
        if settings.dwell is None and self.signals:
            raise ValueError("count_time needs dwell={'full': ..., 'min': ..., 'max': ...}, in seconds.")
        if settings.dwell is not None and settings.flown:
            raise ValueError("Flown lines cannot choose their dwell. Leave out fly to step them, or dwell.")
        if settings.dwell is not None and not self.signals:
            raise ValueError(
                "dwell needs count_time: the signal that sets how long the detectors count, such as "
                "det.count_time, or a list of them."
            )
        #: What each signal held as the run began, and the dwell that all are known to hold.
        self._found: dict[Any, float] = {}
        self._seconds: float | None = None

    def remember(self) -> MsgGenerator[None]:
        """Note what to put back. Staging may change that, and unstaging undoes its own change."""
        for signal in self.signals:
            self._found[signal] = yield from position_of(signal)

    def forget(self) -> None:
        """Someone else may have set them."""
        self._seconds = None

    def set(self, seconds: float) -> MsgGenerator[None]:
        if seconds == self._seconds:
            return
        self._seconds = None
        yield from _send(dict.fromkeys(self.signals, seconds))
        for signal in self.signals:
            if not isclose(taken := (yield from position_of(signal)), seconds, rel_tol=_ROUNDING):
                raise RuntimeError(
                    f"count_time {signal.name} was set to {seconds:g} seconds, but reads {taken:g}. Narrow "
                    "dwell to a range in which it takes any value."
                )
        self._seconds = seconds

    def put_back(self) -> MsgGenerator[None]:
        """One signal that fails does not keep the others from it."""
        self._seconds, errors = None, []
        for signal, seconds in self._found.items():
            try:
                yield from _send({signal: seconds})
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def put_back_on_halt(self) -> None:
        """Ask for it, when the plan may neither send messages nor wait."""
        for signal, seconds in self._found.items():
            try:
                signal.set(seconds)
            except Exception:
                logger.exception("count_time %s was not put back to %g seconds.", signal.name, seconds)


def _send(seconds: dict[Any, float]) -> MsgGenerator[None]:
    group = short_uid("count_time")
    for signal, value in seconds.items():
        yield Msg("set", signal, value, group=group)
    yield Msg("wait", None, group=group)
