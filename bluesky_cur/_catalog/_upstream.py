"""All that relies on what another package does not promise. tests/catalog/test_upstream.py watches it."""

import shlex
import sqlite3
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any


def before_tiled_exits(function: Callable[[], None]) -> None:
    """Call `function` when Python exits, while the embedded servers that are running now still answer."""
    # Tiled shuts them down from this hook, last registered first. The public `atexit` runs only afterwards.
    threading._register_atexit(function)  # type: ignore[attr-defined]


def context_in_process(app: Any) -> Any:
    """Return Tiled's ``Context.from_app(app)``.

    Tiled takes its client from Starlette, which builds it on httpx2 wherever that is installed. Older Tiled,
    such as blueapi pins, works only with httpx. It gets a copy of Starlette's module that is built on that.
    `Context` imports that module itself and takes no client or transport, and the only public way round it is
    a server on a port. This can go when the oldest Tiled that we allow uses httpx2.
    """
    from tiled.client import Context
    from tiled.client.transport import Transport

    if any(base.__module__.startswith("httpx2") for base in Transport.__mro__):
        return Context.from_app(app)
    spec = find_spec("starlette.testclient")
    assert spec is not None and spec.loader is not None
    with _module(spec.name, module_from_spec(spec)):
        with _module("httpx2", None), warnings.catch_warnings(action="ignore"):
            spec.loader.exec_module(sys.modules[spec.name])
        return Context.from_app(app)


@contextmanager
def _module(name: str, stand_in: Any) -> Iterator[None]:
    kept = {name: sys.modules[name]} if name in sys.modules else {}
    sys.modules[name] = stand_in
    try:
        yield
    finally:
        del sys.modules[name]
        sys.modules.update(kept)


def check_schema(catalog: Path) -> None:
    """Refuse a database that this Tiled cannot use, and say what to do."""
    from alembic.migration import MigrationContext
    from sqlalchemy import NullPool, create_engine
    from tiled.catalog.core import ALL_REVISIONS, REQUIRED_REVISION

    engine = create_engine(f"sqlite:///{catalog}", connect_args={"timeout": 30}, poolclass=NullPool)
    with engine.connect() as database:
        found = set(MigrationContext.configure(database).get_current_heads())
    if found <= {REQUIRED_REVISION}:
        return
    advice = "a newer Tiled. Upgrade Tiled"
    if found <= set(ALL_REVISIONS):
        # That is left to the user: a beamline may still be writing here with the older one.
        command = shlex.join(["tiled", "catalog", "upgrade-database", f"sqlite:///{catalog}"])
        advice = f"an older Tiled. Once nothing writes there with that one, run: {command}"
    raise ValueError(f"{catalog.parent} was made with {advice}\nMeanwhile, load_result reads its journals.")


def relocate(catalog: Path, arrays: str, tables: str) -> None:
    """Point the catalog at this folder's own data. Tiled records absolute paths, which a move makes wrong.

    Tiled refuses any request that changes where its own data lie. Adapters that translate the paths
    would serve for reading, but Tiled deletes by the recorded path, so a copy would delete from its original.
    """
    with closing(sqlite3.connect(catalog, timeout=30)) as database, database:
        assets = database.execute(
            "SELECT DISTINCT assets.id, data_uri FROM assets "
            "JOIN data_source_asset_association ON asset_id = assets.id "
            "JOIN data_sources ON data_source_id = data_sources.id WHERE management != 'external'"
        ).fetchall()
        known = {uri: asset for asset, uri in assets}
        for asset, uri in assets:
            # An array lies at run/stream/key.
            here = tables if uri.startswith("sqlite:") else "/".join([arrays, *uri.split("/")[-3:]])
            if here == uri:
                continue
            if here in known:
                database.execute(
                    "UPDATE data_source_asset_association SET asset_id = ? WHERE asset_id = ?",
                    (known[here], asset),
                )
            else:
                database.execute("DELETE FROM assets WHERE data_uri = ?", (here,))
                database.execute("UPDATE assets SET data_uri = ? WHERE id = ?", (here, asset))
                known[here] = asset
