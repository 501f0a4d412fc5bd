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
    """Show an `adaptive_cur_scan` as it runs: maps, spectra, errors against dose, and drift.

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

    The panels are the first signal's, and the top row shows the first target:

    - The map, faded where the element is scarce, and half of each pixel's interval. Distrust contrast that is
      no larger than that. The first images give a rough map, which has no intervals until the panel is read.
      A function target has no map here, since the documents lack the function.
    - The errors of the map and of the cube against dose, with the goals and the error that noise would give
      a full scan. The scan can stop when every bound is under its goal. A red cross is a bound that was
      withheld.
    - The cube at an energy that was not imaged. Triangles (drawn at random) and circles (chosen) are the
      panel, squares are being added to it, and crosses are excluded. A feature with no circle or triangle has
      a spectrum that is inferred from the images.
    - The mean spectrum, with the energies of the images and of the panel. A spline fills in the others. See
      that the edge is in the range.
    - The worst (A) and the median (B) pixel of the panel, each with a fit that left it out. A smooth gap is
      chemistry that the images do not yet tell apart. With `dwell`, each pixel's dose takes this place.
    - The error of each image or, once doses can be compared, the damage against dose with its fitted law.
    - The drift, the steering that should mirror it, each image's gain, and a red tick at each second look.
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
