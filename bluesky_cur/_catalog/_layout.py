"""The shape and type that hold all the readings of a data key."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._documents import events
from ._journal import Document

_NUMBERS = "biufc"


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, reading: Any) -> "Layout":
        array = np.asarray(reading)
        return cls(array.shape, array.dtype)

    @classmethod
    def holding(cls, layouts: Collection["Layout"]) -> "Layout":
        """Return the least layout that holds them all. Raises `ValueError` if there is none."""
        shapes = {layout.shape for layout in layouts}
        dtypes = {layout.dtype for layout in layouts if 0 not in layout.shape} or {np.dtype(float)}
        kinds = {dtype.kind for dtype in dtypes}
        if len(set(map(len, shapes))) > 1:
            raise ValueError("Its readings differ in their number of axes.")
        if kinds != {"U"} and not kinds <= set(_NUMBERS):
            raise ValueError("Its readings are not all numbers, nor all text.")
        if len(shapes) > 1 and kinds <= set("biu"):
            dtypes.add(np.dtype(float))  # For the NaN that pads the short ones.
        return cls(tuple(map(max, zip(*shapes, strict=True))), np.result_type(*dtypes))

    def stack(self, readings: Collection[Any]) -> Any:
        """Return the readings as one array, with short ones padded at the end by NaN, or by empty text."""
        block = np.zeros((len(readings), *self.shape), self.dtype)
        if self.dtype.kind in "fc":
            block.fill(np.nan)
        for row, reading in zip(block, map(np.asarray, readings), strict=True):
            if not self._holds(reading):
                raise ValueError(
                    f"A reading of {reading.dtype} with shape {reading.shape} follows readings of "
                    f"{self.dtype} with shape {self.shape}."
                )
            row[tuple(map(slice, reading.shape))] = reading
        return block

    def _holds(self, reading: Any) -> bool:
        if reading.ndim != len(self.shape) or np.greater(reading.shape, self.shape).any():
            return False
        if reading.shape != self.shape and self.dtype.kind in "biu":
            return False
        if (reading.dtype.kind in _NUMBERS) != (self.dtype.kind in _NUMBERS):
            return not reading.size
        if np.can_cast(reading.dtype, self.dtype):
            return True
        with np.errstate(all="ignore"):
            return np.array_equal(reading.astype(self.dtype), reading, equal_nan=reading.dtype.kind in "fc")


#: By stream and data key. None stands for readings that no column or array can hold.
Layouts = dict[tuple[str, str], Layout | None]


def irregular_keys(documents: Iterable[tuple[str, Document]]) -> Layouts:
    """Read a whole run, and find the data keys whose layout their first reading does not tell."""
    streams = {}
    seen: dict[tuple[str, str], set[Layout]] = defaultdict(set)
    for name, doc in documents:
        if name == "descriptor":
            streams[doc["uid"]] = doc["name"]
        elif name in {"event", "event_page"} and doc["descriptor"] in streams:
            for _, _, data in events(name, doc):
                for key, reading in data.items():
                    if reading is not None:
                        seen[streams[doc["descriptor"]], key].add(_loosely(reading))
    found: Layouts = {}
    for place, layouts in seen.items():
        if len(layouts) > 1 or next(iter(layouts)).dtype.kind == "O":
            found[place] = None
            with suppress(ValueError):
                found[place] = Layout.holding(layouts)
    return found


def _loosely(reading: Any) -> Layout:
    try:
        return Layout.of("" if isinstance(reading, str) else reading)  # A column's text has no set width.
    except ValueError:
        return Layout((), np.dtype(object))
