"""A run in the layout that `TiledWriter` writes, read from its journal where there is one."""

import heapq
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH
from tiled.client.utils import ClientError

from .._documents import COLUMNS, PRIMARY
from ._journal import Document, JournalReader, Named
from ._rows import as_events, result_keys
from ._store import JOURNALS, journal_path


class SqlRun:
    """`refresh` fetches the run's metadata anew, for a client that may have been made before it ended."""

    def __init__(self, run: Any, *, refresh: bool) -> None:
        node = run.base.new_variation(structure_clients=DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"])
        self._node = node.refresh() if refresh else node
        self.start: Document = dict(self._node.metadata["start"])
        self.stop: Document = dict(self._node.metadata.get("stop") or {})

    def documents(self) -> Iterator[Named]:
        """Without a journal, only the streams and columns that make up a scan's result are read."""
        if self._node.context in JOURNALS:
            journal = journal_path(JOURNALS[self._node.context], self.start["uid"])
            if journal.exists():
                return self._from_journal(journal)
        return self._from_tables()

    def rows(self, stream: str, columns: Collection[str] | None = None) -> list[Document]:
        found: dict[str, list[Any]] = {}
        for table in self._tables(stream):
            if columns is None:
                found |= _read(table, [name for name in table.columns if not name.startswith("ts_")])
            elif names := [name for name in table.columns if name in columns]:
                found |= _read(table, names)
        # A stream that is being written may have grown between two requests.
        return [dict(zip(found, values, strict=True)) for values in zip(*found.values(), strict=False)]

    def _tables(self, stream: str) -> list[Any]:
        try:
            return [self._node[stream, "internal"]]
        except KeyError:
            parts = self._node[stream].base.items() if stream in list(self._node) else ()
            # A very wide stream is split by columns.
            return [part for key, part in parts if key.startswith("internal_") and hasattr(part, "columns")]

    def _from_journal(self, journal: Path) -> Iterator[Named]:
        name = None
        for name, doc in JournalReader(journal):
            yield name, doc
        if self.stop and name != "stop":
            if not self.stop.get("recovered"):
                raise ValueError(
                    f"{journal} is cut short. Move it away, and the run is read from Tiled instead."
                )
            yield "stop", self.stop

    def _from_tables(self) -> Iterator[Named]:
        """The client's own `documents()` needs a plugin on the server, and reads every raw array."""
        yield "start", self.start
        stored = {name: dict(stream.metadata) for name, stream in self._node.items()}
        for name in COLUMNS.keys() - stored.keys() - {PRIMARY}:  # `primary` may be a flyer's own.
            self._check_count(name, 0)
        streams = [
            self._stream({**stored[name], "name": name, "run_start": self.start["uid"]})
            for name in stored
            if name in COLUMNS
        ]
        yield from heapq.merge(*streams, key=lambda named: named[1]["time"])
        if self.stop:
            yield "stop", self.stop

    def _stream(self, descriptor: Document) -> Iterator[Named]:
        if keys := result_keys(self.start, descriptor):
            yield "descriptor", descriptor
            rows = self.rows(descriptor["name"], {"seq_num", "time", *keys})
            self._check_count(descriptor["name"], len(rows))
            yield from as_events(descriptor, rows)

    def _check_count(self, stream: str, stored: int) -> None:
        """A run that Tiled took only in part must not pass for one that measured less."""
        emitted = self.stop.get("num_events", {}).get(stream, 0)
        if stored >= emitted:
            return
        message = (
            f"Tiled holds {stored} of the {emitted} events in stream {stream!r} of run {self.start['uid']}. "
            "If CatalogWriter stored it, the whole run is in a journal on the machine that ran the scan: "
            "give load_result the path that its warning named."
        )
        if not stored:
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _read(table: Any, names: list[str]) -> dict[str, list[Any]]:
    """Read columns, in as many requests as the server's cap on a response demands."""
    try:
        frame = table.read(names)
    except ClientError as error:
        if not _is_over_cap(error):
            raise
    else:
        return {name: frame[name].tolist() for name in names}
    if len(names) > 1:
        return _read(table, names[: len(names) // 2]) | _read(table, names[len(names) // 2 :])
    # A table cannot be read by rows, but a column is also served as an array, which can.
    column = table[names[0]]
    values: list[Any] = []
    step = len(column)
    while len(values) < len(column):
        try:
            values += column.read(slice(len(values), min(len(values) + step, len(column)))).tolist()
        except ClientError as error:
            if step == 1 or not _is_over_cap(error):
                raise
            step //= 2
    return {names[0]: values}


def _is_over_cap(error: ClientError) -> bool:
    return error.response.status_code == 400 and "would exceed" in error.response.text
