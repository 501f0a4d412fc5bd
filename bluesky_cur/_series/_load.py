"""Finding a series among stored runs."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._callback import replay
from .._catalog import documents, open_catalog
from .._catalog._figures import stop_reason
from .._catalog._stored_run import StoredRun, is_run, stored_scans
from .._documents import events, is_cur_run
from ._entries import KEY, SPECIES, species_report
from ._series import UNFINISHED, CURSeries, Step

_KINDS = 'a CURSeries, a catalog, search results, or {"catalog": path or URL, "uid": uid}'


def load_series(runs: Any, uid: str | None = None) -> CURSeries:
    """Gather the runs of an `adaptive_cur_series`. A cube's readings are loaded only when they are needed.

    Parameters
    ----------
    runs : catalog, search results, or list of runs or of journals' paths
    uid : str, optional
        The uid of the series or of one of its runs, or the beginning of it. By default, the latest series.

    Returns
    -------
    CURSeries
        The steps that were begun. Of a step that was carried on, it holds the latest run.
    """
    if not (uid is None or (isinstance(uid, str) and uid)):
        raise ValueError(f"uid must be the text of a uid, not {uid!r:.80}.")
    found = sorted((run for run in _stored(runs) if KEY in run.start), key=lambda run: run.start["time"])
    uids = [(run.start[KEY]["uid"], run.start["uid"]) for run in found]
    named = {
        pair[0]
        for pair in (uids[-1:] if uid is None else uids)
        if any(each.startswith(uid or "") for each in pair)
    }
    if not named:
        raise ValueError(f"These runs hold no series{'' if uid is None else f' with the uid {uid!r}'}.")
    if len(named) > 1:
        raise ValueError(f"The uid {uid!r} fits {len(named)} series. Give more of it.")
    by_step: dict[int, list[StoredRun]] = {}
    for run in found:
        if run.start[KEY]["uid"] in named:
            by_step.setdefault(run.start[KEY]["step"], []).append(run)
    if missing := sorted(set(range(max(by_step))) - set(by_step)):
        raise ValueError(
            f"These runs lack step {missing[0]} of the series {named.pop()}. Give the whole catalog."
        )
    return CURSeries([_step(by_step[step]) for step in sorted(by_step)])


def earlier_series(given: Any) -> CURSeries | None:
    """Return the series that `resume_from` stands for."""
    if given is None or isinstance(given, CURSeries):
        return given
    if type(given) is dict:
        if set(given) != {"catalog", "uid"}:
            raise ValueError(f"resume_from must be {_KINDS}, not {given!r:.80}.")
        return load_series(open_catalog(given["catalog"]), given["uid"])
    try:
        return load_series(given)
    except TypeError as error:
        raise ValueError(f"resume_from must be {_KINDS}, not {given!r:.80}.") from error


def _step(runs: list[StoredRun]) -> Step:
    last = runs[-1]
    finished = stop_reason(last.stop) not in UNFINISHED
    return Step(last.start[KEY], finished, lambda: replay(last.documents()), partial(_report, runs))


def _report(runs: list[StoredRun]) -> dict[str, Any]:
    """A step that a plain scan carried on keeps the report that it had."""
    rows = [row for run in runs for row in run.rows(SPECIES)]
    return species_report(rows[-1] if rows else {"step": runs[0].start[KEY]["step"]})


def _stored(runs: Any) -> Iterator[StoredRun]:
    if is_run(runs):
        raise TypeError("Give the catalog that holds the series, not one run: load_series(catalog, uid).")
    if not isinstance(runs, list | tuple):
        yield from stored_scans(runs)
        return
    for run in runs:
        if not isinstance(run, str | os.PathLike):
            yield from stored_scans([run])
        elif is_cur_run((journal := _Journal.read(run)).start):
            yield journal


@dataclass
class _Journal:
    """A journal file, as a stored run."""

    path: str | os.PathLike[str]
    start: dict[str, Any]
    stop: dict[str, Any]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "_Journal":
        ends = {name: doc for name, doc in documents(path) if name in ("start", "stop")}
        return cls(path, ends.get("start", {}), ends.get("stop", {}))

    def documents(self) -> Iterator[tuple[str, dict[str, Any]]]:
        return documents(self.path)

    def rows(self, stream: str) -> list[dict[str, Any]]:
        descriptors, rows = set(), list[Mapping[str, Any]]()
        for name, doc in self.documents():
            if name == "descriptor" and doc.get("name") == stream:
                descriptors.add(doc["uid"])
            elif name in ("event", "event_page") and doc["descriptor"] in descriptors:
                rows += [data for _, _, data in events(name, doc)]
        return [dict(row) for row in rows]
