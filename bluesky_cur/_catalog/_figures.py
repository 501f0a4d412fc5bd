"""A run's final figures, kept under ``stop.cur`` so that queries and `run_table` need read no stream."""

from collections.abc import Iterable, Mapping
from math import isfinite
from typing import Any

from .._documents import BLIND_ERROR, ERROR_INTERVAL, events, is_cur_run
from ._journal import Document

ERROR_STREAMS = (BLIND_ERROR, ERROR_INTERVAL)
TARGET_ERROR = "target_error"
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
    return {key: row[key] if key in row and isfinite(row[key]) else None for key in FIGURES}


class FinalFigures:
    """Collect the final figures from a run's documents."""

    def __init__(self) -> None:
        self._is_cur_run = False
        self._rows: dict[str, list[Row]] = {stream: [] for stream in ERROR_STREAMS}
        self._streams: dict[str, str] = {}

    def add(self, name: str, doc: Any) -> None:
        if name == "start":
            self._is_cur_run = is_cur_run(doc)
        elif name == "descriptor" and self._is_cur_run and doc.get("name") in ERROR_STREAMS:
            self._streams[doc["uid"]] = doc["name"]
        elif name in {"event", "event_page"} and doc["descriptor"] in self._streams:
            self._rows[self._streams[doc["descriptor"]]].extend(data for _, _, data in events(name, doc))

    def added_to(self, stop: Document) -> Document:
        if not self._is_cur_run:
            return stop
        return {**stop, "cur": {"stop_reason": stop_reason(stop), **final_figures(*self._rows.values())}}
