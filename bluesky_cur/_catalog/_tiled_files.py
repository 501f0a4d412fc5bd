"""Registering with Tiled the files that a detector wrote."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bluesky_tiled_plugins.writing.consolidators import Patch, consolidator_factory
from tiled.client.utils import handle_error
from tiled.utils import safe_json_dump

from ._journal import Document
from ._upload import Upload, as_metadata


class Files:
    """The files of one data key in one stream, which Tiled shows as one array."""

    def __init__(self, upload: Upload, stream: Any, descriptor: Mapping[str, Any]) -> None:
        self._upload, self._stream, self._descriptor = upload, stream, descriptor
        self._consolidator: Any = None
        self._resources: set[str] = set()
        self._patches: list[Any] = []
        self._node: Any = None

    def add(self, resource: Document, datum: Document) -> None:
        if self._consolidator is None:
            self._consolidator = consolidator_factory(resource, self._descriptor)
        elif resource["uid"] not in self._resources:
            self._consolidator.update_from_stream_resource(resource)
        self._resources.add(resource["uid"])
        self._patches.append(self._consolidator.consume_stream_datum(datum))

    def flush(self) -> None:
        # An update lists every file, so there is one for a batch, not one for each file.
        if not self._patches:
            return
        patch, self._patches = Patch.combine_patches(self._patches), []
        source = self._consolidator.get_data_source()
        if self._node is None:
            metadata = as_metadata(self._consolidator.metadata or {})
            create = partial(self._stream.new, source.structure_family, [source], metadata=metadata)
            self._node, new = self._upload.node(self._stream, self._consolidator.data_key, create)
            if new:
                return
            self._node = self._node.include_data_sources()
        source.id = self._node.data_sources()[0].id
        grown = {"patch_shape": patch.shape, "patch_offset": patch.offset}
        # Tiled's client has no method for this route of its HTTP interface.
        handle_error(
            self._node.context.http_client.put(
                self._node.uri.replace("/metadata/", "/data_source/", 1),
                content=safe_json_dump({"data_source": source}),
                params={name: ",".join(map(str, sizes)) for name, sizes in grown.items()},
            )
        )
