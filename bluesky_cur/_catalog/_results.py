"""Results and estimates of stored runs."""

import warnings
from collections.abc import Mapping
from itertools import chain
from math import nan
from typing import TYPE_CHECKING, Any

from .._callback import replay
from .._documents import COLUMNS, PLAN_NAME, TARGET_ERROR, is_cur_run
from .._extras import require
from .._result import CURResult, column_names
from ..core._checks import is_number
from ._figures import (
    ERROR_STREAMS,
    FIGURES,
    damage_figures,
    final_figures,
    outcome_stream,
    stop_reason,
    target_figures,
)
from ._stored_run import StoredRun, documents, is_run, stored_run, stored_scans

if TYPE_CHECKING:
    import pandas

_SETTINGS = ("threshold", "confidence", "metric", "unit")
#: Columns of `run_table`, and their keys in a run's damage.
_DOSES = {"critical_dose": "critical_dose", "critical_dose_lower": "lower", "critical_dose_upper": "upper"}
_NOT_FIGURES = {"seq_num", "time", "step", "target"}


def load_result(run: Any) -> CURResult:
    """Rebuild a stored scan's result: the very cube that its error bound refers to.

    Parameters
    ----------
    run : BlueskyRun, Header or path
        A run of `adaptive_cur_scan` in any Tiled or Databroker catalog, or the path of its journal.

    Returns
    -------
    CURResult
        For a run that has not finished, a fit of what was measured so far, with the stop reason
        ``"interrupted"``.

    Raises
    ------
    ValueError
        If one of the scan's own streams is missing from Tiled, and the journal is on another machine. If
        only a stream's end is missing, it warns, and gives the steps that are whole.
    """
    stored = documents(run)
    first = next(stored, ("start", {}))
    _check_plan(first[1])
    return replay(chain([first], stored))


def error_history(run: Any) -> "pandas.DataFrame":
    """Return the estimates and intervals of one scan or of many, step by step.

    Parameters
    ----------
    run : BlueskyRun, Header, catalog, search results, or iterable of runs
        A run of `adaptive_cur_scan`, finished or not. Among many, runs of other plans are left out.

    Returns
    -------
    pandas.DataFrame
        A row per step: `step`, the columns of the streams ``blind_error`` and ``error_interval``, each
        target's figures as ``<target>_estimate`` and so on, and `time` in UTC. Unless `run` is one run, its
        `uid` and `scan_id` come first, and the oldest scan's rows are at the top.
    """
    pandas = require("pandas", "catalog")
    if is_run(run):
        stored = stored_run(run)
        _check_plan(stored.start)
        names, rows = [], _steps(stored)
    else:
        names = ["uid", "scan_id"]
        scans = sorted(stored_scans(run), key=lambda scan: scan.start["time"])
        rows = [
            {name: scan.start.get(name) for name in names} | row for scan in scans for row in _steps(scan)
        ]
    known = [name for stream in ERROR_STREAMS for name in COLUMNS[stream]]
    further = [name for row in rows for name in row if name != "time"]
    table = pandas.DataFrame(rows, columns=list(dict.fromkeys([*names, "step", *known, *further, "time"])))
    table["time"] = pandas.to_datetime(table["time"], unit="s", utc=True)
    return table.astype({"scan_id": "Int64"}) if names else table


def _steps(run: StoredRun) -> list[dict[str, Any]]:
    """A step that a resumed RunEngine emits again replaces the first."""
    steps: dict[int, dict[str, Any]] = {}
    for stream in reversed(ERROR_STREAMS):
        for row in run.rows(stream):
            steps.setdefault(row["step"], {}).update({key: row[key] for key in row if key != "seq_num"})
    for row in run.rows(TARGET_ERROR):
        step = steps.setdefault(row["step"], {"step": row["step"], "time": row["time"]})
        for key in (key for key in row if key not in _NOT_FIGURES):
            step.update(dict.fromkeys(column_names(row["target"], key), row[key]))
    return [steps[step] for step in sorted(steps)]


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
        `estimate_contrast`, `n_images`, `n_spectra`, `sample`, `duration` (in seconds), `parent` (the uid
        of the run that it carries on), `peak_dose`, `error_against`, `damage_found`, and `critical_dose` with
        its ``_lower`` and ``_upper``. Each map adds ``<target>_estimate``, ``_bound`` and ``_tolerance``. The
        figures and `threshold` are the first signal's; a threshold for each signal adds
        ``threshold_<signal>``. An unfinished scan shows its latest step, no duration, and the stop reason
        ``"interrupted"``. A run that cannot be read keeps its row, with a warning.
    """
    pandas = require("pandas", "catalog")
    columns = ["uid", "scan_id", "time", *_SETTINGS, "stop_reason", *FIGURES[:-1], "sample", "duration"]
    columns += ["parent", "peak_dose", "error_against"]  # Released columns keep their places.
    columns += ["damage_found", *_DOSES]
    rows = [_summary(run) for run in stored_scans(runs)]
    further = sorted({name for row in rows for name in row} - {*columns})
    table = pandas.DataFrame(rows, columns=[*columns, *further])
    for name in "scan_id", "time", "threshold", "confidence", "duration", *_DOSES, *FIGURES, *further:
        values = pandas.Series([each if is_number(each) else nan for each in table[name]], dtype=float)
        is_count = name in ("scan_id", "n_images", "n_spectra")
        table[name] = (
            values.where((values % 1 == 0) & (values.abs() < 2**63)).astype("Int64") if is_count else values
        )
    table["damage_found"] = table["damage_found"].astype("boolean")
    table["time"] = pandas.to_datetime(table["time"], unit="s", utc=True, errors="coerce")
    return table.sort_values("time", kind="stable", ignore_index=True)


def _summary(run: StoredRun) -> dict[str, Any]:
    start, stop = run.start, run.stop
    sample = start.get("sample_name", start.get("sample"))
    sample = sample.get("name") if isinstance(sample, Mapping) else sample
    row = {
        **{key: start.get(key) for key in ("uid", "scan_id", "time")},
        **{key: start["cur"].get(key) for key in (*_SETTINGS, "parent")},
        "error_against": start["cur"].get("error_against", "full scan"),
        "stop_reason": stop_reason(stop),
        "sample": None if sample is None else str(sample),
    }
    try:
        row["duration"] = stop.get("time", nan) - start["time"]
        if isinstance(thresholds := row["threshold"], Mapping):
            row["threshold"] = thresholds.get(start["cur"]["signals"][0])
            row |= {f"threshold_{signal}": each for signal, each in thresholds.items()}
        row |= _figures(run)
    except Exception as error:  # Whatever is wrong with one run, the others must be listed.
        message = f"The figures of run {start.get('uid')} cannot be read, and are left out: {error!r:.200}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return row


def _figures(run: StoredRun) -> dict[str, Any]:
    """From the stop document. What that lacks, as it does if another writer stored it, is in the streams."""
    cur, stored = run.start["cur"], dict(run.stop.get("cur") or final_figures(*map(run.rows, ERROR_STREAMS)))
    if "targets" not in stored:
        stored["targets"] = target_figures(run.start, run.rows(TARGET_ERROR) if cur.get("targets") else ())
    if "damage" not in stored:
        stored["damage"] = damage_figures(run.rows(stream) if (stream := outcome_stream(run.start)) else ())
    return {
        **{name: stored.get(name) for name in FIGURES},
        "damage_found": stored["damage"]["found"],
        **{column: stored["damage"][key] for column, key in _DOSES.items()},
        **{f"{name}_{key}": value for name, each in stored["targets"].items() for key, value in each.items()},
    }


def _check_plan(start: Mapping[str, Any]) -> None:
    if not is_cur_run(start):
        raise ValueError(
            f"Run {start.get('uid')} was made by the plan {start.get('plan_name')!r}, not by {PLAN_NAME}. "
            f'Find those with catalog.search(Key("plan_name") == "{PLAN_NAME}").'
        )
