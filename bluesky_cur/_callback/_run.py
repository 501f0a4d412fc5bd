"""One run, followed through its events."""

import json
import threading
from collections.abc import Mapping
from typing import Any

from .._documents import (
    BLIND_ERROR,
    ERROR_INTERVAL,
    FORMAT,
    LOG,
    TARGET_ERROR,
    Header,
    detail_from_row,
    report_from_row,
    user_metadata,
)
from .._result import Circumstances, CURResult
from ..core._outcome import Outcome
from ..core._record import Record
from ..core._report import Reason, Report
from ..core.readings import Ledger
from ._reader import Reader

Data = Mapping[str, Any]


def _reader(header: Header, start: Data) -> Any:
    if header.format == FORMAT:
        return Reader(header)
    from ._earlier_formats import EarlierReader

    return EarlierReader(header, start)


class Run:
    """Keeps a run's figures and its ending, and leaves its readings to the reader of its format."""

    def __init__(self, start: Data) -> None:
        self.uid: str = start["uid"]
        self.header = Header.from_start(start)
        self._reader = _reader(self.header, start)
        self._metadata = user_metadata(start)
        self._version = start["cur"].get("version")
        self._flown_dwell = (start["cur"].get("fly") or {}).get("dwell")
        self._began = self._heard = float(start["time"])
        self._lock = threading.Lock()
        self._last: dict[str, tuple[str, int]] = {}
        self._figures: dict[str, dict[int, Data]] = {BLIND_ERROR: {}, ERROR_INTERVAL: {}}
        self._details: dict[tuple[int, str], dict[str, Any]] = {}
        self._end: Data = {}
        self._stop: Data | None = None
        #: The latest fit of a run with no stored outcome, and the last step and report that it rests on.
        self._fitted: tuple[object, Outcome] | None = None

    @property
    def finished(self) -> bool:
        return self._stop is not None

    @property
    def ledger(self) -> Ledger:
        """The ledger itself, which the next event changes. It is for the plan, which emits those."""
        return self._reader.ledger

    @property
    def applied(self) -> int:
        """How many events it was built from."""
        return self._reader.applied

    def event(self, stream: str, uid: str, number: int, data: Data, time: float) -> None:
        with self._lock:
            last_uid, highest = self._last.get(stream, (None, 0))
            if uid == last_uid:  # The callback is subscribed twice.
                return
            self._last[stream] = uid, max(number, highest)
            self._heard = max(self._heard, time)
            if stream in self._figures:
                self._figures[stream][int(data["step"])] = data
            elif stream == TARGET_ERROR:
                self._details[int(data["step"]), data["target"]] = detail_from_row(data)
            else:
                if stream == LOG and data["cur_kind"] == "end":
                    self._end = json.loads(data["cur_detail"])
                self._reader.take(stream, data, time, number=number, rewound=number <= highest)

    def finish(self, stop: Data) -> None:
        """Take the stop document, or what it would have said. The first counts."""
        with self._lock:
            self._stop = stop if self._stop is None else self._stop

    def record(self) -> Record:
        return self._state()[0]

    def result(self) -> CURResult:
        return CURResult(*self._state())

    def _state(self) -> tuple[Record, Circumstances]:
        with self._lock:
            errors, intervals = self._figures.values()
            reports = [
                report_from_row({**errors[at], **intervals[at]}) for at in sorted(errors.keys() & intervals)
            ]
            ledger, outcome, gap = self._reader.state(reports, self._end, finished=self.finished)
            peaks = {step: row["peak_dose"] for step, row in errors.items() if "peak_dose" in row}
            details, steps = list(self._details.values()), len(ledger.steps)
            lost = self.finished and (gap or self._end.get("steps", steps) != steps)
            reason, ended = self._reason(lost), bool(self._end) and not lost
            warnings = list(self._end.get("warnings", ())) if ended else []
            seconds = self.header.parent_seconds + self._heard - self._began
        if lost:
            warnings.append(f"Some of the run's documents are missing, so this result stops at step {steps}.")
        if not ended and ledger.excluded.any():
            warnings.append(
                f"{ledger.excluded.sum()} pixels were excluded because their readings stayed bad."
            )
        reports = [report for report in reports if report.step < steps]
        header = self.header
        if header.format < FORMAT:  # Their history stays as it was stored.
            for step in peaks.keys() & range(steps):
                ledger.tally.peaks[step] = peaks[step] * header.settings.energies.size
        if outcome is None:
            outcome = self._fit(ledger, reports)
        else:
            self._fitted = None
        return Record(
            ledger, outcome, reports, [row for row in details if row["step"] < steps]
        ), Circumstances(
            header.y.copy(),
            header.x.copy(),
            reason,
            warnings,
            uid=self.uid,
            units=header.units,
            seconds=seconds,
            offsets=header.offsets,
            metadata=self._metadata,
            derivations=header.derivations,
            version=self._version,
            flown_dwell=self._flown_dwell,
            error_against=header.error_against,
            format=header.format,
        )

    def _fit(self, ledger: Ledger, reports: list[Report]) -> Outcome:
        """Fit the closed steps, once. A step that is reopened and closed again is another object."""
        basis, fitted = (ledger.steps[-1:], [each.step for each in reports[-1:]]), self._fitted
        if fitted is None or fitted[0] != basis:
            self._fitted = fitted = basis, Record(ledger, None, reports).outcome
        return fitted[1]

    def _reason(self, lost: bool) -> str | None:
        if self._stop is None:
            return None
        status = self._stop.get("exit_status")
        if status == "success" and not lost and self._end and self._stop.get("reason") == self._end["reason"]:
            return str(self._end["reason"])
        return (Reason.FAILED if status == "fail" else Reason.INTERRUPTED).value
