"""A Tiled catalog in a folder, served inside this process with no port."""

import hashlib
import logging
import os
import re
import shutil
import sqlite3
import sys
from contextlib import AbstractContextManager, closing
from copy import deepcopy
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus

import locket
import platformdirs
from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.client import Context, from_context
from tiled.utils import ensure_uri

from ._store import JOURNALS, Store
from ._upstream import check_schema, context_in_process, relocate

_CATALOG, _TABLES, _ARRAYS, _JOURNALS = "catalog.db", "tables.db", "arrays", "journals"

# One server per folder, with its database's inode: a folder may be deleted and made anew.
_servers: dict[Path, tuple[int, Context]] = {}


class Folder(Store):
    """The embedded catalog at `path`, which is made if `create` is set."""

    keeps_journals = True
    has_subscribers = False

    def __init__(self, path: str | os.PathLike[str], *, create: bool) -> None:
        if not os.fspath(path):
            raise ValueError("The catalog's path is empty. Give a folder, or a Tiled server's URL.")
        self._path = Path(path).expanduser().resolve()
        self.name = str(self._path)
        self.journals = self._path / _JOURNALS
        if self._path.exists() and not self._path.is_dir():
            raise NotADirectoryError(f"{self._path} is a file. A catalog is a folder.")
        if create:
            self.journals.mkdir(parents=True, exist_ok=True)
        elif not ((self._path / _CATALOG).is_file() and (self._path / _TABLES).is_file()):
            raise FileNotFoundError(
                f"There is no catalog in {self._path}. Give the folder that CatalogWriter wrote to."
            )
        if not os.access(self._path, os.W_OK):
            raise PermissionError(
                f"{self._path} is read-only, and even reading a catalog needs write access. Use a copy of it."
            )

    def catalog(self) -> CatalogOfBlueskyRuns:
        with locket.lock_file(self._path / "open.lock"):
            root = _name_for_tiled(self._path)
            arrays, tables = ensure_uri(root / _ARRAYS), ensure_uri(f"sqlite:///{root / _TABLES}")
            context = self._running() or self._serve(root, [arrays, tables])
            relocate(self._path / _CATALOG, arrays, tables)
        return from_context(context)

    def writing(self) -> AbstractContextManager[Any]:
        # Tiled's table storage fails, rather than waits, when another process is writing.
        return locket.lock_file(self._path / "write.lock")

    def clear(self, run: Any) -> None:
        super().clear(run)
        # A writer that was killed may have made an array that it never registered.
        shutil.rmtree(self._path / _ARRAYS / quote_plus(run.item["id"]), ignore_errors=True)

    def _running(self) -> Context | None:
        if self._path not in _servers:
            return None
        inode, context = _servers[self._path]
        database = self._path / _CATALOG
        if context.http_client.portal is not None and database.exists() and database.stat().st_ino == inode:
            return context
        del _servers[self._path]
        context.close()
        return None

    def _serve(self, root: Path, storage: list[str]) -> Context:
        from tiled.catalog import from_uri
        from tiled.media_type_registration import default_serialization_registry
        from tiled.server.app import build_app
        from tiled.server.settings import Settings, get_settings

        logging.getLogger("tiled.server.app").setLevel(logging.WARNING)  # It prints a banner otherwise.
        (self._path / _ARRAYS).mkdir(exist_ok=True)
        try:
            for name in _CATALOG, _TABLES:
                with closing(sqlite3.connect(self._path / name, timeout=30)) as database:
                    database.execute("PRAGMA journal_mode=WAL")  # Readers and the writer do not block.
        except sqlite3.DatabaseError as error:
            raise ValueError(f"Cannot open {self._path / name}: {error}.") from error
        check_schema(root / _CATALOG)
        tree = from_uri(
            f"sqlite:///{root / _CATALOG}",
            specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
            writable_storage=storage,
            readable_storage=[root.anchor],  # Detectors write their files anywhere.
            init_if_not_exists=True,
        )
        formats = deepcopy(default_serialization_registry)
        formats.register("BlueskyRun", "application/json-seq", json_seq_exporter)
        app = build_app(tree, serialization_registry=formats)
        # By default all Tiled apps in a process share their settings, and take them from the environment.
        settings = Settings.model_construct(response_bytesize_limit=sys.maxsize)
        app.dependency_overrides[get_settings] = lambda: settings
        context = context_in_process(app)
        _servers[self._path] = (self._path / _CATALOG).stat().st_ino, context
        JOURNALS[context] = self.journals
        return context


def _name_for_tiled(folder: Path) -> Path:
    """Return `folder`, or a link to it if its path has characters that Tiled would read as URL syntax."""
    if re.fullmatch(r"([A-Za-z]:)?[\w ./\\+,=@()~-]*", str(folder)):
        return folder
    links = platformdirs.user_cache_path("bluesky-cur") / "links"
    links.mkdir(parents=True, exist_ok=True)
    link = links / hashlib.sha256(os.fsencode(folder)).hexdigest()[:32]
    if not link.is_symlink():
        link.symlink_to(folder, target_is_directory=True)
    return link
