"""A 0MQ proxy and a remote callback, which saves each run's result in the working directory."""

import pickle
import sys
import threading
from pathlib import Path

from bluesky.callbacks.zmq import Proxy, RemoteDispatcher

from bluesky_cur import CURCallback

callback = CURCallback()


def save(name, doc):
    Path("heard").touch()
    if callback.result is not None:
        Path("partial").write_bytes(pickle.dumps(callback.result))
        Path("partial").rename(doc["run_start"])


inward, outward = sys.argv[1:]
threading.Thread(target=Proxy(inward, outward).start, daemon=True).start()
dispatcher = RemoteDispatcher(outward)
dispatcher.subscribe(callback)
dispatcher.subscribe(save, "stop")
dispatcher.start()
