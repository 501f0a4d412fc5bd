"""Results and estimates of stored runs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from itertools import chain
from typing import TYPE_CHECKING, Any

from .._callback import replay
from .._documents import PLAN_NAME, is_cur_run
from .._extras import require
from .._result import CURResult
from ..core._report import Report
from ._figures import ERROR_STREAMS, FIGURES, final_figures, stop_reason
from ._stored_run import documents, read_rows, tiled_run

if TYPE_CHECKING:
    import pandas

_SETTINGS = ("threshold", "confidence", "metric", "unit")


def load_result(run: Any) -> CURResult:
    """Rebuild a stored scan's result: the very cube that its error bound refers to.

    Parameters
    ----------
    run : BlueskyRun, Header or path
        A run of `adaptive_cur_scan` in any Tiled catalog, or the path of its journal.

    Returns
    -------
    CURResult
        For a run that has not finished, a fit of what was measured so far, with the stop reason
        ``"interrupted"``.
    """
    stored = documents(run)
    first = next(stored, ("start", {}))
    _check_plan(first[1])
    return replay(chain([first], stored))


def error_history(run: Any) -> "pandas.DataFrame":
    """Return a scan's estimates and intervals, without reading its measurements.

    Parameters
    ----------
    run : BlueskyRun or Header
        A run of `adaptive_cur_scan`, finished or not.

    Returns
    -------
    pandas.DataFrame
        A row per step: `step`, the columns of the streams ``blind_error`` and ``error_interval``, and `time`
        in UTC.
    """
    pandas = require("pandas", "catalog")
    node = tiled_run(run)
    _check_plan(node.metadata["start"])
    steps: dict[int, dict[str, Any]] = {}
    for stream in reversed(ERROR_STREAMS):
        for row in read_rows(node, stream):  # A step that a resumed RunEngine emits again replaces the first.
            steps.setdefault(row["step"], {}).update(row)
    columns = [*(field.name for field in fields(Report)), "time"]
    table = pandas.DataFrame([steps[step] for step in sorted(steps)], columns=columns)
    table["time"] = pandas.to_datetime(table["time"], unit="s", utc=True)
    return table


def run_table(runs: Any) -> "pandas.DataFrame":
    """Return the final estimates of many scans. Runs of other plans are left out.

    Parameters
    ----------
    runs : catalog, search results, or iterable of runs

    Returns
    -------
    pandas.DataFrame
        A row per scan, oldest first: `uid`, `scan_id`, `time` (the start, in UTC), `threshold`, `confidence`,
        `metric`, `unit`, `stop_reason`, `fraction`, `estimate`, `lower`, `upper`, `noise_floor`,
        `estimate_contrast`, `n_images` and `n_spectra`. An unfinished scan shows its latest step, and the
        stop reason ``"interrupted"``.
    """
    pandas = require("pandas", "catalog")
    rows = [_summary(node) for node in _nodes(runs) if is_cur_run(node.metadata["start"])]
    table = pandas.DataFrame(rows, columns=["uid", "scan_id", "time", *_SETTINGS, "stop_reason", *FIGURES])
    table = table.astype({"scan_id": "Int64", "threshold": float, "confidence": float})
    table = table.astype({name: "Int64" if name.startswith("n_") else float for name in FIGURES})
    table["time"] = pandas.to_datetime(table["time"], unit="s", utc=True)
    return table.sort_values("time", kind="stable", ignore_index=True)


def _nodes(runs: Any) -> Iterator[Any]:
    from tiled.client.container import Container
    from tiled.queries import KeyPresent

    if not isinstance(runs, Container) and isinstance(getattr(runs, "v2", None), Container):
        runs = runs.v2  # A Broker or a Header.
    if isinstance(runs, Container) and "start" in runs.metadata:
        runs = [runs]
    if isinstance(runs, Container):
        # One request brings the metadata of hundreds of runs.
        return (run.base for run in runs.search(KeyPresent("start.cur")).values())
    if isinstance(runs, str) or not isinstance(runs, Iterable):
        raise TypeError('Give a catalog or search results, such as open_catalog("runs").')
    return map(tiled_run, runs)


def _summary(node: Any) -> dict[str, Any]:
    start, stop = node.metadata["start"], node.metadata.get("stop") or {}
    figures = stop.get("cur") or final_figures(*(read_rows(node, stream) for stream in ERROR_STREAMS))
    return {
        **{key: start.get(key) for key in ("uid", "scan_id", "time")},
        **{key: start["cur"].get(key) for key in _SETTINGS},
        **figures,
        "stop_reason": stop_reason(stop),
    }


def _check_plan(start: Mapping[str, Any]) -> None:
    if not is_cur_run(start):
        raise ValueError(
            f"Run {start.get('uid')} was made by the plan {start.get('plan_name')!r}, not by {PLAN_NAME}. "
            f'Find those with catalog.search(Key("plan_name") == "{PLAN_NAME}").'
        )
