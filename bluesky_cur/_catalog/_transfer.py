"""Copying a journal into Tiled, while it grows or after a crash."""

from contextlib import suppress
from pathlib import Path
from time import monotonic
from uuid import uuid4

from .._documents import TARGET_ERROR
from ._figures import ERROR_STREAMS, FinalFigures
from ._journal import Document, JournalReader
from ._layout import Layouts, irregular_keys
from ._store import Store, pending_path
from ._tiled_run import AlreadyStored, TiledRun

# Readings go in batches of this much journal or this many seconds. Estimates go at once.
_BATCH_BYTES = 4_000_000
_BATCH_SECONDS = 5.0


class Transfer:
    """One attempt to copy a journal. It replaces whatever an earlier attempt left in Tiled."""

    def __init__(self, store: Store, journal: Path) -> None:
        self._store = store
        self._journal = journal
        self._begin({})

    def _begin(self, layouts: Layouts) -> None:
        self._reader = JournalReader(self._journal)
        self._run = TiledRun(self._store, layouts)
        self._figures = FinalFigures()
        self._start: Document | None = None
        self._stop: Document | None = None
        self._last_time = 0.0
        self._full_at, self._due_at = _BATCH_BYTES, monotonic() + _BATCH_SECONDS

    @property
    def offset(self) -> int:
        return self._reader.offset

    def advance(self) -> None:
        """Copy the documents that have been added to the journal."""
        for name, doc in self._reader:
            self._figures.add(name, doc)
            if isinstance(time := doc.get("time"), float):
                self._last_time = max(self._last_time, time)
            if name == "stop":
                self._stop = doc
                return
            if name == "start":
                self._start = doc
            self._run.add(name, doc)
            if self.offset > self._full_at or monotonic() > self._due_at:
                self._flush()
        if monotonic() > self._due_at:
            self._flush()
        self._run.flush((*ERROR_STREAMS, TARGET_ERROR))

    def finish(self) -> str | None:
        """Copy the rest of a journal that will not grow. Return a warning if Tiled refused a part of it."""
        with suppress(AlreadyStored):
            self.advance()
            self._flush()
            # Perhaps a column of integers met its first float, or an array a longer reading.
            if self._run.refused and (layouts := irregular_keys(JournalReader(self._journal))):
                self._begin(layouts)
                self.advance()
            if self._start is not None:
                self._run.finish(self._figures.added_to(self._stop or self._stop_after_crash(self._start)))
        pending_path(self._journal).unlink(missing_ok=True)
        if self._run.refused:
            parts = "; ".join(f"{part} ({cause})" for part, cause in self._run.refused.items())
            return f"Tiled refused {parts}. Nothing is lost: the whole run is in {self._journal}."
        if not self._store.keeps_journals:
            self._journal.unlink()
        return None

    def _flush(self) -> None:
        began = monotonic()
        self._run.flush()
        # Where a batch is slow to send, send fewer, so that they take no more than a twentieth of the time.
        pause = max(_BATCH_SECONDS, 20 * (monotonic() - began))
        self._full_at, self._due_at = self.offset + _BATCH_BYTES, monotonic() + pause

    def _stop_after_crash(self, start: Document) -> Document:
        return {
            "uid": str(uuid4()),
            "run_start": start["uid"],
            "time": self._last_time,
            "exit_status": "abort",
            "reason": "interrupted",
            "recovered": True,
        }
