"""What `_catalog/_upstream.py` relies on. If one of these fails, another package has changed."""

import ast
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from tiled.catalog.core import ALL_REVISIONS
from tiled.client.transport import Transport

import bluesky_cur
from bluesky_cur import CatalogWriter, open_catalog
from tests.catalog.helpers import feed, run_documents


def test_the_exit_hook_runs_before_those_registered_earlier_and_before_threads_are_joined():
    script = (
        "import threading, runpy, sys\n"
        "register, released = runpy.run_path(sys.argv[1])['before_tiled_exits'], threading.Event()\n"
        "threading.Thread(target=released.wait, args=(20,)).start()\n"
        "register(lambda: (print('server'), released.set()))\n"
        "register(lambda: print('writer', threading.active_count()))\n"
    )
    module = Path(bluesky_cur.__file__).parent / "_catalog" / "_upstream.py"
    done = subprocess.run([sys.executable, "-c", script, module], capture_output=True, text=True)
    assert done.stdout.split() == ["writer", "2", "server"], (
        f"threading's exit hook has changed. {done.stderr}"
    )


def test_tiled_records_where_its_data_lies_as_relocate_expects(folder):
    uid = feed(CatalogWriter(folder), run_documents({"pair": [[1.0, 2.0]]}))
    expected = {
        "assets": {"id", "data_uri"},
        "data_source_asset_association": {"asset_id", "data_source_id"},
        "data_sources": {"id", "management"},
    }
    with closing(sqlite3.connect(folder / "catalog.db")) as database:
        for table, columns in expected.items():
            found = {row[1] for row in database.execute(f"PRAGMA table_info({table})")}
            assert columns <= found, f"Tiled has changed its table {table!r}, so `relocate` must change."
        uris = [uri for (uri,) in database.execute("SELECT data_uri FROM assets")]
    assert any(uri.endswith(f"/arrays/{uid}/primary/pair") for uri in uris), "Tiled has moved its arrays."
    assert any(uri.startswith("sqlite:") for uri in uris), "Tiled has moved its tables."


@pytest.mark.parametrize(
    ("revision", "advice"), [(ALL_REVISIONS[-1], "older Tiled.*upgrade-database"), ("future", "newer Tiled")]
)
def test_a_folder_of_another_tiled_is_refused_with_advice(folder, tmp_path, revision, advice):
    ours, theirs = (sqlite3.connect(each / "catalog.db") for each in (folder, tmp_path))
    with closing(ours), closing(theirs), theirs:
        ours.backup(theirs)
        theirs.execute("UPDATE alembic_version SET version_num = ?", (revision,))
    with pytest.raises(ValueError, match=advice):
        CatalogWriter(tmp_path)


def test_the_client_in_this_process_is_of_the_library_that_tiled_uses(folder):
    client = open_catalog(folder).context.http_client
    tileds = {base.__module__.partition(".")[0] for base in Transport.__mro__} & {"httpx", "httpx2"}
    assert {type(client.timeout).__module__.partition(".")[0]} == tileds, "Mend `context_in_process`."


def test_no_private_name_is_imported_from_another_package():
    private = []
    for path in Path(bluesky_cur.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
                names = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
                private += [f"{path.name}: {name}" for name in names if "._" in name]
    assert not private
