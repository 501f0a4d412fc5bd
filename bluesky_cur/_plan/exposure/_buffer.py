"""The plan's subscription: it feeds the callback, and keeps the raw readings of the exposure in progress."""

import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.utils import MsgGenerator
from event_model import unpack_datum_page

from ..._documents import events
from ...core._arrays import Floats
from ..devices._external import Handlers, one_frame, read_stream

#: Seconds that a detector's file may lag behind its documents.
FILE_DELAY = 10.0

Doc = Mapping[str, Any]


class ReadingBuffer:
    """Subscribed in the callback's place, so that unsubscribing leaves a user's own subscription alone."""

    def __init__(
        self, callback: Callable[[str, Any], Any], handlers: Mapping[str, Callable[..., Any]]
    ) -> None:
        self.uid: str | None = None
        #: Whether a resource has been emitted since the devices were staged.
        self.filed = False
        self._callback = callback
        self._handlers = Handlers(handlers)
        self._keys: dict[str, Doc] = {}
        self._resources: dict[str, Doc] = {}
        self._datums: dict[str, Doc] = {}
        self._wanted: Iterable[str] = ()
        self._stepped = False
        self._chunks: dict[str, list[Callable[[], Floats]]] = defaultdict(list)

    def __call__(self, name: str, doc: Doc) -> None:
        self._callback(name, doc)
        if name in ("event", "event_page"):
            if self._wanted and doc["descriptor"] in self._keys:
                for _, _, data in events(name, doc):
                    self._keep(self._keys[doc["descriptor"]], data)
        elif name == "descriptor":
            # A monitored signal sends events of its own, which belong to no pixel.
            if doc["run_start"] == self.uid and not re.search("^monitor-|_monitor$", doc.get("name", "")):
                self._keys[doc["uid"]] = doc["data_keys"]
        elif name in ("resource", "stream_resource"):
            self._resources[doc["uid"]] = doc
            self.filed = True
        elif name in ("datum", "datum_page") and self._wanted:
            datums: Iterable[Any] = [doc] if name == "datum" else unpack_datum_page(doc)  # type: ignore[arg-type]
            self._datums.update((datum["datum_id"], datum) for datum in datums)
        elif name == "stream_datum" and doc["descriptor"] in self._keys:
            resource = self._resources.get(doc["stream_resource"], {})
            if (key := resource.get("data_key", "")) in self._wanted:
                shape = self._keys[doc["descriptor"]][key]["shape"]
                self._chunks[key].append(partial(read_stream, resource, doc, shape))

    def listen(self, keys: Iterable[str], *, stepped: bool = False) -> None:
        """Keep what comes for these data keys from now on, and nothing from before."""
        self._wanted, self._stepped = keys, stepped
        self._chunks.clear()

    def described(self, key: str) -> bool:
        return any(key in keys for keys in self._keys.values())

    def take(self) -> MsgGenerator[dict[str, Floats]]:
        """Return what came for each key, with a row for each event."""
        chunks, self._chunks, self._wanted = self._chunks, defaultdict(list), ()
        self._datums.clear()
        deadline = time.monotonic() + FILE_DELAY
        while True:
            try:
                return {key: np.concatenate([read() for read in reads]) for key, reads in chunks.items()}
            except OSError as error:
                if time.monotonic() > deadline:
                    raise OSError(
                        f"The detector's file cannot be read during the scan ({error}). It must be visible "
                        "from this computer, and flushed after each line or point (SWMR)."
                    ) from error
            yield from bps.sleep(0.05)

    def _keep(self, described: Doc, data: Doc) -> None:
        for key in self._wanted:
            if key not in data:
                continue
            if described[key].get("external") and isinstance(data[key], str):
                datum = self._datums[data[key]]
                self._chunks[key].append(partial(self._fill, self._resources[datum["resource"]], datum))
            else:
                self._chunks[key].append(partial(np.array, [data[key]], float))

    def _fill(self, resource: Doc, datum: Doc) -> Floats:
        return self._handlers.read(*(one_frame(resource, datum) if self._stepped else (resource, datum)))[
            None
        ]
