"""Building the ledger and the stored outcome from a run's events. Nothing here fits or decides."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._documents import (
    DISCARDED,
    LOG,
    MODEL,
    STATE,
    TRIAL,
    Header,
    Parts,
    blocks_from,
    outcome_from,
    unpack_values,
)
from ..core._outcome import Outcome
from ..core._report import Report
from ..core.readings import Ledger, Prior, Request, Role, Step, Tally
from ._earlier_maps import restated
from ._exposures import exposed, first_pixel

Data = Mapping[str, Any]

_ROLES = {role.name.lower(): role for role in Role}


class Reader:
    """Applies events by their `cur_order`, so a lost document is never mistaken for a bad pixel."""

    def __init__(self, header: Header) -> None:
        self.ledger = Ledger(header.settings)
        self.ledger.retakes = header.parent_retakes
        #: How many events have been applied.
        self.applied = 0
        self._header = header
        self._waiting: dict[int, list[tuple[str, Data, float]]] = defaultdict(list)
        self._state, self._model = Parts(), Parts()
        self._outcome: Outcome | None = None
        #: The lines of an area that was begun and has given no event for them yet, by their first pixels.
        self._begun: dict[int, Data] = {}
        #: When that area was begun, and when its first line came.
        self._span: list[float] = []

    def take(self, stream: str, data: Data, time: float, *, number: int, rewound: bool) -> None:
        if stream == MODEL and (stored := self._model.add(data)):
            outcome = outcome_from(stored)
            earlier = {
                name: restated(outcome.maps[name], self._header.settings)
                for name, each in stored["maps"].items()
                if "refusal" not in each  # It came in with the fitted shift.
            }
            self._outcome = replace(outcome, maps={**outcome.maps, **earlier})
        if "cur_order" not in data or not data.get("cur_inline", True):
            return
        if (order := int(data["cur_order"])) < self.applied:
            return self._expose_again(self.ledger, stream, data, time)
        self._waiting[order].append((stream, data, time))
        while self.applied in self._waiting:
            (stream, data, time), *again = self._waiting.pop(self.applied)
            if stream == LOG:
                self._log(int(data["cur_step"]), data["cur_kind"], data["cur_detail"], time)
            elif stream == STATE:
                self._inherit(data)
            else:
                self._expose(self.ledger, data, time, int(data["cur_planned"]))
            for event in again:
                self._expose_again(self.ledger, *event)
            self.applied += 1

    def state(
        self, reports: Sequence[Report], end: Data, *, finished: bool
    ) -> tuple[Ledger, Outcome | None, bool]:
        """Return a ledger of its own, any whole outcome, and whether events wait for a missing one."""
        ledger = self.ledger.copy()
        if finished:
            for order in sorted(self._waiting):
                stream, data, time = self._waiting[order][-1]
                if stream == LOG and data["cur_kind"] == "withdrawn":
                    self._withdraw(ledger, int(data["cur_step"]), json.loads(data["cur_detail"]))
                elif _belongs(ledger, stream, data):
                    self._expose(ledger, data, time, int(data["cur_planned"]))
            self._spend_lines(ledger, self._begun)
            ledger.write_off()
        whole = self._outcome is not None and self._outcome.steps == len(ledger.steps)
        return ledger, self._outcome if whole else None, bool(self._waiting)

    def _log(self, step: int, kind: str, text: str, time: float) -> None:
        ledger = self.ledger
        if kind == "request":
            ledger.open(Request.from_json(text))
        elif kind == "closed":
            ledger.close()
        elif kind == "break":
            ledger.breaks.append(json.loads(text)["opened"])
        elif kind == "area":
            self._begun, self._span = self._lines(json.loads(text)), [time]
        elif kind == "unread":
            self._begun = {}
            self._spend_lines(ledger, self._lines(json.loads(text)))
        elif kind == "stray":
            _add_stray(ledger, json.loads(text))
        elif kind == "saturated":
            _saturate(ledger, json.loads(text))
        elif kind == "inverted":
            _invert(ledger, json.loads(text)["signals"])
        elif kind == "withdrawn":
            if step < len(ledger.steps):
                ledger.reopen(step)
            self._withdraw(ledger, step, json.loads(text))

    def _withdraw(self, ledger: Ledger, step: int, detail: Data) -> None:
        if ledger.pending is None or step != len(ledger.steps):
            return
        for energy, first, count in detail["stretches"]:
            ledger.withdraw(energy, np.arange(first, first + count))
        for energy, first, count in detail.get("again", ()):
            if again := ledger.pending.blocks[energy].again:
                again.values[:, (first <= again.pixels) & (again.pixels < first + count)] = np.nan

    def _inherit(self, data: Data) -> None:
        if (stored := self._state.add(data)) is None:
            return
        ledger, kind = self.ledger, data["cur_kind"]
        if kind == "prior":
            ledger.prior = Prior(**stored)
        elif kind == "dose":
            ledger.tally = Tally(**stored)
        elif kind == "excluded":
            ledger.excluded = stored["excluded"]
        elif kind == "step" and ledger.pending is not None:
            blocks = {block.energy: block for block in blocks_from(stored, len(ledger.steps))}
            ledger.pending = Step(ledger.pending.request, blocks)

    def _spend(self, ledger: Ledger, energy: int, first: int, count: int, seconds: float) -> None:
        dwell = ledger.settings.dwell
        ledger.spend(energy, np.arange(first, first + count), seconds / dwell.full if dwell else 1.0)

    def _lines(self, area: Data) -> dict[int, Data]:
        width = self.ledger.settings.shape[1]
        return {area["first"] + row * width: area for row in range(area.get("rows", 1))}

    def _spend_lines(self, ledger: Ledger, lines: Mapping[int, Data]) -> None:
        for first, area in lines.items():
            self._spend(ledger, area["energy"], first, area["count"], area["dwell"])

    def _expose_again(self, ledger: Ledger, stream: str, data: Data, time: float) -> None:
        """A RunEngine that rewinds emits an event a second time."""
        if _belongs(ledger, stream, data):
            self._expose(ledger, {**data, "cur_retake": 1}, time, 0)

    def _expose(self, ledger: Ledger, data: Data, time: float, planned: int) -> None:
        energy, count = int(data["cur_energy_index"]), int(data.get("cur_count", 1))
        if area := self._begun.pop(first := first_pixel(data, self._header), None):
            # An area's lines all come at its end, so they share its time evenly.
            self._span = [*self._span, time][:2]
            time = float(np.interp(area["rows"] - len(self._begun), [0, area["rows"]], self._span))
        self._spend(ledger, energy, first, count, data["cur_dwell"])
        if data["cur_role"] == TRIAL:
            return
        ledger.count(energy, planned, count if data["cur_retake"] else count - planned)
        if data["cur_role"] != DISCARDED:
            energy, pixels, values = exposed(data, self._header)
            values[ledger.inverted] *= -1
            if (role := _ROLES.get(data["cur_role"])) in (Role.LOCK, Role.LOOK):
                asked = ~ledger.excluded[pixels]
                pixels, values = pixels[asked], values[:, asked]
            shift = float(data["cur_y_shift"]), float(data["cur_x_shift"])
            if (dwell := ledger.settings.dwell) is not None:
                ledger.retime(energy, data["cur_dwell"] / dwell.full)
            ledger.keep(energy, pixels, values, role=role, shift=shift, time=time)


def _add_stray(ledger: Ledger, detail: Data) -> None:
    pixels, doses = unpack_values(detail["packed"]).reshape(2, -1)
    ledger.tally.stray[pixels.astype(np.intp)] += doses
    if ledger.pending is not None and "usual" in detail:
        ledger.usual_stray = ledger.usual_stray | {ledger.pending.request.kind: detail["usual"]}


def _saturate(ledger: Ledger, detail: Data) -> None:
    steps = ledger.all_steps()
    for step, energy, pixel in detail["entries"]:
        block = steps[step].blocks.get(energy) if step < len(steps) else None
        for part in block.passes if block else ():
            part.values[detail["signal"], (part.pixels == pixel) & part.read] = np.inf


def _invert(ledger: Ledger, signals: list[int]) -> None:
    ledger.inverted = signals
    for block in ledger.blocks():
        for part in filter(None, (block, block.again, block.lock)):
            part.values[signals] *= np.where(np.isinf(part.values[signals]), 1, -1)


def _belongs(ledger: Ledger, stream: str, data: Data) -> bool:
    """Whether an event is an exposure of the open step."""
    if stream in (LOG, STATE) or ledger.pending is None or data["cur_step"] != len(ledger.steps):
        return False
    return data["cur_energy_index"] in ledger.pending.blocks
