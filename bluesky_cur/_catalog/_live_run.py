"""A run that is being stored: the journal on the caller's thread, Tiled on another."""

import threading
from collections import deque
from contextlib import ExitStack
from time import monotonic

import locket

from ._journal import Document, JournalWriter
from ._store import Store, journal_path, one_line, pending_path
from ._transfer import Transfer

_POLL_SECONDS = 1.0
#: How long `end` lets Tiled stand still before it gives the RunEngine back.
_PATIENCE_SECONDS = 30.0


class LiveRun:
    """Store the run that begins with `start`. Raises `FileExistsError` if another writer has it.

    Attributes
    ----------
    uids : set of str
        The run's documents that others refer to.
    problems : collections.deque of str
        What the user has yet to be told.
    """

    def __init__(self, store: Store, start: Document) -> None:
        self.uids = {start["uid"]}
        self.problems: deque[str] = deque()
        self._store = store
        self._path = journal_path(store.journals, start["uid"])
        self._ended = threading.Event()
        self._transfer: Transfer | None = None
        store.journals.mkdir(parents=True, exist_ok=True)
        if self._path.exists():
            raise FileExistsError(self._path)
        with ExitStack() as stack:
            try:
                stack.enter_context(locket.lock_file(pending_path(self._path), timeout=1))
            except locket.LockError:
                raise FileExistsError(self._path) from None
            self._journal = JournalWriter(self._path)
            stack.callback(self._journal.close)
            try:
                self._journal.append("start", start)
            except OSError:
                self._path.unlink()
                pending_path(self._path).unlink()
                raise
            self._held = stack.pop_all()
        self._thread = threading.Thread(target=self._work, name="bluesky-cur catalog", daemon=True)
        self._thread.start()

    def append(self, name: str, doc: Document) -> None:
        self._journal.append(name, doc)
        if name in {"descriptor", "resource"}:
            self.uids.add(doc["uid"])

    def end(self) -> None:
        """Declare the journal complete, and wait for Tiled for as long as it makes progress."""
        self._ended.set()
        before = None
        while self._thread.is_alive():
            now = self._transfer, self._transfer and self._transfer.offset
            if now == before:
                self.problems.append(self._not_stored("it does not respond"))
                return
            before = now
            self._thread.join(_PATIENCE_SECONDS)

    def _work(self) -> None:
        with self._held:
            self._follow()
            try:
                self._journal.sync()
            except OSError as error:  # A network disk may say only now that it is full.
                self.problems.append(f"The end of {self._path} may be missing ({one_line(error)}).")
            for last_try in False, True:
                try:
                    if problem := self._current().finish():
                        self.problems.append(problem)
                    return
                except Exception as error:
                    self._transfer = None
                    if last_try:
                        self.problems.append(self._not_stored(one_line(error)))

    def _follow(self) -> None:
        failures, next_try = 0, 0.0
        while not self._ended.is_set():
            try:
                self._journal.sync()
                if monotonic() >= next_try:
                    self._current().advance()
            except Exception as error:
                # Each new attempt copies the run from its start, so they come ever more rarely.
                self._transfer, next_try = None, monotonic() + _POLL_SECONDS * 2 ** min(failures, 10)
                failures += 1
                if failures == 2:
                    self.problems.append(
                        f"Cannot write to {self._store.name} ({one_line(error)}). "
                        f"The scan goes on, and its data is kept in {self._path}."
                    )
            self._ended.wait(_POLL_SECONDS)

    def _current(self) -> Transfer:
        if self._transfer is None:
            self._transfer = Transfer(self._store, self._path)
        return self._transfer

    def _not_stored(self, cause: str) -> str:
        return (
            f"The run is not yet in {self._store.name} ({cause}). Nothing is lost: load_result reads "
            f"{self._path}, and the run is copied from there when the catalog is next opened."
        )
