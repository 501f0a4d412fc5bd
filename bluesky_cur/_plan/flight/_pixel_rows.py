"""Lines of many lengths in a stream of one shape."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def is_nested(described: Mapping[str, Any]) -> bool:
    """Whether a flyer's `describe_collect` names its own streams."""
    return not any(isinstance(value.get("source"), str) for value in described.values())


class PixelRows:
    """Stands in for a flyer, and turns an event that holds a line's arrays into an event for each pixel.

    A stream has one shape, and stores refuse one whose arrays vary in length, as lines do within a mask.
    Other events pass as they are. The flyer's first events show which kind it gives. The
    names of its streams gain `suffix`.
    """

    parent = None

    def __init__(self, flyer: Any, suffix: str = "") -> None:
        self.suffix = suffix
        self.name, self.hints = flyer.name, getattr(flyer, "hints", {})
        self.kickoff, self.complete = flyer.kickoff, flyer.complete
        self.describe_configuration = getattr(flyer, "describe_configuration", dict)
        self.read_configuration = getattr(flyer, "read_configuration", dict)
        self._flyer = flyer
        self._events: list[Mapping[str, Any]] = []
        self._arrays: set[str] | None = None

    @staticmethod
    def suits(flyer: Any) -> bool:
        """Whether a flyer hands over plain events. An array in a file cannot be split."""
        if hasattr(flyer, "collect_asset_docs") or hasattr(flyer, "collect_pages"):
            return False
        methods = [getattr(flyer, name, None) for name in ("collect", "describe_collect")]
        return all(
            method and not (inspect.isasyncgenfunction(method) or inspect.iscoroutinefunction(method))
            for method in methods
        )

    def fetch(self, num: int) -> None:
        """Take the events of a finished flight of `num` pixels."""
        self._events = list(self._flyer.collect())
        if self._arrays is None:
            data = [item for event in self._events for item in event["data"].items()]
            keys = [key for key, _ in data]
            self._arrays = {
                key for key, value in data if np.shape(value)[:1] == (num,) and keys.count(key) == 1
            }

    def describe_collect(self) -> dict[str, Any]:
        described = self._flyer.describe_collect()
        if is_nested(described):
            return {stream + self.suffix: self._describe(keys) for stream, keys in described.items()}
        return self._describe(described)

    def _describe(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        described = dict(keys)
        for name in described.keys() & (self._arrays or ()):
            shape = list(keys[name]["shape"][1:])
            described[name] = {**keys[name], "shape": shape, "dtype": "array" if shape else "number"}
            if "dims" in keys[name]:
                described[name]["dims"] = keys[name]["dims"][1:]
        return described

    def collect(self) -> Iterator[Mapping[str, Any]]:
        events, self._events = self._events, []
        for event in events:
            data = event["data"]
            arrays = {key: data[key] for key in data.keys() & (self._arrays or ())}
            for row in range(max(map(len, arrays.values()), default=1)):
                entries = {key: _entry(array, row) for key, array in arrays.items()}
                yield {**event, "data": {**data, **entries}}


def _entry(array: Any, row: int) -> Any:
    """NaN stands in where a line's arrays differ in length."""
    return array[row] if row < len(array) else np.full(np.shape(array)[1:], np.nan)[()]
