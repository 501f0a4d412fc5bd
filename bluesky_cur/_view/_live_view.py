"""The callback that draws."""

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._documents import is_cur_run
from ..core._checks import is_number
from ._screens import find_screen
from ._style import new_figure
from ._watch import Watch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger("bluesky_cur")


class LiveView:
    """Show an `adaptive_cur_scan` as it runs: a large map, its error and the time left.

    Subscribe it to a RunEngine or a ``RemoteDispatcher``. The picture appears in a window if matplotlib's
    backend has windows, and in the cell's output in Jupyter; choose the backend first. Other plans' runs are
    ignored. The scan never waits for a picture, and a failure to draw is logged, not raised.

    Parameters
    ----------
    interval : float, optional
        The fewest seconds between redraws. Drawing is also held to a tenth of the time.

    Examples
    --------
    >>> RE.subscribe(LiveView())  # doctest: +SKIP

    Notes
    -----
    Make it on the main thread. The RunEngine turns only Qt's event loop, so under Tk, macOS or GTK the window
    is drawn after the scan. A Qt window holds still while the zoom or pan tool is on.

    The map is the first target's, or with none the edge's position, for the first signal. Where there is no
    such map, as during the first images, it is the image with most contrast. Grey pixels have too little of
    the element. Three or more fractions are shown as the colours of one picture, and one by one below it. A
    function target has no map here, since the documents lack the function.

    Each plot beside it appears once it has something to say:

    - The mean spectrum, with the energies of the images and of the panel. A spline fills in the others. See
      that the edge is in the range.
    - The error that the scan works to lower, against dose. It can stop when the bound is under the goal. A
      red cross is a step with no bound.
    - The drift, if it mattered, with any steering, which should mirror it.
    - The damage against dose, with its fitted law, if any was found.
    """

    def __init__(self, *, interval: float = 1.0) -> None:
        if not is_number(interval) or interval < 0:
            raise ValueError(f"interval must be seconds, zero or more, not {interval!r:.80}.")
        self._interval = interval
        self._screen = find_screen()
        self._watch: Watch | None = None

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        """Take one document."""
        if name == "start" and is_cur_run(doc):
            self._start(doc)
        elif self._watch is not None:
            self._watch.take(name, doc)

    def snapshot(self) -> "Figure":
        """Draw the latest scan, as it stands, in a new figure. This needs no screen.

        Examples
        --------
        >>> view.snapshot().savefig("scan.png")  # doctest: +SKIP
        """
        if self._watch is None:
            raise RuntimeError(
                "This view has seen no adaptive_cur_scan. Subscribe it before the scan starts."
            )
        figure = new_figure()
        self._watch.draw(figure)
        return figure

    def _start(self, doc: Mapping[str, Any]) -> None:
        if self._watch is not None:
            if self._watch.uid == doc["uid"] and not self._watch.over.is_set():  # Subscribed twice.
                return
            self._watch.over.set()
        try:
            self._watch = Watch(doc, self._interval)
            self._screen.follow(self._watch)
        except Exception as error:
            logger.warning("LiveView cannot show this run (%r). The scan goes on.", error)
