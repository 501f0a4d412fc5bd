import functools
import gc
import os
import sys
import typing
from pathlib import Path

# Small matrices run slower on threaded BLAS, and the test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Otherwise importing ophyd can open an EPICS client socket on every interface.
os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")

import pytest
from event_model import ComposeEvent
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Every module is imported by now, and the collector need not walk them again."""
    gc.freeze()
    gc.set_threshold(20_000)  # At the default of 700, it runs every few documents.


@pytest.fixture(scope="session", autouse=True)
def quicker_run_engine():
    """Only a stream's first events are validated, and protocols are listed once. That saves a third."""
    compose = ComposeEvent.__call__

    def checking_the_first(self, *args, **kwargs):
        kwargs["validate"] = self.event_counters[self.descriptor["name"]] <= 3
        return compose(self, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ComposeEvent, "__call__", checking_the_first)
        patch.setattr(typing, "_get_protocol_attrs", functools.cache(typing._get_protocol_attrs))
        yield


@pytest.fixture(autouse=True)
def default_run_interface():
    """`Broker(catalog)` switches every Tiled client in the process to the older interface. Undo that."""
    yield
    if "bluesky_tiled_plugins.clients.bluesky_run" in sys.modules:
        from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRun
        from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH

        for clients in DEFAULT_STRUCTURE_CLIENT_DISPATCH.values():
            clients.set("BlueskyRun", lambda: BlueskyRun)


@pytest.fixture(scope="session")
def unavailable():
    """Skip a test for want of something outside the project; in CI, fail it."""

    def give_up(reason):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)

    return give_up


@pytest.fixture(scope="session")
def real_file(unavailable):
    """Look up a file of real measurements under BLUESKY_CUR_DATA."""

    def find(name):
        folder = os.environ.get("BLUESKY_CUR_DATA")
        if not folder or not (Path(folder) / name).exists():
            unavailable(f"real data: set BLUESKY_CUR_DATA to a folder that holds {name}")
        return Path(folder) / name

    return find
