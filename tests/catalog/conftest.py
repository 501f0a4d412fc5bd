import socket
import threading
import time
from math import inf
from types import SimpleNamespace

import pytest

from bluesky_cur import CatalogWriter

API_KEY = "onlyfortests"


@pytest.fixture(scope="package", autouse=True)
def private_home(tmp_path_factory):
    """Keep links, journals and Tiled's cache out of the user's home."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in "HOME", "XDG_CACHE_HOME", "XDG_STATE_HOME", "TILED_CACHE_DIR":
            patch.setenv(name, str(home))
        patch.delenv("TILED_API_KEY", raising=False)
        yield


@pytest.fixture(scope="package", autouse=True)
def quick_requests():
    """FastAPI inspects the same functions anew at each request to Tiled, which is a third of its time."""
    from fastapi.dependencies import utils

    inspect, known = utils.get_dependant, {}

    def once(*, call, **options):
        if (key := (call, repr(options))) not in known:
            known[key] = inspect(call=call, **options)
        return known[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(utils, "get_dependant", once)
        yield


@pytest.fixture(scope="package")
def folder(tmp_path_factory, private_home):
    """One embedded catalog for the tests that need no other: starting one takes over a second."""
    path = tmp_path_factory.mktemp("catalog") / "runs"
    CatalogWriter(path).close()
    return path


@pytest.fixture(scope="package")
def server(tmp_path_factory, private_home):
    """A Tiled server on loopback, with its `settings`, behind a proxy.

    The proxy answers 503 while `down` is set, 413 to a request of more than `request_cap` bytes, and 401 to
    a deletion unless `may_delete` is set. It keeps the status of each of those answers in `refusals`.
    """
    import uvicorn
    from starlette.responses import Response
    from tiled.catalog import from_uri
    from tiled.config import Authentication
    from tiled.server.app import build_app
    from tiled.server.settings import get_settings

    root = tmp_path_factory.mktemp("server")
    tree = from_uri(
        f"sqlite:///{root}/catalog.db",
        writable_storage=[str(root / "arrays"), f"duckdb:///{root}/tables.duckdb"],
        readable_storage=[str(tmp_path_factory.getbasetemp())],
        init_if_not_exists=True,
    )
    app = build_app(tree, Authentication(single_user_api_key=API_KEY))
    listener = socket.create_server(("127.0.0.1", 0))
    state = SimpleNamespace(url=f"http://127.0.0.1:{listener.getsockname()[1]}", key=API_KEY, down=False)

    state.request_cap, state.may_delete, state.refusals = inf, True, []
    state.settings = app.dependency_overrides[get_settings]().model_copy()
    app.dependency_overrides[get_settings] = lambda: state.settings

    def refusal(request):
        if state.down:
            return 503
        if int(dict(request["headers"]).get(b"content-length", 0)) > state.request_cap:
            return 413
        return 401 if request["method"] == "DELETE" and not state.may_delete else None

    async def switch(scope, receive, send):
        if scope["type"] == "http" and (status := refusal(scope)):
            state.refusals.append(status)
            await Response(status_code=status)(scope, receive, send)
        else:
            await app(scope, receive, send)

    running = uvicorn.Server(uvicorn.Config(switch, log_config=None, log_level="critical"))
    thread = threading.Thread(target=running.run, args=([listener],), daemon=True)
    thread.start()
    while not running.started:
        assert thread.is_alive()
        time.sleep(0.02)
    yield state
    running.should_exit = True
    thread.join()
