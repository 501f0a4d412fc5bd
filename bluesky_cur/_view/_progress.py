"""The callback that prints."""

import json
import logging
import shutil
import sys
from collections.abc import Mapping
from functools import partial
from math import isfinite
from time import monotonic
from typing import Any, TextIO

from .._documents import (
    BLIND_ERROR,
    COLUMNS,
    ERROR_INTERVAL,
    LOG,
    TARGET_ERROR,
    VALUES,
    Header,
    detail_from_row,
    events,
    is_cur_run,
    report_from_row,
)
from .._files._paths import printable
from ..core._report import Reason, Report
from ..core._settings import Settings
from ..core.readings import Request
from ._pace import Pace
from ._wording import amount, counted, duration, ending, listed, map_unit, percent, round_percent, run_name

logger = logging.getLogger("bluesky_cur")

_ROW = "{:>4}  {:<24}{:>7}{:>8}{:>10}{:>10}{:>13}"
_BAR_INTERVAL = 0.2

Doc = Mapping[str, Any]


class LiveProgress:
    """Print a line for each step of an `adaptive_cur_scan`, and in a terminal a bar with the time left.

    The time left is the scan's forecast at the pace so far. It needs only the documents, so it can follow a
    ``RemoteDispatcher``. Other plans' runs are ignored, and a failure to print is logged, not raised.

    Parameters
    ----------
    file : text stream, optional
        Where to print; by default ``sys.stdout``.

    Examples
    --------
    >>> RE.subscribe(LiveProgress())  # doctest: +SKIP

    Notes
    -----
    The first forecast assumes a usual sample. Without `costs` it is rough until the first images and a sweep
    have been timed. While the goal is out of sight, the bar reaches only to the end of the present step.
    For Bluesky's own table, use ``LiveTable(["fraction", "estimate"], stream_name="blind_error")``.
    """

    def __init__(self, *, file: TextIO | None = None) -> None:
        self._file = file
        self._run: _Run | None = None

    def __call__(self, name: str, doc: Doc) -> None:
        """Take one document."""
        try:
            if name == "start" and is_cur_run(doc):
                self._run = _Run(doc, _Console(self._file or sys.stdout))
            elif self._run is None:
                return
            elif name == "stop" and doc["run_start"] == self._run.uid:
                self._run.stop(doc)
                self._run = None
            else:
                self._run.take(name, doc)
        except Exception as error:
            self._run = None
            logger.warning("LiveProgress cannot follow this run (%r). The scan goes on.", error)


class _Console:
    """Lines, and below them in a terminal one that is rewritten."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self._is_terminal = file.isatty()
        self._width = 0
        self._next = 0.0

    @property
    def wants_bar(self) -> bool:
        return self._is_terminal and monotonic() >= self._next

    def line(self, text: str) -> None:
        wipe = f"\r{'':{self._width}}\r" if self._width else ""
        print(wipe + text.rstrip(), file=self._file, flush=True)
        self._width, self._next = 0, 0.0

    def bar(self, share: float, text: str) -> None:
        from tqdm import tqdm

        self._width = max(shutil.get_terminal_size().columns - 1, 1)
        plain = "utf" not in (self._file.encoding or "").lower()
        bar = tqdm.format_meter(share, 1, 0, self._width, text, plain, bar_format="|{bar}| {desc}")
        # With the cursor at the start, whatever else is printed begins on the left.
        print(f"\r{bar}\r", end="", file=self._file, flush=True)
        self._next = monotonic() + _BAR_INTERVAL


def _goal(settings: Settings, units: Mapping[str, str]) -> str:
    goals = []
    for signal, name in enumerate(settings.signals):
        if (threshold := settings.threshold_of(signal)) is not None:
            whose = f" of {printable(name)}" * (len(settings.signals) > 1)
            where = " in each region" * (settings.labels is not None)
            goals.append(f"the {settings.metric} error{whose} is at most {round_percent(threshold)}{where}")
    for spec in settings.tolerances:
        tolerance = amount(spec["tolerance"], units[spec["name"]])
        goals.append(f"the map of {printable(spec['name'])} is good to {tolerance}")
    endings = [listed(goals)] if goals else []
    if settings.images:
        endings.append(f"the error of its {counted(len(settings.included), 'image')} is known")
    if settings.max_time is not None:
        endings.append(f"{duration(settings.max_time)} have passed")
    return ", or ".join(endings) or "more beam no longer pays"


class _Run:
    """Counts one run's events. It keeps no readings."""

    def __init__(self, start: Doc, console: _Console) -> None:
        header = Header.from_start(start)
        self.uid = start["uid"]
        self._began = start["time"]
        self._settings = settings = header.settings
        self._energy_unit = printable(header.units.get("energy", ""), limit=6)
        self._console = console
        self._pace = Pace(settings)
        self._streams: dict[str, str] = {}
        self._doing = ""
        #: What each step measured, and the rows of its targets, signals and regions.
        self._steps: dict[int, str] = {}
        self._details: list[Doc] = []
        self._errors: Doc = {}
        self._end: Doc = {}
        self._units = {spec["name"]: map_unit(spec, self._energy_unit) for spec in settings.targets or ()}
        console.line(f"{run_name(start)}: until {_goal(settings, self._units)}")
        against = printable(start["cur"].get("error_against", "full scan"))
        limit = f" No pixel gets over {percent(settings.max_dose)}." * (settings.max_dose is not None)
        console.line(f"Errors are against the {against}.{limit}")
        console.line(_ROW.format("step", "measured", "dose", "peak", "estimate", "bound", "time left"))

    def take(self, name: str, doc: Doc) -> None:
        if name == "descriptor" and doc["run_start"] == self.uid:
            stream = doc.get("name", "")
            if not COLUMNS.get(stream, {}).keys().isdisjoint(doc["data_keys"]):
                self._streams[doc["uid"]] = stream
        elif name in ("event", "event_page") and doc["descriptor"] in self._streams:
            time = doc["time"] if name == "event" else max(doc["time"], default=0.0)
            for _, _, data in events(name, doc):
                self._event(self._streams[doc["descriptor"]], data, time)
            if self._console.wants_bar:
                self._bar()

    def stop(self, doc: Doc) -> None:
        reason: str = Reason.FAILED if doc.get("exit_status") == "fail" else Reason.INTERRUPTED
        if doc.get("exit_status") == "success" and self._end:
            reason = self._end["reason"]
        if reason == Reason.INCONSISTENT:  # The cause is logged too, but only where the plan runs.
            for warning in self._end["warnings"][:1]:
                self._console.line(printable(warning, limit=400))
        self._console.line(f"Ended after {duration(doc['time'] - self._began)}: {ending(reason)}")

    def _event(self, stream: str, data: Doc, time: float) -> None:
        if stream == LOG and data["cur_kind"] == "request":
            request = Request.from_json(data["cur_detail"])
            self._pace.begin(request, time)
            self._doing = self._steps[int(data["cur_step"])] = self._describe(request)
        elif stream == LOG and data["cur_kind"] == "end":
            self._end = json.loads(data["cur_detail"])
        elif stream == TARGET_ERROR:
            self._details.append(detail_from_row(data))
        elif stream == BLIND_ERROR:
            self._errors = data
        elif stream == ERROR_INTERVAL:
            report = report_from_row({**self._errors, **data})
            self._pace.end(report, time)
            self._print(report)
        elif stream == VALUES or data.get("cur_inline"):
            count = data.get("cur_planned", 0 if data["cur_retake"] else data.get("cur_count", 1))
            self._pace.expose(int(data["cur_energy_index"]), int(count), data.get("cur_dwell", 0.0), time)

    def _print(self, report: Report) -> None:
        bound = percent(report.upper, unknown="withheld" if isfinite(report.estimate) else "-")
        figures = map(percent, (report.fraction, self._errors.get("peak_dose"), report.estimate))
        left = self._time_left() if self._pace.has_forecast else ""
        self._console.line(
            _ROW.format(report.step, self._steps.get(report.step, ""), *figures, bound, left or "-")
        )
        for row in self._details:
            if row["step"] == report.step and isfinite(row["estimate"]):
                unit = self._units.get(row["target"])
                written = percent if unit is None else partial(amount, unit=unit)
                name = row["target"].replace("_", " ", 1) if unit is None else f"map of {row['target']}"
                bound = written(row["upper"]) if isfinite(row["upper"]) else "withheld"
                label = "  " + printable(name, limit=22)
                self._console.line(_ROW.format("", label, "", "", written(row["estimate"]), bound, ""))
        self._details = [row for row in self._details if row["step"] > report.step]

    def _describe(self, request: Request) -> str:
        if request.kind == "repeat":
            return "health check"
        if request.kind == "glance":
            return "short first exposure"
        if request.kind == "sweep":
            units = counted(request.units.size, self._settings.unit)
            return f"{counted(request.energies.size, 'energy', 'energies')}, {units}"
        if request.energies.size > 1:
            return counted(request.energies.size, "image")
        energy = f"{self._settings.energies[request.energies[0]]:.5g} {self._energy_unit}".rstrip()
        return f"{'test' if request.test else 'image'} at {energy}"

    def _time_left(self) -> str:
        seconds = self._pace.seconds_left
        return duration(seconds) if isfinite(seconds) else ""

    def _bar(self) -> None:
        pace = self._pace
        if not pace.final_fraction:
            return
        text = f"{self._doing}, dose {percent(pace.fraction)}"
        if left := self._time_left():
            text += f", {'about' if pace.has_forecast else 'at least'} {left} left"
        self._console.bar(pace.fraction / pace.final_fraction, f"{text:<60}")
