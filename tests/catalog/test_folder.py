import shutil

import pytest

from bluesky_cur import CatalogWriter, open_catalog
from tests.catalog.helpers import column, feed, run_documents

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

COLUMNS = {"level": [1.0], "line": [[1.0, 2.0, 3.0]]}


def contents(folder):
    return [{key: column(run, key) for key in COLUMNS} for run in open_catalog(folder).values()]


def test_a_copy_is_a_catalog_of_its_own_whatever_its_name(tmp_path):
    first, second = tmp_path / "día 1", tmp_path / "50% Fe? #2 %20"
    feed(CatalogWriter(first), run_documents(COLUMNS))
    shutil.copytree(first, second)
    shutil.rmtree(first)

    feed(CatalogWriter(second), run_documents(COLUMNS))
    assert contents(second) == [COLUMNS, COLUMNS]
    assert [path.name for path in tmp_path.iterdir()] == [second.name]

    # The same process may begin again in a folder that it has used before.
    feed(CatalogWriter(first), run_documents(COLUMNS))
    assert contents(first) == [COLUMNS]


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


def test_a_folder_may_be_moved_away_and_back(folder):
    uid = feed(CatalogWriter(folder), run_documents(COLUMNS))
    moved = folder.rename(folder.with_name("moved"))
    try:
        assert column(open_catalog(moved)[uid], "line") == COLUMNS["line"]
    finally:
        moved.rename(folder)
    assert column(open_catalog(folder)[uid], "line") == COLUMNS["line"]
