"""Readings into Tiled: a stream's table, and an array for each data key that is not a scalar."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow
from tiled.structures.array import ArrayStructure
from tiled.structures.core import StructureFamily
from tiled.structures.data_source import DataSource

from ._layout import Layout
from ._upload import Upload, as_metadata


class Table:
    """An appendable table, whose columns take the types of their first values."""

    def __init__(self, upload: Upload, stream: Any, key: str, data_keys: Mapping[str, Any]) -> None:
        self._upload, self._stream, self._key, self._data_keys = upload, stream, key, data_keys
        self._node: Any = None
        self._stored = 0  # Rows that an earlier attempt sent, and this one has yet to pass.

    def append(self, columns: Mapping[str, list[Any]]) -> None:
        table = pyarrow.table(columns)
        if self._node is None:
            self._open(table.schema)
        passed = min(self._stored, len(table))
        self._stored -= passed
        schema = self._node.structure().arrow_schema_decoded
        if passed < len(table):
            self._send(table.slice(passed).select(schema.names).cast(schema))

    def _open(self, schema: Any) -> None:
        keys = {key: self._data_keys[key] for key in schema.names if key in self._data_keys}
        fields = [
            field.with_type(pyarrow.string()) if pyarrow.types.is_null(field.type) else field
            for field in schema
        ]
        create = partial(
            self._stream.create_appendable_table, pyarrow.schema(fields), metadata=as_metadata(keys)
        )
        self._node, new = self._upload.node(self._stream, self._key, create)
        if not new:
            self._stored = len(self._node[schema.names[0]])

    def _send(self, table: Any) -> None:
        send = partial(self._node.append_partition, 0, table)
        if not self._upload.sent(send, table.nbytes, divisible=len(table) > 1):
            self._send(table.slice(0, len(table) // 2))
            self._send(table.slice(len(table) // 2))


class Array:
    """A data key's readings along a first axis, `time`. `axes` names the stream's other axes, by size."""

    def __init__(
        self, upload: Upload, stream: Any, key: str, data_key: Mapping[str, Any], axes: dict[int, str]
    ) -> None:
        self._upload, self._stream, self._key, self._data_key = upload, stream, key, data_key
        self._axes = axes
        self._name = stream.item["id"]
        self._layout = upload.layouts.get((self._name, key))
        self._node: Any = None
        self._length = 0
        self._padded = False

    def append(self, readings: list[Any]) -> None:
        if self._layout is None:
            self._layout = self._first_layout(readings)
        block = self._layout.stack(readings)
        if not self._padded and any(np.shape(reading) != self._layout.shape for reading in readings):
            self._padded = True
            self._upload.notes.append(f"Short readings of {self._key!r} in {self._name!r} are padded.")
        if block.size:
            if self._node is None:
                self._open(block)
            self._send(block, (self._length, *[0] * len(self._layout.shape)))
        self._length += len(block)

    def _first_layout(self, readings: list[Any]) -> Layout:
        """Go by the descriptor as far as the readings bear it out."""
        layouts = set(map(Layout.of, readings))
        found = Layout.holding(layouts)
        shape = self._data_key.get("shape") or ()
        if len({each.shape for each in layouts}) > 1 and len(shape) == len(found.shape):
            return Layout.holding({found, Layout(tuple(size or 0 for size in shape), found.dtype)})
        try:
            declared = Layout(found.shape, np.dtype(self._data_key["dtype_numpy"]))
            declared.stack(readings)
        except (KeyError, TypeError, ValueError):
            return found
        return declared if declared.dtype.kind != "O" else found

    def _open(self, block: Any) -> None:
        dims = ["time"]
        for axis, size in enumerate(block.shape[1:], 1):
            name = self._axes.setdefault(size, f"dim_int_{len(self._axes) + 1}")
            dims.append(f"{name}_{axis}" if name in dims else name)  # xarray rejects a name used twice.
        structure = ArrayStructure.from_array(block, dims=tuple(dims))
        create = partial(
            self._stream.new,
            StructureFamily.array,
            [DataSource(structure=structure, structure_family=StructureFamily.array)],
            metadata=as_metadata({**self._data_key, "dtype_numpy": str(block.dtype)}),
        )
        self._node, _ = self._upload.node(self._stream, self._key, create)

    def _send(self, block: Any, offset: tuple[int, ...]) -> None:
        send = partial(self._node.patch, block, offset=offset, extend=True)
        if not self._upload.sent(send, block.nbytes, divisible=block.size > 1):
            axis = next(axis for axis, size in enumerate(block.shape) if size > 1)
            first, second = np.array_split(block, 2, axis)
            self._send(first, offset)
            self._send(second, (*offset[:axis], offset[axis] + first.shape[axis], *offset[axis + 1 :]))
