"""One run, and when its picture is due."""

import logging
import threading
from collections.abc import Callable, Mapping
from time import monotonic
from typing import TYPE_CHECKING, Any

from .._callback import CURCallback
from ._picture import draw
from ._progress import Progress
from ._scene import Scene
from ._wording import run_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger("bluesky_cur")

#: Drawing shares the interpreter with the scan, so it rests this many times as long as it worked.
_REST = 9


class Watch:
    """Documents come in on one thread, and another draws."""

    def __init__(self, start: Mapping[str, Any], interval: float) -> None:
        self.name = run_name(start)
        self.over = threading.Event()
        self.uid = start["uid"]
        self._interval = interval
        self._callback = CURCallback()
        self._callback("start", start)
        self._progress = Progress(start)
        #: Kept here, since the thread that draws must not read the progress while it changes.
        self._status = self._progress.status
        self._stale = True
        self._next = 0.0
        self._warned = False

    def take(self, name: str, doc: Mapping[str, Any]) -> None:
        if self.over.is_set():
            return
        try:
            self._callback(name, doc)
            self._progress.take(name, doc)
            self._status = self._progress.status
        except Exception as error:
            self._warn(error)
        self._stale = True
        if name == "stop" and doc["run_start"] == self.uid:
            self.over.set()

    def draw(self, figure: "Figure") -> None:
        result = self._callback.result
        assert result is not None
        draw(figure, Scene(result), self.name, "" if result.stop_reason else self._status)

    def refresh(self, show: Callable[[], None]) -> None:
        """Call `show` if there is news and the rest is over. The last picture does not wait."""
        began = monotonic()
        if not self._stale or (began < self._next and not self.over.is_set()):
            return
        self._stale = False
        try:
            show()
        except Exception as error:
            self._warn(error)
        ended = monotonic()
        self._next = ended + max(self._interval, _REST * (ended - began))

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            logger.warning("LiveView could not draw %s (%r). The scan goes on.", self.name, error)
        self._warned = True
