"""The callback that stores runs."""

import os
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

from ._open import open_store
from ._upstream import before_tiled_exits

if TYPE_CHECKING:
    from ._live_run import LiveRun


class CatalogWriter:
    """Store the runs of any plan in a Tiled catalog, and lose nothing if the process is killed.

    Each document goes to a journal on disk before the RunEngine carries on, and from there into Tiled in
    the background. A run can be queried as soon as it has ended. If Tiled fails, the scan goes on, the
    journal keeps its data, and a `RuntimeWarning` says so.

    Parameters
    ----------
    path_or_url : path or str
        A folder, which is made if need be, or the URL of a Tiled server's container of runs.
    api_key : str, optional
        For a server. The default is the environment variable ``TILED_API_KEY``.

    Examples
    --------
    >>> RE.subscribe(CatalogWriter("runs"))  # doctest: +SKIP

    Notes
    -----
    Estimates reach Tiled every second, readings every five seconds or so, and the rest before ``RE(...)``
    returns. A run that is completed after a crash has ``stop["recovered"]``. The writer is a context manager.

    ``journals/UID.jsonl`` has a header with its format (1), then ``[name, document]`` on each line, as JSON
    with NaN and Infinity. A numeric array is ``{"__ndarray__": [dtype, shape, base64]}``. It takes about 1 kB
    for each stepped point. ``UID.pending`` is there until Tiled has the whole run; after that the journal may
    be deleted, unless a warning named it. For a server, journals are in your state folder
    (``~/.local/state/bluesky-cur`` on Linux), and are deleted once it has the run.

    The journal holds the documents as they were emitted. In Tiled:

    - Arrays that differ in length are padded at the end with NaN.
    - A data key that mixes text and numbers, or numbers of axes, is left out, with a warning.
    - Bytes that are not valid Unicode are spelled out.
    - If the server caps a request, the run goes in smaller pieces. One event's scalars and text must fit in
      one, or its stream ends there, with a warning.
    - With a key that may write but not delete, the copy goes on from where an outage stopped it.
    """

    def __init__(self, path_or_url: str | os.PathLike[str], *, api_key: str | None = None) -> None:
        self._store = open_store(path_or_url, api_key, create=True)
        self._runs: list[LiveRun] = []
        self._closed = False
        before_tiled_exits(self.close)

    def __repr__(self) -> str:
        return f"CatalogWriter({self._store.name!r})"

    def __call__(self, name: str, doc: dict[str, Any]) -> None:
        """Store one document."""
        if name == "start":
            self._start(doc)
            return
        parent = doc.get("descriptor") or doc.get("run_start") or doc.get("resource")
        # A resource need not name its run, so each open run keeps one that does not.
        for run in [run for run in self._runs if parent is None or parent in run.uids]:
            try:
                run.append(name, doc)
            finally:
                if name == "stop":
                    self._end(run)
            _warn(run)

    def close(self) -> None:
        """Store any open run as interrupted, and refuse further runs. Calling this is optional."""
        self._closed = True
        for run in self._runs.copy():
            self._end(run)
            _warn(run)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _start(self, doc: dict[str, Any]) -> None:
        from ._live_run import LiveRun

        if self._closed:
            raise RuntimeError(f"{self!r} is closed. Unsubscribe it, and subscribe a new one.")
        # Running a notebook's cell again subscribes a second writer. One copy of the run is enough.
        with suppress(FileExistsError):
            self._runs.append(LiveRun(self._store, doc))

    def _end(self, run: "LiveRun") -> None:
        self._runs.remove(run)
        run.end()


def _warn(run: "LiveRun") -> None:
    while run.problems:
        warnings.warn(run.problems.popleft(), RuntimeWarning, stacklevel=3)
