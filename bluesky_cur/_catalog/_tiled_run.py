"""One run's documents into Tiled, in `TiledWriter`'s layout, with control over when they are sent."""

import sys
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from bluesky_tiled_plugins.utils import truncate_json_overflow
from bluesky_tiled_plugins.writing.consolidators import Patch
from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer, _RunWriter
from tiled.client.container import Container
from tiled.client.utils import ClientError
from tiled.structures.core import Spec

from ._journal import Document
from ._store import Store, one_line

_MARK = "written_by", "bluesky-cur"


class AlreadyStored(Exception):
    """Tiled holds the whole run."""


def _is_refusal(error: Exception) -> bool:
    """Whether the fault lies in the data, so that trying again later cannot help."""
    if isinstance(error, ClientError):
        return error.response.status_code in {400, 413, 415, 422}
    faults = ImportError, KeyError, NotImplementedError, OverflowError, TypeError, ValueError
    return isinstance(error, faults)


class _Normalizer(RunNormalizer):
    def emit(self, name: Any, doc: Document) -> None:
        # The RunEngine has checked the schemas, and doing it again is most of TiledWriter's cost per event.
        self.dispatcher.process(name, doc)


class TiledRun(_RunWriter):
    """Buffer documents until `flush`. A stream that Tiled refuses is noted, and does not hold up the others.

    Parameters
    ----------
    store : Store
    floats : collection of str
        Data keys whose integers are stored as floats, whatever their descriptor says.
    """

    def __init__(self, store: Store, floats: Collection[str] = ()) -> None:
        # SQLite tables cannot hold arrays, however small.
        super().__init__(store.catalog(), batch_size=sys.maxsize, max_array_size=0)
        self.refused: dict[str, str] = {}
        self._store = store
        self._floats = set(floats)
        self._normalizer = _Normalizer()
        self._normalizer.subscribe(self)

    def add(self, name: str, doc: Document) -> None:
        """Take any document but the stop."""
        if name == "start":
            self.start(doc)
        elif name in {"event", "event_page"} and not self._has_datums(doc):
            with self._noting("events"):
                self._normalizer(name, doc)
        else:
            with self._store.writing(), self._noting(f"{name} documents"):
                self._normalizer(name, doc)

    def flush(self, streams: Collection[str] | None = None) -> None:
        """Send what is buffered of `streams`, or of all streams and external files."""
        for stream, rows in self._internal_data_cache.items():
            if rows and (streams is None or stream in streams):
                if (part := f"stream {stream!r}") not in self.refused:
                    with self._store.writing(), self._noting(part):
                        self._write_internal_data(rows, self._desc_nodes[stream])
                rows.clear()
        if streams is None and self._external_data_cache:
            with self._store.writing():
                self._register_files()

    def finish(self, stop: Document) -> None:
        """Send the rest, and last the stop document, which marks the run as whole."""
        self.flush()
        self.notes.extend(f"Not stored in full: {part}. {cause}" for part, cause in self.refused.items())
        with self._store.writing():
            try:
                self._normalizer("stop", stop)
            except RuntimeError as error:  # An event names a datum that never came.
                self.notes.append(str(error))
                self.stop(stop)

    def start(self, doc: Any) -> None:
        start = dict(doc)
        self.access_tags = start.pop("tiled_access_tags", None)
        with self._store.writing():
            try:
                self.root_node = Container.__getitem__(self.client, start["uid"]).base
            except KeyError:
                self.root_node = self.client.create_container(
                    key=start["uid"],
                    metadata=dict([("start", truncate_json_overflow(start)), _MARK]),
                    specs=[Spec("BlueskyRun", version="3.0")],
                    access_tags=self.access_tags,
                ).base
                return
            if self.root_node.metadata.get("stop"):
                raise AlreadyStored
            if _MARK not in self.root_node.metadata.items():
                raise FileExistsError("Another writer is storing this run in the same catalog.")
            # The run's own node stays, so that it keeps its place in the order of runs.
            self._store.clear(self.root_node)

    def descriptor(self, doc: Any) -> None:
        self._floats.update(key for key, spec in doc["data_keys"].items() if spec["dtype"] == "number")
        super().descriptor(doc)

    def event(self, doc: Any) -> None:
        # A column takes the type of its first values, and a motor at rest may well read as the integer 0.
        data = doc["data"]
        for key in self._floats.intersection(data):
            if type(data[key]) is int:
                data[key] = float(data[key])
        doc["timestamps"] = {key: float(time) for key, time in doc["timestamps"].items()}
        super().event(doc)

    def _register_files(self) -> None:
        # An update lists every file of its data key, so make one for each key, not one for each file.
        patches = defaultdict(list)
        for datum in self._external_data_cache.values():
            with self._noting("external files"):
                node, consolidator, patch = self._update_consolidator(datum)
                patches[node, consolidator].append(patch)
        self._external_data_cache.clear()
        for (node, consolidator), parts in patches.items():
            with self._noting("external files"):
                self._update_data_source_for_node(
                    node, consolidator.get_data_source(), Patch.combine_patches(parts)
                )

    def _internal_dims(self, desc_name: str, shape: tuple[int | None, ...]) -> tuple[str, ...]:
        # Axes are named after their size, so a square image's would share a name, which xarray rejects.
        dims = super()._internal_dims(desc_name, shape)
        return tuple(f"{dim}_{axis}" if dim in dims[:axis] else dim for axis, dim in enumerate(dims))

    def _has_datums(self, event: Document) -> bool:
        """Whether the event may register an external file with Tiled at once."""
        return any("external" in self.data_keys.get(key, ()) for key in event["data"])

    @contextmanager
    def _noting(self, part: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not _is_refusal(error):
                raise
            self.refused.setdefault(part, one_line(error))
