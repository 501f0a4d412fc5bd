"""Runs in any of Databroker's forms, behind one interface."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from .._documents import is_cur_run
from ._classic_run import ClassicRun, MongoRun
from ._journal import Document, JournalReader, Named


class StoredRun(Protocol):
    start: Document
    #: Empty if the run has not ended.
    stop: Document

    def documents(self) -> Iterator[Named]:
        """Yield at least the documents that a scan's result is built from."""

    def rows(self, stream: str) -> list[Document]:
        """Return each event's data and time, in order. A stream that has not begun has none."""


def documents(run: Any) -> Iterator[Named]:
    """Yield ``(name, document)`` for a run of a catalog, a Databroker header, or the path of a journal."""
    if isinstance(run, str | os.PathLike):
        if not Path(run).is_file():
            raise FileNotFoundError(
                f'{run} is not a journal file. For a run in a catalog, give open_catalog("runs")[uid].'
            )
        return iter(JournalReader(Path(run)))
    return stored_run(run).documents()


def is_run(given: Any) -> bool:
    # Runs and catalogs look an unknown attribute up among their children, so it is the class that is asked.
    return hasattr(type(given), "documents") and not hasattr(type(given), "get_documents")


def stored_run(run: Any, *, refresh: bool = True) -> StoredRun:
    if not is_run(run):
        raise TypeError('Give one run of a catalog, such as open_catalog("runs")[-1].')
    if hasattr(type(run), "table"):  # A Header. Only Databroker 2 gives one a `v2`.
        run = run.v2 if hasattr(run, "v2") else run.db.v2[run.start["uid"]]
    if not hasattr(type(run), "specs"):
        return ClassicRun(run)
    if any(spec.name == "BlueskyRun" and (spec.version or "").startswith("3.") for spec in run.specs):
        from ._sql_run import SqlRun

        return SqlRun(run, refresh=refresh)
    return MongoRun(run.refresh() if refresh else run)


def stored_scans(runs: Any) -> Iterator[StoredRun]:
    """Yield the adaptive scans in a catalog, a Broker, search results or any iterable of runs."""
    if hasattr(type(runs), "get_documents"):  # A Broker.
        runs = runs.v2
    found: Iterable[StoredRun]
    if is_run(runs):
        found = [stored_run(runs)]
    elif hasattr(type(runs), "search"):
        # One request brings the metadata of hundreds of runs, and it is fresh.
        found = (stored_run(run, refresh=False) for run in _search(runs).values())
    elif isinstance(runs, Iterable) and not isinstance(runs, str | bytes | Mapping):
        found = map(stored_run, runs)
    else:
        raise TypeError('Give a run, a catalog or search results, such as open_catalog("runs").')
    return (run for run in found if is_cur_run(run.start))


def _search(catalog: Any) -> Any:
    if not hasattr(type(catalog), "specs"):  # Databroker 1 takes MongoDB's queries, whatever the storage.
        return catalog.search({"cur.format": {"$gte": 1}})
    from tiled.queries import Key

    return catalog.search(Key("start.cur.format") >= 1)  # MongoDB's adapter has no KeyPresent.
