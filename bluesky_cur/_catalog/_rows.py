"""Events from the rows of a stored stream."""

from collections.abc import Iterable, Iterator

from .._documents import COLUMNS, Header
from ._journal import Document, Named


def result_keys(start: Document, descriptor: Document) -> list[str]:
    """The stream's data keys that a result may be built from. There are none if the stream is a device's."""
    columns, keys = COLUMNS.get(descriptor["name"], {}), descriptor["data_keys"]
    if columns.keys().isdisjoint(keys):
        return []
    inputs = Header.from_start(start).signals.inputs
    return [
        key
        for key, about in keys.items()
        if key in columns or key.startswith("cur_") or (key in inputs and "external" not in about)
    ]


def as_events(descriptor: Document, rows: Iterable[Document]) -> Iterator[Named]:
    """Each row holds `seq_num`, `time` and the data."""
    uid = descriptor["uid"]
    for index, data in enumerate(rows):
        number, time = data.pop("seq_num"), data.pop("time")
        event = {"uid": f"{uid}/{index}", "descriptor": uid, "seq_num": number, "time": time}
        yield "event", {**event, "data": data, "timestamps": dict.fromkeys(data, time)}
