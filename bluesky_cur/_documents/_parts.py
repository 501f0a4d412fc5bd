"""Any nest of JSON values and arrays, as events that are small enough for every document store."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

import numpy as np

from ..core._packing import pack, unpack

#: The name of the JSON text. An array is named by its path in that, such as "signals/0/uncertainty".
SUMMARY = "summary"
#: Numbers, or characters of the summary, in one event.
_NUMBERS, _CHARACTERS = 2**15, 2**18
_DTYPES = {"b": "?", "i": "<i8", "u": "<i8", "f": "<f8"}


def in_parts(value: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the columns of each event: the arrays one by one, and last the summary that lists them."""
    arrays: dict[str, np.ndarray] = {}
    summary = json.dumps(_listed(value, (), arrays), separators=(",", ":"), default=np.generic.item)
    for name, array in arrays.items():
        starts = range(0, array.size, _NUMBERS)
        for part, start in enumerate(starts):
            text = pack(array.flat[start : start + _NUMBERS], _DTYPES[array.dtype.kind])
            yield {"cur_name": name, "cur_part": part, "cur_parts": len(starts), "cur_text": text}
    starts = range(0, len(summary), _CHARACTERS)
    for part, start in enumerate(starts):
        text = summary[start : start + _CHARACTERS]
        yield {"cur_name": SUMMARY, "cur_part": part, "cur_parts": len(starts), "cur_text": text}


def _listed(value: Any, path: tuple[Any, ...], arrays: dict[str, np.ndarray]) -> Any:
    """Move each array to `arrays`, and leave its name, type and shape in its place."""
    if isinstance(value, np.ndarray):
        name = "/".join(map(str, path))
        arrays[name] = value
        return {"array": name, "dtype": _DTYPES[value.dtype.kind], "shape": value.shape}
    if isinstance(value, Mapping):
        return {key: _listed(each, (*path, key), arrays) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_listed(each, (*path, index), arrays) for index, each in enumerate(value)]
    return value


class Parts:
    """Undoes `in_parts`, for one value after another."""

    def __init__(self) -> None:
        self._texts: dict[str, dict[int, str]] = defaultdict(dict)

    def add(self, row: Mapping[str, Any]) -> dict[str, Any] | None:
        """Take one event. Return the value if this is its last part, and no other is missing."""
        name, part = row["cur_name"], int(row["cur_part"])
        self._texts[name][part] = row["cur_text"]
        if name != SUMMARY or part < row["cur_parts"] - 1:
            return None
        try:
            summary = "".join(self._texts[SUMMARY][each] for each in range(part + 1))
            return dict(json.loads(summary, object_hook=self._array))
        except KeyError:
            return None
        finally:
            self._texts.clear()

    def _array(self, entry: dict[str, Any]) -> Any:
        if entry.keys() != {"array", "dtype", "shape"}:
            return entry
        flat, texts = np.empty(prod(entry["shape"]), entry["dtype"]), self._texts[entry["array"]]
        part = start = 0
        while start < flat.size:
            numbers = np.asarray(unpack(texts.pop(part), entry["dtype"], (-1,)))
            flat[start : start + numbers.size] = numbers
            part, start = part + 1, start + numbers.size
        return flat.reshape(entry["shape"])
