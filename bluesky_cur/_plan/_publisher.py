"""Emitting the plan's own events."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from bluesky.utils import Msg, MsgGenerator, single_gen

from .._documents import BLIND_ERROR, COLUMNS, ERROR_INTERVAL, LOG, MODEL, model_rows
from ..core._model import Model
from ..core._report import Report
from ._guard import Guard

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

    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self.rows = {stream: Row(stream) for stream in COLUMNS}

    def emit(self, stream: str, values: Mapping[str, Any], also: Sequence[Any] = ()) -> MsgGenerator[None]:
        row = self.rows[stream]
        row.values = values
        while not (yield from self._guard.event(stream, single_gen(Msg("read", row, *also)))):
            pass

    def log(self, step: int, kind: str, detail: str | Mapping[str, Any]) -> MsgGenerator[None]:
        text = detail if isinstance(detail, str) else json.dumps(detail, separators=(",", ":"))
        yield from self.emit(LOG, {"cur_step": step, "cur_kind": kind, "cur_detail": text})

    def report(self, report: Report) -> MsgGenerator[None]:
        figures = asdict(report)
        yield from self.emit(BLIND_ERROR, figures)
        yield from self.emit(ERROR_INTERVAL, figures)

    def model(self, model: Model, steps: int) -> MsgGenerator[None]:
        for row in model_rows(model, steps):
            yield from self.emit(MODEL, row)
