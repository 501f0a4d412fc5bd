"""A run that classic Databroker keeps: in MongoDB, JSON lines or msgpack."""

from collections.abc import Iterator
from math import nan, prod
from typing import Any

from ._journal import Document, Named
from ._rows import as_events, result_keys


class ClassicRun:
    """A BlueskyRun of Databroker 1."""

    def __init__(self, run: Any) -> None:
        self._run = run
        self.start: Document = dict(run.metadata["start"])
        self.stop: Document = dict(run.metadata.get("stop") or {})

    def documents(self) -> Iterator[Named]:
        for name, doc in self._run.documents(fill="no"):
            # Stores that go through strict JSON turn NaN into null.
            if name == "event":
                yield name, {**doc, "data": {key: _number(each) for key, each in doc["data"].items()}}
            elif name == "event_page":
                yield name, {**doc, "data": {key: [*map(_number, each)] for key, each in doc["data"].items()}}
            elif doc is not None:  # The stop of a run that has none.
                yield name, doc

    def rows(self, stream: str) -> list[Document]:
        if stream not in list(self._run):
            return []
        return self._run[stream].read().to_dataframe().reset_index().to_dict("records")


class MongoRun(ClassicRun):
    """A run that a Tiled server takes from MongoDB."""

    def documents(self) -> Iterator[Named]:
        descriptors: dict[str, Document] = {}
        reached: dict[str, int] = {}
        for name, doc in super().documents():
            yield name, doc
            if name == "stop":
                return
            if name == "descriptor":
                descriptors[doc["uid"]] = doc
            elif name == "event_page":
                stream = descriptors[doc["descriptor"]]["name"]
                reached[stream] = max(reached.get(stream, 0), *doc["seq_num"])
        # The server sends a page of events when another document follows it, so never a killed run's last.
        for stream, descriptor in {doc["name"]: doc for doc in descriptors.values()}.items():
            yield from as_events(descriptor, self._rows_after(descriptor, reached.get(stream, 0)))

    def _rows_after(self, descriptor: Document, reached: int) -> Iterator[Document]:
        keys = result_keys(self.start, descriptor)
        keys = [key for key in keys if prod(size or 2 for size in descriptor["data_keys"][key]["shape"]) == 1]
        if not keys:
            return
        data = self._run[descriptor["name"]]["data"]
        if len(data["time"]) > reached:
            columns = {key: data[key][reached:].ravel().tolist() for key in ("time", *keys)}
            for number, values in enumerate(zip(*columns.values(), strict=False), reached + 1):
                yield {"seq_num": number, **dict(zip(columns, values, strict=True))}


def _number(reading: Any) -> Any:
    return nan if reading is None else reading
