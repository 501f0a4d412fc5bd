"""A run's final figures, kept under ``stop.cur`` so that queries and `run_table` need read no stream."""

import json
from collections.abc import Iterable, Mapping
from math import isfinite
from operator import itemgetter
from typing import Any

from .._documents import (
    BLIND_ERROR,
    ERROR_INTERVAL,
    FORMAT,
    MODEL,
    STATE,
    SUMMARY,
    TARGET_ERROR,
    events,
    is_cur_run,
)
from ._journal import Document

ERROR_STREAMS = (BLIND_ERROR, ERROR_INTERVAL)
FIGURES = (
    "fraction",
    "estimate",
    "lower",
    "upper",
    "noise_floor",
    "estimate_contrast",
    "n_images",
    "n_spectra",
    "peak_dose",
)
_DAMAGE = ("found", "corrected", "critical_dose", "lower", "upper")

Row = Mapping[str, Any]


def stop_reason(stop: Mapping[str, Any] | None) -> str:
    if stop and stop.get("exit_status") == "fail":
        return "failed"
    if stop and stop.get("exit_status") == "success" and stop.get("reason"):  # RE.stop() gives none.
        return stop["reason"]
    return "interrupted"


def final_figures(errors: Iterable[Row], intervals: Iterable[Row]) -> dict[str, Any]:
    """Return the figures of the last step that is in both streams; None for those that are not known."""
    error_at, interval_at = ({row["step"]: row for row in rows} for rows in (errors, intervals))
    steps = error_at.keys() & interval_at.keys()
    row = {**error_at[max(steps)], **interval_at[max(steps)]} if steps else {}
    return {key: _known(row.get(key)) for key in FIGURES}


def target_figures(start: Mapping[str, Any], rows: Iterable[Row]) -> dict[str, Any]:
    """Return the latest figures of each of the run's maps, by name."""
    latest = {row["target"]: row for row in sorted(rows, key=itemgetter("step"))}
    return {
        spec["name"]: {
            "estimate": _known(latest.get(spec["name"], {}).get("estimate")),
            "bound": _known(latest.get(spec["name"], {}).get("upper")),
            "tolerance": spec.get("tolerance"),
        }
        for spec in start["cur"].get("targets") or ()
    }


def outcome_stream(start: Mapping[str, Any]) -> str | None:
    """The stream that says what a run found of damage."""
    if start["cur"]["format"] == FORMAT:
        return MODEL
    return STATE if start["cur"]["format"] == 3 else None


def _is_summary(row: Row) -> bool:
    """Format 3 stored an outcome after every step, all as JSON."""
    return row.get("cur_name") == SUMMARY or row.get("cur_kind") == "outcome"


def damage_figures(rows: Iterable[Row]) -> dict[str, Any]:
    """Return what the last whole outcome among these rows of the `outcome_stream` says of damage."""
    parts: list[str] = []
    whole = "{}"
    for row in filter(_is_summary, rows):
        parts[int(row["cur_part"]) :] = [row["cur_text"]]
        whole = "".join(parts) if len(parts) == row["cur_parts"] else whole
    damage = json.loads(whole).get("damage") or {}
    figures = {key: damage.get(key) for key in _DAMAGE}
    # Where nothing could be compared, damage is not known to be absent.
    return figures if figures["found"] or figures["lower"] is not None else dict.fromkeys(_DAMAGE)


def _known(value: float | None) -> float | None:
    return value if value is not None and isfinite(value) else None


class FinalFigures:
    """Collect the final figures from a run's documents."""

    def __init__(self) -> None:
        self._start: Document | None = None
        self._rows: dict[str, list[Row]] = {stream: [] for stream in (*ERROR_STREAMS, TARGET_ERROR)}
        self._summaries: list[Row] = []
        self._streams: dict[str, str] = {}

    def add(self, name: str, doc: Any) -> None:
        if name == "start":
            self._start = doc if is_cur_run(doc) else None
        elif name == "descriptor" and self._start:
            if doc.get("name") in (*self._rows, outcome_stream(self._start)):
                self._streams[doc["uid"]] = doc.get("name")
        elif name in {"event", "event_page"} and (stream := self._streams.get(doc["descriptor"])):
            rows = (data for _, _, data in events(name, doc))
            if stream in self._rows:
                self._rows[stream].extend(rows)
            else:  # The model's arrays are large, and are not kept.
                self._summaries.extend(filter(_is_summary, rows))

    def added_to(self, stop: Document) -> Document:
        if self._start is None:
            return stop
        figures = {
            "stop_reason": stop_reason(stop),
            **final_figures(*(self._rows[stream] for stream in ERROR_STREAMS)),
            "targets": target_figures(self._start, self._rows[TARGET_ERROR]),
            "damage": damage_figures(self._summaries),
        }
        return {**stop, "cur": figures}
