import shutil
import subprocess

import pytest

from bluesky_cur import CatalogWriter, open_catalog
from tests.catalog.helpers import column, feed, run_documents

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

COLUMNS = {"level": [1.0], "line": [[1.0, 2.0, 3.0]]}


def contents(folder, uid):
    return {key: column(open_catalog(folder)[uid], key) for key in COLUMNS}


@pytest.mark.slow
def test_a_catalog_may_be_copied_moved_and_begun_again_under_any_name(folder, tmp_path):
    first = feed(CatalogWriter(folder), run_documents(COLUMNS))
    copy = tmp_path / "50% Fe? #2 %20"
    # Closing a file in this process would drop the locks that SQLite holds on it.
    subprocess.run(["cp", "-r", folder, copy], check=True)
    moved = folder.rename(tmp_path / "día 1")
    try:
        second = feed(CatalogWriter(copy), run_documents(COLUMNS))
        assert contents(copy, first) == contents(copy, second) == contents(moved, first) == COLUMNS
        assert set(tmp_path.iterdir()) == {copy, moved}
    finally:
        moved.rename(folder)
    assert contents(folder, first) == COLUMNS
    assert second not in list(open_catalog(folder))

    shutil.rmtree(copy)
    third = feed(CatalogWriter(copy), run_documents(COLUMNS))
    assert list(open_catalog(copy)) == [third]
    assert contents(copy, third) == COLUMNS


def test_opening_a_place_with_no_catalog_creates_nothing(tmp_path):
    for path in tmp_path, tmp_path / "missing":
        with pytest.raises(FileNotFoundError, match="no catalog"):
            open_catalog(path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("connect", [CatalogWriter, open_catalog])
def test_bad_places_are_refused(tmp_path, connect):
    for name in "catalog.db", "tables.db":
        (tmp_path / name).write_text("Not a database, but long enough to have a header.")
    for place, options, error, message in [
        (tmp_path / "catalog.db", {}, NotADirectoryError, "is a file"),
        (tmp_path, {}, ValueError, "not a database"),
        (tmp_path, {"api_key": "key"}, ValueError, "for a Tiled server"),
        ("", {}, ValueError, "empty"),
        ("sqlite:///runs.db", {}, ValueError, "starts with http"),
        (None, {}, TypeError, "not a NoneType"),
    ]:
        with pytest.raises(error, match=message):
            connect(place, **options)
