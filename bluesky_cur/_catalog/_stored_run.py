"""A stored run's documents: from its journal where there is one, else rebuilt from Tiled's tables."""

import heapq
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from .._documents import COLUMNS, Header
from ._journal import Document, JournalReader
from ._store import JOURNALS, journal_path

Named = tuple[str, Document]


def tiled_run(run: Any) -> Any:
    """Return the plain Tiled container behind a run of any Databroker version, with today's metadata."""
    run = run if hasattr(type(run), "base") else getattr(run, "v2", None)
    if not hasattr(type(run), "base") or "start" not in run.metadata:
        raise TypeError('Give one run of a catalog, such as open_catalog("runs")[-1].')
    if not any(spec.name == "BlueskyRun" and (spec.version or "").startswith("3.") for spec in run.specs):
        raise TypeError(
            "This run is not in the layout that TiledWriter writes. Pass each of run.documents() to a "
            "CURCallback, and read its result."
        )
    from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH

    return run.base.new_variation(structure_clients=DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"]).refresh()


def documents(run: Any) -> Iterator[Named]:
    """Yield ``(name, document)`` for a run of a catalog, a Databroker header, or the path of a journal.

    Where there is no journal, only the streams and columns that make up a scan's result are read.
    """
    if isinstance(run, str | os.PathLike):
        if not Path(run).is_file():
            raise FileNotFoundError(
                f'{run} is not a journal file. For a run in a catalog, give open_catalog("runs")[uid].'
            )
        return iter(JournalReader(Path(run)))
    node = tiled_run(run)
    if node.context in JOURNALS:
        journal = journal_path(JOURNALS[node.context], node.metadata["start"]["uid"])
        if journal.exists():
            return _from_journal(journal, node.metadata.get("stop"))
    return _from_tiled(node)


def read_rows(node: Any, stream: str, columns: Collection[str] | None = None) -> Iterator[Document]:
    """Yield the rows of a stream's table, in the order written. A stream that has not begun has none."""
    try:
        table = node[stream, "internal"]
    except KeyError:
        return
    frame = table.read(None if columns is None else [name for name in table.columns if name in columns])
    for values in frame.itertuples(index=False, name=None):
        yield dict(zip(frame.columns, values, strict=True))


def _from_journal(journal: Path, stop: Document | None) -> Iterator[Named]:
    name = None
    for name, doc in JournalReader(journal):
        yield name, doc
    if stop and name != "stop":
        if not stop.get("recovered"):
            raise ValueError(f"{journal} is cut short. Move it away, and the run is read from Tiled instead.")
        yield "stop", dict(stop)


def _from_tiled(node: Any) -> Iterator[Named]:
    """Yield the documents that a result is built from. `run.documents()` needs a plugin on the server."""
    start = dict(node.metadata["start"])
    yield "start", start
    streams = [
        _stream(node, name, dict(stream.metadata), Header.from_start(start).quantity.inputs)
        for name, stream in node.items()
        if not COLUMNS.get(name, {}).keys().isdisjoint(stream.metadata["data_keys"])
    ]
    yield from heapq.merge(*streams, key=lambda named: named[1]["time"])
    if stop := node.metadata.get("stop"):
        yield "stop", dict(stop)


def _stream(node: Any, name: str, descriptor: Document, inputs: list[str]) -> Iterator[Named]:
    yield "descriptor", {**descriptor, "name": name, "run_start": node.metadata["start"]["uid"]}
    uid = descriptor["uid"]
    for index, data in enumerate(read_rows(node, name, {"seq_num", "time", *COLUMNS[name], *inputs})):
        number, time = data.pop("seq_num"), data.pop("time")
        event = {"uid": f"{uid}/{index}", "descriptor": uid, "seq_num": number, "time": time}
        yield "event", {**event, "data": data, "timestamps": dict.fromkeys(data, time)}
