import sys

import pytest

from sim_devices import _datasets
from tests.cli.commands import write_stack


@pytest.fixture(autouse=True)
def alone(tmp_path, monkeypatch):
    """An empty working folder, an empty cache, and nowhere to download from."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(_datasets, "_SOURCES", {})
    monkeypatch.setattr(_datasets, "_cache", lambda: tmp_path / "cache")
    monkeypatch.delenv("BLUESKY_CUR_DEBUG", raising=False)


@pytest.fixture
def stack(tmp_path):
    return write_stack(tmp_path / "stack.npz")


@pytest.fixture
def without(monkeypatch):
    """Make a package look uninstalled."""
    return lambda module: monkeypatch.setitem(sys.modules, module, None)
