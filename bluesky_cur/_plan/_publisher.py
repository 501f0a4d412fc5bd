"""Emitting the plan's own events."""

import json
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from bluesky.utils import Msg, MsgGenerator, single_gen

from .._documents import (
    BLIND_ERROR,
    COLUMNS,
    ERROR_INTERVAL,
    LOG,
    STATE,
    TARGET_ERROR,
    in_parts,
)
from ..core._report import Report
from ._interruptions import InterruptionHandler

_DTYPES = {int: "integer", float: "number", str: "string"}


class Row:
    """A Readable that holds the plan's columns of one stream."""

    parent = None

    def __init__(self, stream: str) -> None:
        self.name = f"{stream}_columns" if stream.startswith("cur_") else f"cur_{stream}_columns"
        self.hints: dict[str, list[str]] = {"fields": []}
        self.values: Mapping[str, Any] = {}
        self._columns = COLUMNS[stream]

    def describe(self) -> dict[str, Any]:
        return {
            key: {"dtype": _DTYPES[kind], "shape": [], "source": "bluesky-cur"}
            for key, kind in self._columns.items()
        }

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {
            key: {"value": kind(self.values[key]), "timestamp": now} for key, kind in self._columns.items()
        }


class Publisher:
    """Emits each event exactly once, wherever an interruption falls."""

    def __init__(self, interruptions: InterruptionHandler) -> None:
        self._interruptions = interruptions
        self.rows = {stream: Row(stream) for stream in COLUMNS}
        #: The `cur_order` of the next event from which the ledger is built.
        self.order = 0

    def emit(self, stream: str, values: Mapping[str, Any], also: Sequence[Any] = ()) -> MsgGenerator[None]:
        row = self.rows[stream]
        row.values = {**values, "cur_order": self.order}
        while not (yield from self._interruptions.event(stream, single_gen(Msg("read", row, *also)))):
            pass
        self.advance(stream)

    def advance(self, stream: str) -> None:
        """Note that an event has been emitted."""
        self.order += "cur_order" in COLUMNS[stream]

    def log(self, step: int, kind: str, detail: str | Mapping[str, Any]) -> MsgGenerator[None]:
        text = detail if isinstance(detail, str) else json.dumps(detail, separators=(",", ":"))
        yield from self.emit(LOG, {"cur_step": step, "cur_kind": kind, "cur_detail": text})

    def state(self, step: int, kind: str, value: Mapping[str, Any]) -> MsgGenerator[None]:
        for part in in_parts(value):
            yield from self.emit(STATE, {"cur_step": step, "cur_kind": kind, **part})

    def report(self, report: Report, details: Iterable[Mapping[str, Any]], peak: float) -> MsgGenerator[None]:
        for row in details:
            yield from self.emit(TARGET_ERROR, row)
        figures = asdict(report) | {"peak_dose": peak}
        yield from self.emit(BLIND_ERROR, figures)
        yield from self.emit(ERROR_INTERVAL, figures)
