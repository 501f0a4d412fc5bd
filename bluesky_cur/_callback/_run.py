"""One run's ledger, rebuilt from its events."""

import json
import threading
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._documents import (
    BLIND_ERROR,
    DISCARDED,
    ERROR_INTERVAL,
    LOG,
    MODEL,
    VALUES,
    Header,
    model_from_rows,
    report_from_row,
    unpack_values,
)
from .._result import CURResult
from ..core._ledger import Ledger
from ..core._model import Model
from ..core._policy import Policy
from ..core._report import Report
from ..core._request import Request

Data = Mapping[str, Any]


class RunResult(CURResult):
    """A result that knows how its values were derived, so that another run can carry it on."""

    _header: Header


class Run:
    """Follows one run.

    Only the order within each stream matters. Whatever comes early waits for its step, and a step closes
    only once all its readings are in, so a lost document is never mistaken for a bad pixel.
    """

    def __init__(self, start: Data) -> None:
        self.uid: str = start["uid"]
        self.header = Header.from_start(start)
        self.ledger = Ledger(self.header.settings)
        #: Distinct events that have brought values to the open step.
        self.readings = 0
        self._retakes = self.header.parent_retakes
        self._lock = threading.Lock()
        self._last: dict[str, tuple[str, int]] = {}
        self._log: dict[int, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        self._early: dict[int, list[tuple[Data, bool]]] = defaultdict(list)
        self._figures: dict[str, dict[int, Data]] = {BLIND_ERROR: {}, ERROR_INTERVAL: {}}
        self._model_rows: list[Data] = []
        self._end: Data = {}
        self._stop: Data | None = None
        self._fit: tuple[int, Model] | None = None

    def event(self, stream: str, uid: str, number: int, data: Data) -> None:
        with self._lock:
            last_uid, highest = self._last.get(stream, (None, 0))
            if uid == last_uid:  # The callback is subscribed twice.
                return
            self._last[stream] = uid, max(number, highest)
            if stream in self._figures:
                self._figures[stream][int(data["step"])] = data
            elif stream == MODEL:
                self._model_rows.append(data)
            elif stream == LOG:
                if data["cur_kind"] == "end":
                    self._end = json.loads(data["cur_detail"])
                elif number > highest:
                    self._log[int(data["cur_step"])][data["cur_kind"]].append(data["cur_detail"])
            elif stream == VALUES or data["cur_inline"]:
                self._early[int(data["cur_step"])].append((data, number <= highest))
            self._advance()

    def finish(self, stop: Data) -> None:
        with self._lock:
            self._stop = stop

    def result(self) -> CURResult:
        with self._lock:
            ledger = self.ledger.copy()
            errors, intervals = self._figures.values()
            steps = [step for step in range(len(ledger.steps)) if step in errors and step in intervals]
            rows = [{**errors[step], **intervals[step]} for step in steps]
            lost = self._stop is not None and self._lost()
            model = None if lost else model_from_rows(self._model_rows, len(ledger.steps))
            reason = self._reason(lost)
            warnings = [] if lost else list(self._end.get("warnings", ()))
            retakes = self._retakes
        reports: list[Report] = [report_from_row(row) for row in rows]
        if ledger.steps and len(ledger.steps) - 1 not in steps:
            reports.append(Policy(ledger).report())
        if lost:
            warnings.append(
                f"Some of the run's documents are missing, so this result stops at step {len(ledger.steps)}."
            )
        if (lost or not self._end) and ledger.excluded.any():
            warnings.append(
                f"{ledger.excluded.sum()} pixels were excluded because their readings stayed bad."
            )
        result = RunResult(
            ledger,
            model or self._refit(ledger),
            reports,
            y=self.header.y.copy(),
            x=self.header.x.copy(),
            stop_reason=reason,
            warnings=warnings,
            retakes=retakes,
            uid=self.uid,
            units=self.header.units,
        )
        result._header = self.header
        return result

    def _advance(self) -> None:
        """Use everything that has come for the present step, and go on to the next if that closes it."""
        ledger = self.ledger
        while (log := self._log.get(index := len(ledger.steps))) and log["request"]:
            if ledger.pending is None:
                ledger.open(Request.from_json(log["request"][0]))
                self.readings = 0
            while log["inherited"]:
                self._inherit(json.loads(log["inherited"].pop(0)))
            for data, rewound in self._early.pop(index, ()):
                self._record(data, rewound)
            if not log["closed"] or self.readings < (closing := json.loads(log["closed"][0]))["readings"]:
                return
            assert ledger.pending is not None
            ledger.pending.exposures[:] = closing["exposures"]
            ledger.close()
            del self._log[index]

    def _inherit(self, detail: Data) -> None:
        assert self.ledger.pending is not None
        values = unpack_values(detail["packed"])
        self.ledger.pending.values.flat[detail["start"] : detail["start"] + values.size] = values
        self.readings += 1

    def _record(self, data: Data, rewound: bool) -> None:
        count = int(data.get("cur_count", 1))
        self.readings += not rewound
        self._retakes += count * bool(rewound or data["cur_retake"])
        if data["cur_role"] == DISCARDED:
            return
        energy = int(data["cur_energy_index"])
        first = int(data["cur_y_index"]) * self.header.settings.shape[1] + int(data["cur_x_index"])
        if "cur_packed" in data:
            values = unpack_values(data["cur_packed"])
        else:
            quantity = self.header.quantity
            values = quantity.derive({key: np.array([data[key]], float) for key in quantity.inputs}, energy)
        # A line that is flown again for one bad pixel must not spoil the others.
        good = np.flatnonzero(np.isfinite(values))
        self.ledger.record(energy, first + good, values[good])

    def _lost(self) -> bool:
        """Whether documents have come that depend on others that have not."""
        index = len(self.ledger.steps)
        return (
            bool(self._early)
            or any(step > index or log["closed"] for step, log in self._log.items())
            or any(step >= index for rows in self._figures.values() for step in rows)
            or self._end.get("steps", index) != index
        )

    def _reason(self, lost: bool) -> str | None:
        if self._stop is None:
            return None
        status = self._stop.get("exit_status")
        if status == "success" and not lost and self._end and self._stop.get("reason") == self._end["reason"]:
            return str(self._end["reason"])
        return "failed" if status == "fail" else "interrupted"

    def _refit(self, ledger: Ledger) -> Model:
        fit = self._fit
        if fit is None or fit[0] != len(ledger.steps):
            fit = self._fit = len(ledger.steps), Policy(ledger).model()
        return fit[1]
