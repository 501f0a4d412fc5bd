"""The callback that prints."""

import json
import logging
import shutil
import sys
from collections.abc import Iterator, Mapping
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
        self._progress: Progress | None = None
        #: The width of the bar that is on the screen, and when the next one is due.
        self._width, self._next = 0, 0.0

    def __call__(self, name: str, doc: Doc) -> None:
        """Take one document."""
        try:
            if name == "start" and is_cur_run(doc):
                self._progress = Progress(doc)
            if self._progress is not None:
                self._print(self._progress, self._progress.take(name, doc))
        except Exception as error:
            self._progress = None
            logger.warning("LiveProgress cannot follow this run (%r). The scan goes on.", error)

    def _print(self, progress: "Progress", lines: list[str]) -> None:
        """Print lines, and below them in a terminal a bar that is rewritten."""
        file, pace = self._file or sys.stdout, progress.pace
        for line in lines:
            wipe = f"\r{'':{self._width}}\r" if self._width else ""
            print(wipe + line.rstrip(), file=file, flush=True)
            self._width, self._next = 0, 0.0
        if progress.ended:
            self._progress = None
        elif monotonic() >= self._next and file.isatty() and pace.final_fraction:
            from tqdm import tqdm

            self._width = max(shutil.get_terminal_size().columns - 1, 1)
            text = ", ".join(filter(None, [progress.doing, f"dose {percent(pace.fraction)}", progress.left]))
            share, plain = pace.fraction / pace.final_fraction, "utf" not in (file.encoding or "").lower()
            bar = tqdm.format_meter(
                share, 1, 0, self._width, f"{text:<60}", plain, bar_format="|{bar}| {desc}"
            )
            # With the cursor at the start, whatever else is printed begins on the left.
            print(f"\r{bar}\r", end="", file=file, flush=True)
            self._next = monotonic() + _BAR_INTERVAL


class Progress:
    """Counts one run's events, and puts them into lines. It keeps no readings."""

    def __init__(self, start: Doc) -> None:
        header = Header.from_start(start)
        self.pace = Pace(header.settings)
        #: What the present step measures.
        self.doing = "the first readings"
        self.ended = False
        self._start, self._settings = start, header.settings
        self._energy_unit = printable(header.units.get("energy", ""), limit=6)
        self._streams: dict[str, str] = {}
        #: What each step measured, and the rows of its targets, signals and regions.
        self._steps: dict[int, str] = {}
        self._details: list[Doc] = []
        self._errors: Doc = {}
        self._end: Doc = {}
        self._units = {
            spec["name"]: map_unit(spec, self._energy_unit) for spec in header.settings.targets or ()
        }

    @property
    def left(self) -> str:
        """The time left, in words. Empty while it is not known."""
        seconds = self.pace.seconds_left
        if not isfinite(seconds):
            return ""
        return f"{'about' if self.pace.has_forecast else 'at least'} {duration(seconds)} left"

    @property
    def status(self) -> str:
        return f"{(self.left or 'the time left is not known yet').capitalize()}. Now: {self.doing}."

    def take(self, name: str, doc: Doc) -> list[str]:
        """Return the lines that this document completes."""
        if name == "start" and doc is self._start:
            return self._heading()
        if name in ("event", "event_page") and doc["descriptor"] in self._streams:
            stream = self._streams[doc["descriptor"]]
            time = doc["time"] if name == "event" else max(doc["time"], default=0.0)
            return [line for *_, data in events(name, doc) for line in self._event(stream, data, time)]
        if doc.get("run_start") != self._start["uid"]:
            return []
        if name == "descriptor" and COLUMNS.get(doc.get("name", ""), {}).keys() & doc["data_keys"]:
            self._streams[doc["uid"]] = doc["name"]
        return self._ending(doc) if name == "stop" else []

    def _heading(self) -> list[str]:
        against = printable(self._start["cur"].get("error_against", "full scan"))
        limit = f" No pixel gets over {percent(most)}." if (most := self._settings.max_dose) else ""
        return [
            f"{run_name(self._start)}: until {self._goal()}",
            f"Errors are against the {against}.{limit}",
            _ROW.format("step", "measured", "dose", "peak", "estimate", "bound", "time left"),
        ]

    def _goal(self) -> str:
        settings, goals = self._settings, []
        for signal, name in enumerate(settings.signals):
            if (threshold := settings.threshold_of(signal)) is not None:
                whose = f" of {printable(name)}" if len(settings.signals) > 1 else ""
                where = "" if settings.labels is None else " in each region"
                limit = round_percent(threshold)
                goals.append(f"the {settings.metric} error{whose} is at most {limit}{where}")
        for spec in settings.tolerances:
            tolerance = amount(spec["tolerance"], self._units[spec["name"]])
            goals.append(f"the map of {printable(spec['name'])} is good to {tolerance}")
        endings = [listed(goals)] if goals else []
        if settings.images:
            endings.append(f"the error of its {counted(len(settings.included), 'image')} is known")
        if settings.max_time is not None:
            endings.append(f"{duration(settings.max_time)} have passed")
        return ", or ".join(endings) or "more beam no longer pays"

    def _ending(self, stop: Doc) -> list[str]:
        self.ended = True
        reason: str = Reason.FAILED if stop.get("exit_status") == "fail" else Reason.INTERRUPTED
        if stop.get("exit_status") == "success" and self._end:
            reason = self._end["reason"]
        # The cause is logged too, but only where the plan runs.
        causes = self._end["warnings"][:1] if reason == Reason.INCONSISTENT else []
        last = f"Ended after {duration(stop['time'] - self._start['time'])}: {ending(reason)}"
        return [*(printable(cause, limit=400) for cause in causes), last]

    def _event(self, stream: str, data: Doc, time: float) -> Iterator[str]:
        if stream == LOG and data["cur_kind"] == "request":
            request = Request.from_json(data["cur_detail"])
            self.pace.begin(request, time)
            self.doing = self._steps[int(data["cur_step"])] = self._describe(request)
        elif stream == LOG and data["cur_kind"] == "end":
            self._end = json.loads(data["cur_detail"])
        elif stream == TARGET_ERROR:
            self._details.append(detail_from_row(data))
        elif stream == BLIND_ERROR:
            self._errors = data
        elif stream == ERROR_INTERVAL:
            report = report_from_row({**self._errors, **data})
            self.pace.end(report, time)
            yield from self._rows(report)
        elif stream == VALUES or data.get("cur_inline"):
            count = data.get("cur_planned", 0 if data["cur_retake"] else data.get("cur_count", 1))
            self.pace.expose(int(data["cur_energy_index"]), int(count), data.get("cur_dwell", 0.0), time)

    def _rows(self, report: Report) -> Iterator[str]:
        bound = percent(report.upper, unknown="withheld" if isfinite(report.estimate) else "-")
        figures = map(percent, (report.fraction, self._errors.get("peak_dose"), report.estimate))
        seconds = self.pace.seconds_left
        left = duration(seconds) if self.pace.has_forecast and isfinite(seconds) else "-"
        yield _ROW.format(report.step, self._steps.get(report.step, ""), *figures, bound, left)
        for row in self._details:
            if row["step"] == report.step and isfinite(row["estimate"]):
                unit = self._units.get(row["target"])
                written = percent if unit is None else partial(amount, unit=unit)
                name = row["target"].replace("_", " ", 1) if unit is None else f"map of {row['target']}"
                bound = written(row["upper"]) if isfinite(row["upper"]) else "withheld"
                label = "  " + printable(name, limit=22)
                yield _ROW.format("", label, "", "", written(row["estimate"]), bound, "")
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
