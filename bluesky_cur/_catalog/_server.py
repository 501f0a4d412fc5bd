"""A catalog on a Tiled server."""

import hashlib
import socket
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies

import platformdirs
from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from tiled.client import from_uri
from tiled.client.container import Container

from ._store import JOURNALS, Store


class Server(Store):
    """The container of runs at `url`. A journal waits in the user's state folder until Tiled has its run."""

    keeps_journals = False
    has_subscribers = True

    def __init__(self, url: str, api_key: str | None) -> None:
        parts = urlsplit(url)
        if parts.scheme not in {"http", "https"} or not parts.hostname:
            raise ValueError("A Tiled server's URL starts with http:// or https://, followed by its host.")
        self._url, self._api_key = url, api_key
        self._address = parts.hostname, parts.port or {"http": 80, "https": 443}[parts.scheme]
        self._catalog: Any = None
        # The name goes into messages, so it leaves out any key or password in the URL.
        self.name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        digest = hashlib.sha256(self.name.encode()).hexdigest()[:16]
        self.journals = platformdirs.user_state_path("bluesky-cur") / "journals" / digest

    def catalog(self) -> CatalogOfBlueskyRuns:
        self._check_reachable()
        if self._catalog is None:
            self._catalog = self._as_catalog(from_uri(self._url, api_key=self._api_key))
            JOURNALS[self._catalog.context] = self.journals
        return self._catalog

    def _check_reachable(self) -> None:
        """Fail at once where Tiled's client would retry for most of a minute."""
        if urlsplit(self._url).scheme in getproxies() or "all" in getproxies():
            return
        try:
            socket.create_connection(self._address, timeout=10).close()
        except OSError as error:
            raise ConnectionError(f"No Tiled server answers at {self.name} ({error}).") from error

    def _as_catalog(self, node: Any) -> CatalogOfBlueskyRuns:
        if isinstance(node, CatalogOfBlueskyRuns):
            return node
        if type(node) is not Container:
            raise ValueError(f"{self.name} is not a catalog of runs. Give the URL of the container of runs.")
        # Any container can hold runs, but only one with this spec gets Databroker's look-ups.
        attributes = node.item["attributes"]
        specs = [{"name": "CatalogOfBlueskyRuns", "version": "3.0"}, *attributes["specs"]]
        item = {**node.item, "attributes": {**attributes, "specs": specs}}
        return CatalogOfBlueskyRuns(node.context, item=item, structure_clients=node.structure_clients)
