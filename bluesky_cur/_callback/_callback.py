"""The callback, which sorts documents into runs."""

from collections.abc import Iterable, Mapping
from typing import Any

from .._documents import COLUMNS, events, is_cur_run
from .._result import CURResult
from ._run import Run

# A killed run never sends its stop document, so a follower must let go of it some time.
_MAX_OPEN_RUNS = 8


class CURCallback:
    """Keep the live model of an `adaptive_cur_scan`, from its documents alone.

    Pass it to the plan as ``callback=``, subscribe it to a RunEngine or a ``RemoteDispatcher``, or call it
    with a stored run's documents. Runs of other plans are ignored.
    """

    def __init__(self) -> None:
        self._open: dict[str, Run] = {}
        self._streams: dict[str, tuple[Run, str]] = {}
        self._latest: Run | None = None

    @property
    def result(self) -> CURResult | None:
        """The scan as it stands, or None before the first one. It may be read from any thread.

        If several scans are open at once, this is the one that was last heard from.
        """
        run = self._latest
        return None if run is None else run.result()

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        """Take one document."""
        if name in ("event", "event_page"):
            if doc["descriptor"] in self._streams:
                run, stream = self._streams[doc["descriptor"]]
                self._latest = run
                times = [doc["time"]] if name == "event" else doc["time"]
                for (uid, number, data), time in zip(events(name, doc), times, strict=True):
                    run.event(stream, uid, number, data, time)
        elif name == "descriptor":
            stream = doc.get("name", "")
            ours = stream in COLUMNS and not COLUMNS[stream].keys().isdisjoint(doc["data_keys"])
            if ours and doc["run_start"] in self._open:
                self._streams[doc["uid"]] = self._open[doc["run_start"]], stream
        elif name == "start":
            if is_cur_run(doc) and doc["uid"] not in self._open:
                self._latest = self._open[doc["uid"]] = Run(doc)
                self._let_go()
        elif name == "stop" and doc["run_start"] in self._open:
            self._latest = self._open[doc["run_start"]]
            self._latest.finish(doc)
            self._let_go()

    def _let_go(self) -> None:
        running = [run for run in self._open.values() if not run.finished]
        self._open = {run.uid: run for run in running[-_MAX_OPEN_RUNS:]}
        self._streams = {key: entry for key, entry in self._streams.items() if entry[0].uid in self._open}


def followed_run(callback: CURCallback, uid: str) -> Run | None:
    """The run that a callback is building, for the plan that steers by it."""
    return callback._open.get(uid)


def replay(documents: Iterable[tuple[str, Mapping[str, Any]]]) -> CURResult:
    """Rebuild the result of one stored run. Its streams may be interleaved in any way."""
    callback = CURCallback()
    for name, doc in documents:
        callback(name, doc)
    for uid in list(callback._open):
        callback("stop", {"run_start": uid})
    if (result := callback.result) is None:
        raise ValueError("This is not a run of adaptive_cur_scan: its start document has no 'cur' entry.")
    return result
