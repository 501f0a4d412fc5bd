"""A 0MQ proxy and a remote client, which prints progress to a file in the working directory."""

import sys
import threading
from pathlib import Path

from bluesky.callbacks.zmq import Proxy, RemoteDispatcher

from bluesky_cur import LiveProgress

inward, outward = sys.argv[1:]
threading.Thread(target=Proxy(inward, outward).start, daemon=True).start()
dispatcher = RemoteDispatcher(outward)
with Path("progress.txt").open("w") as file:
    dispatcher.subscribe(LiveProgress(file=file))
    dispatcher.subscribe(lambda *_: Path("heard").touch(), "stop")
    dispatcher.start()
