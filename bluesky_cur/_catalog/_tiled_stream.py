"""One stream into Tiled. A data key that cannot be stored does not hold up the others."""

from collections.abc import Iterable
from functools import partial
from math import nan
from typing import Any

import numpy as np
from tiled.structures.core import Spec

from ._journal import Document
from ._text import valid_text
from ._tiled_files import Files
from ._tiled_readings import Array, Table
from ._upload import Upload, as_metadata

_SPECS = [Spec("BlueskyEventStream", version="3.0"), Spec("composite")]
#: PostgreSQL and SQLite limit the width of a table.
_MAX_COLUMNS = 1024


class TiledStream:
    """Make the stream's node, and buffer its events until `flush`."""

    def __init__(self, upload: Upload, run: Any, descriptor: Document) -> None:
        self.name: str = descriptor["name"]
        self._upload, self._descriptor = upload, descriptor
        self._data_keys = descriptor["data_keys"]
        kept = {key: descriptor[key] for key in descriptor if key not in {"name", "object_keys", "run_start"}}
        create = partial(run.create_container, metadata=as_metadata(kept), specs=_SPECS)
        self._node = upload.node(run, self.name, create)[0].base
        self._configurations: list[Document] = []
        self._events: list[Document] = []
        self._scalars: list[str] | None = None
        self._arrays: dict[str, Array] = {}
        self._tables: dict[str, Table] = {}
        self._files: dict[str, Files] = {}

    def configure(self, descriptor: Document) -> None:
        """Take a further descriptor of this stream."""
        kept: Document = {
            key: descriptor[key] for key in ("uid", "time", "configuration") if key in descriptor
        }
        self._configurations.append(kept)
        self._node.update_metadata(as_metadata({"_config_updates": self._configurations}), drop_revision=True)

    def add_event(self, event: Document) -> None:
        self._events.append(event)

    def add_datum(self, resource: Document, datum: Document) -> None:
        key = resource["data_key"]
        if key not in self._files:
            self._files[key] = Files(self._upload, self._node, self._descriptor)
        with self._upload.noting(self._part(key)):
            self._files[key].add(resource, datum)

    @property
    def has_events(self) -> bool:
        return bool(self._events)

    def flush_events(self) -> None:
        events, self._events = self._events, []
        if not events:
            return
        if self._scalars is None:
            self._scalars = self._sort_keys(events[0]["data"])
        for key, array in self._arrays.items():
            if self._part(key) not in self._upload.refused:
                with self._upload.noting(self._part(key)):
                    array.append([valid_text(event["data"][key]) for event in events])
        if (part := f"stream {self.name!r}") not in self._upload.refused:
            with self._upload.noting(part):
                self._append_rows(events, self._scalars)

    def flush_files(self) -> None:
        for key, files in self._files.items():
            with self._upload.noting(self._part(key)):
                files.flush()

    def _sort_keys(self, first: Document) -> list[str]:
        """Give each array a place, and return the keys that belong in the table."""
        scalars = []
        axes: dict[int, str] = {}
        for key, reading in first.items():
            if self._upload.layouts.get((self.name, key), True) is None:
                self._upload.refused[self._part(key)] = "No one type or number of axes holds its readings."
            elif isinstance(reading, list | tuple) or np.ndim(reading):
                self._arrays[key] = Array(self._upload, self._node, key, self._data_keys.get(key, {}), axes)
            else:
                scalars.append(key)
        return scalars

    def _append_rows(self, events: list[Document], scalars: list[str]) -> None:
        columns = {key: [event[key] for event in events] for key in ("seq_num", "time")}
        columns |= {key: self._column(key, [event["data"].get(key) for event in events]) for key in scalars}
        for key in *scalars, *self._arrays:
            columns[f"ts_{key}"] = [float(event["timestamps"].get(key, nan)) for event in events]
        for index, names in enumerate(tables := _split(columns)):
            key = "internal" if len(tables) == 1 else f"internal_{index}"
            if key not in self._tables:
                self._tables[key] = Table(self._upload, self._node, key, self._data_keys)
            self._tables[key].append({name: columns[name] for name in names})

    def _column(self, key: str, readings: list[Any]) -> list[Any]:
        if set(map(type, readings)) == {float}:
            return readings
        layout = self._upload.layouts.get((self.name, key))
        # A column takes the type of its first values, and a motor at rest may well read as the integer 0.
        if self._data_keys.get(key, {}).get("dtype") == "number" or (layout and layout.dtype.kind == "f"):
            readings = [
                nan if each is None else float(each) if type(each) is int else each for each in readings
            ]
        return [each.item() if isinstance(each, np.ndarray) else valid_text(each) for each in readings]

    def _part(self, key: str) -> str:
        return f"{key!r} in stream {self.name!r}"


def _split(names: Iterable[str]) -> list[list[str]]:
    """Share columns among as few tables as can hold them. SQL does not tell "I0" from "i0"."""
    tables: list[dict[str, str]] = []
    for name in names:
        table = next((each for each in tables if len(each) < _MAX_COLUMNS and name.lower() not in each), None)
        if table is None:
            tables.append(table := {})
        table[name.lower()] = name
    return [list(table.values()) for table in tables]
