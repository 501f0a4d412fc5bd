"""One run's documents into Tiled, in the layout of bluesky-tiled-plugins' `TiledWriter`.

Its public parts do the normalising and describe detectors' files. The writer itself, as of 2.0.16, cannot
keep what `CatalogWriter` promises:

- It always creates the run, so it cannot finish one that a killed process or an outage left (test_crash.py).
- It sends by one count of events for all streams, and has no flush. Estimates must go at once, and readings
  in large batches (test_crash.py).
- It repeats an append whose answer was lost, which may store events twice.
- One odd data key, or a column of integers that meets a float, ends the whole run (test_layout.py).
- It cannot divide a request that the server caps (test_caps.py).

test_layout.py stores one run with both writers, and compares them.
"""

from collections.abc import Callable, Collection
from typing import Any

from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer
from tiled.client.utils import ClientError
from tiled.structures.core import Spec

from ._journal import Document
from ._layout import Layouts
from ._store import Store
from ._tiled_stream import TiledStream
from ._upload import Upload, as_metadata, child

_MARK = "written_by", "bluesky-cur"


class AlreadyStored(Exception):
    """Tiled holds the whole run."""


class _Normalizer(RunNormalizer):
    """Bring documents up to the latest schema, and pass them to `receive`."""

    def __init__(self, receive: Callable[[str, Document], None]) -> None:
        super().__init__()
        self._receive = receive

    def emit(self, name: Any, doc: Document) -> None:
        # The RunEngine has checked the schemas, and doing it again is most of TiledWriter's cost per event.
        self._receive(name.name, doc)


class TiledRun:
    """Buffer documents until `flush`. What Tiled refuses is noted in `refused`, and the rest is sent."""

    def __init__(self, store: Store, layouts: Layouts) -> None:
        self._store = store
        self._catalog = store.catalog()
        self._upload = Upload(layouts)
        self.refused = self._upload.refused
        self._normalizer = _Normalizer(self._receive)
        self._node: Any = None
        self._streams: dict[str, TiledStream] = {}
        self._by_descriptor: dict[str, TiledStream] = {}
        self._resources: dict[str, Document] = {}

    def add(self, name: str, doc: Document) -> None:
        """Take any document but the stop."""
        if name == "start":
            with self._store.writing():
                self._open(dict(doc))
        else:
            with self._upload.noting(f"{name} documents"):
                self._normalizer(name, doc)

    def flush(self, streams: Collection[str] | None = None) -> None:
        """Send the buffered events of `streams`, or those of all streams and their files."""
        for name, stream in self._streams.items():
            if streams is None or (name in streams and stream.has_events):
                with self._store.writing():
                    stream.flush_events()
                    if streams is None:
                        stream.flush_files()

    def finish(self, stop: Document) -> None:
        """Send the rest, and last the stop document, which marks the run as whole."""
        notes = self._upload.notes
        try:
            with self._upload.noting("external files"):
                self._normalizer("stop", stop)  # It matches the datums that came after their events.
        except RuntimeError as error:  # An event names a datum that never came.
            notes.append(str(error))
        self.flush()
        lost = [f"Not stored in full: {part}. {cause}" for part, cause in self.refused.items()]
        notes = [*lost, *self._normalizer.notes, *notes]
        with self._store.writing():
            metadata = {"stop": stop, **({"notes": notes} if notes else {})}
            self._node.update_metadata(as_metadata(metadata), drop_revision=True)
            if self._store.has_subscribers:
                self._upload.close()
                self._node.close_stream()

    def _open(self, start: Document) -> None:
        self._upload.access_tags = start.pop("tiled_access_tags", None)
        specs = [
            Spec(**spec) if isinstance(spec, dict) else Spec(spec)
            for spec in start.pop("tiled_specs", None) or ()
        ]
        if (found := child(self._catalog, start["uid"])) is None:
            self._node = self._catalog.create_container(
                key=start["uid"],
                metadata=dict([("start", as_metadata(start)), _MARK]),
                specs=[*specs, Spec("BlueskyRun", version="3.0")],
                access_tags=self._upload.access_tags,
            ).base
            return
        self._node = found.base
        if self._node.metadata.get("stop"):
            raise AlreadyStored
        if _MARK not in self._node.metadata.items():
            raise FileExistsError("Another writer is storing this run in the same catalog.")
        try:
            self._store.clear(self._node)  # The run's own node stays, and keeps its place among the runs.
        except ClientError as error:
            if error.response.status_code not in {401, 403}:
                raise
            self._upload.carries_on = True  # A key that may write need not be one that may delete.

    def _receive(self, name: str, doc: Document) -> None:
        if name == "event":
            self._by_descriptor[doc["descriptor"]].add_event(doc)
        elif name == "stream_resource":
            self._resources[doc["uid"]] = doc
        elif name == "stream_datum":
            self._by_descriptor[doc["descriptor"]].add_datum(self._resources[doc["stream_resource"]], doc)
        elif name == "descriptor":
            with self._store.writing():
                if known := self._streams.get(doc["name"]):
                    self._by_descriptor[doc["uid"]] = known
                    known.configure(doc)
                else:
                    stream = TiledStream(self._upload, self._node, doc)
                    self._streams[stream.name] = self._by_descriptor[doc["uid"]] = stream
