"""Opening a catalog, and recovering the runs whose writers died."""

import os
import warnings
from pathlib import Path
from typing import Any

from .._extras import require
from ._store import Store, one_line, pending_path


def open_catalog(path_or_url: str | os.PathLike[str], *, api_key: str | None = None) -> Any:
    """Open a catalog of runs, and first complete any run whose writer was killed.

    Parameters
    ----------
    path_or_url : path or str
        The folder that a `CatalogWriter` wrote to, or the URL of a Tiled server's container of runs.
    api_key : str, optional
        For a server. The default is the environment variable ``TILED_API_KEY``.

    Returns
    -------
    CatalogOfBlueskyRuns
        A Tiled catalog that `databroker.queries` search. It need not be closed.

    Raises
    ------
    FileNotFoundError
        If the folder holds no catalog. Nothing is created.
    ConnectionError
        If the server does not answer.

    Notes
    -----
    ``Key`` searches by these, among others, as in ``Key("stop.cur.targets.edge.bound") < 0.2``:

    - ``start.sample``, or just ``sample``, and the rest of your metadata;
    - ``start.cur.threshold``, ``.max_dose`` and the other settings, ``.error_against``, and ``.parent``, the
      run that it carries on;
    - ``start.cur_series.uid``;
    - ``stop.cur.stop_reason``, ``.estimate``, ``.lower``, ``.upper``, ``.noise_floor``, ``.fraction`` and
      ``.peak_dose``;
    - ``stop.cur.targets.NAME.bound``, ``.estimate`` and ``.tolerance``;
    - ``stop.cur.damage.found``, ``.corrected``, ``.critical_dose``, ``.lower`` and ``.upper``, which are null
      if nothing could be compared.

    ``databroker.Broker(catalog)`` gives Databroker's older interface.
    """
    return open_store(path_or_url, api_key, create=False).catalog()


def open_store(path_or_url: str | os.PathLike[str], api_key: str | None, *, create: bool) -> Store:
    """Connect to a folder or a server, and recover its runs."""
    if not isinstance(path_or_url, str | os.PathLike):
        raise TypeError(f"Give a folder or a Tiled server's URL, not a {type(path_or_url).__name__}.")
    for module in "tiled.client", "bluesky_tiled_plugins", "locket":
        require(module, "catalog")
    store: Store
    if isinstance(path_or_url, str) and "://" in path_or_url:
        from ._server import Server

        store = Server(path_or_url, api_key)
    elif api_key is not None:
        raise ValueError("api_key is for a Tiled server, whose URL starts with http:// or https://.")
    else:
        from ._folder import Folder

        store = Folder(path_or_url, create=create)
    store.catalog()
    for problem in _recover(store):
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
    return store


def _recover(store: Store) -> list[str]:
    """Copy into Tiled each journal that is pending and has no writer. Return the problems met."""
    import locket

    if not any(store.journals.glob("*.pending")):
        return []
    # Whoever opens the catalog meanwhile waits here, and so never sees half a recovery.
    with locket.lock_file(store.journals / "recovery.lock"):
        journals = [pending.with_suffix(".jsonl") for pending in store.journals.glob("*.pending")]
        problems = [_recover_run(store, journal) for journal in sorted(journals, key=_age)]
    return [problem for problem in problems if problem]


def _age(journal: Path) -> float:
    try:
        return journal.stat().st_mtime
    except FileNotFoundError:
        return 0.0


def _recover_run(store: Store, journal: Path) -> str | None:
    import locket

    from ._transfer import Transfer

    if not journal.exists():
        return None
    try:
        # The operating system frees a lock when its process dies, and only then.
        with locket.lock_file(pending_path(journal), timeout=0):
            return Transfer(store, journal).finish()
    except locket.LockError:
        return None
    except Exception as error:
        return (
            f"The run in {journal} could not be copied into {store.name} ({one_line(error)}). "
            f"It is tried again at each opening, until {pending_path(journal).name} is deleted."
        )
