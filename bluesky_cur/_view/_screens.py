"""Where the picture appears. Nothing is drawn on the thread that delivers a RunEngine's documents."""

import asyncio
import io
import sys
import threading
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

from .._extras import require
from ._style import SIZE, new_figure
from ._watch import Watch

#: Seconds between looks for news, and between turns of a window's event loop.
_POLL = 0.1


class Screen:
    """No screen at all."""

    def follow(self, watch: Watch) -> None:
        """Show this run from now on."""


class Window(Screen):
    """A pyplot window. A timer of its toolkit draws it, so all GUI work stays on the main thread."""

    def __init__(self, canvas: Any) -> None:
        self._canvas = canvas
        self._watch: Watch | None = None
        self._shown: Watch | None = None
        self._figure: Any = None
        self._loop: asyncio.AbstractEventLoop | None = None
        self._timer = canvas.new_timer(interval=int(1000 * _POLL))
        self._timer.add_callback(self._tick)
        self._timer.start()

    def follow(self, watch: Watch) -> None:
        self._watch = watch
        if threading.current_thread() is threading.main_thread():
            # A RemoteDispatcher's asyncio loop holds the main thread, so it has to turn the toolkit's too.
            with suppress(RuntimeError):
                if (loop := asyncio.get_running_loop()) is not self._loop:
                    self._loop = loop
                    loop.call_soon(self._turn, loop)

    def _turn(self, loop: asyncio.AbstractEventLoop) -> None:
        loop.call_later(_POLL / 4, self._turn, loop)
        self._canvas.flush_events()

    def _tick(self) -> None:
        toolbar = self._figure and self._figure.canvas.toolbar
        # A redraw would undo a zoom, so none is made while that tool is in use.
        if (watch := self._watch) is not None and not (toolbar and toolbar.mode):
            watch.refresh(partial(self._show, watch))

    def _show(self, watch: Watch) -> None:
        if self._figure is None:
            if watch is self._shown:  # The user closed it. It opens again for the next run.
                return
            self._open()
        self._shown = watch
        watch.draw(self._figure)
        self._figure.canvas.draw()

    def _open(self) -> None:
        import matplotlib.pyplot as plt

        self._figure = plt.figure(figsize=SIZE)
        self._figure.canvas.manager.set_window_title("bluesky-cur")
        # The closure also keeps this object alive for as long as its window, to draw the last picture.
        self._figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "_figure", None))
        self._figure.show()


class Notebook(Screen):
    """An image in the output of the cell that runs the scan, replaced from a thread."""

    def __init__(self, shell: Any) -> None:
        self._shell = shell

    def follow(self, watch: Watch) -> None:
        from IPython.display import Image, Pretty, display

        output: Any = display(Pretty(watch.name), display_id=True)

        def show() -> None:
            figure, png = new_figure(), io.BytesIO()
            watch.draw(figure)
            figure.savefig(png, format="png", dpi=90)
            output.update(Image(png.getvalue()))

        def keep_showing() -> None:
            while not watch.over.wait(_POLL):
                watch.refresh(show)
            watch.refresh(show)

        def finish(*_: Any) -> None:
            """Let the cell end with the last picture in it."""
            if watch.over.is_set():
                self._shell.events.unregister("post_run_cell", finish)
                thread.join()

        thread = threading.Thread(target=keep_showing, name="LiveView", daemon=True)
        thread.start()
        self._shell.events.register("post_run_cell", finish)


def find_screen() -> Screen:
    """Choose by matplotlib's present backend."""
    plt = require("matplotlib.pyplot", "view")
    if threading.current_thread() is not threading.main_thread():
        warnings.warn("Make LiveView() on the main thread. This one shows nothing.", stacklevel=3)
        return Screen()
    with plt.ioff():
        canvas = plt.new_figure_manager(0).canvas  # It is never shown, and pyplot does not list it.
    if canvas.required_interactive_framework:
        return Window(canvas)
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return Notebook(shell) if hasattr(shell, "kernel") else Screen()
