"""The events of format 2, and of format 3, which only adds to it."""

import json
from collections import defaultdict
from collections.abc import Iterable

from ._layout import EXPOSURES, request_from, unpacked
from ._ledger import Ledger
from ._stored import Event, Json


class Replay:
    """Applies events by their `cur_order`, so a lost document is never taken for a bad pixel."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.layout = ledger, ledger.layout
        #: The last outcome that still stands.
        self.outcome: Json | None = None
        self._parts: list[str] = []

    def apply(self, events: Iterable[Event], finished: bool) -> bool:
        """Return whether some events wait for one that never came."""
        waiting, applied = defaultdict(list), 0
        for stream, _, data, time in events:
            if "cur_order" not in data or not data.get("cur_inline", True):
                continue
            if data["cur_order"] < applied:
                self._expose_again(stream, data, time)
                continue
            waiting[data["cur_order"]].append((stream, data, time))
            while applied in waiting:
                (stream, data, time), *rewound = waiting.pop(applied)
                if stream == "cur_log":
                    self._log(int(data["cur_step"]), data["cur_kind"], data["cur_detail"])
                elif stream == "cur_state":
                    self._store(data)
                else:
                    self._expose(data, time)
                for event in rewound:
                    self._expose_again(*event)
                applied += 1
        if finished:
            # Beyond a gap, only what belongs to the open step is kept.
            for order in sorted(waiting):
                stream, data, time = waiting[order][-1]
                if data.get("cur_kind") == "withdrawn" and self._is_open(data):
                    self.ledger.withdraw(json.loads(data["cur_detail"]))
                elif self._belongs(stream, data):
                    self._expose(data, time)
            self.ledger.write_off()
        return bool(waiting)

    def _log(self, step: int, kind: str, text: str) -> None:
        ledger, full, detail = self.ledger, self.layout.full, json.loads(text)
        if kind == "request":
            ledger.open(request_from(text))
        elif kind == "inherited":
            ledger.inherit(detail)
        elif kind == "closed":
            ledger.close()
        elif kind == "break":
            ledger.breaks.append(detail["opened"])
        elif kind == "unread" and full:
            ledger.dose[detail["first"] :][: detail["count"]] += detail["dwell"] / full
        elif kind == "stray" and full:
            pixels, seconds = unpacked(detail["packed"]).reshape(2, -1)
            ledger.stray[pixels.astype(int)] += seconds / full
        elif kind == "withdrawn" and step < len(ledger.steps):
            if step < ledger.closed:
                ledger.reopen(step)
                self.outcome = None
            ledger.withdraw(detail)

    def _store(self, data: Json) -> None:
        self._parts[int(data["cur_part"]) :] = [data["cur_text"]]
        if len(self._parts) < data["cur_parts"]:
            return
        ledger, stored, self._parts = self.ledger, json.loads("".join(self._parts)), []
        if data["cur_kind"] == "outcome":
            self.outcome = stored
        elif data["cur_kind"] == "prior":
            ledger.prior = (
                unpacked(stored["maps"]).reshape(-1, self.layout.size),
                unpacked(stored["spectra"]).reshape(-1, stored["components"]),
                unpacked(stored["burnt"], "<i8"),
            )
        elif data["cur_kind"] == "dose":
            ledger.dose, ledger.stray = unpacked(stored["dose"]), unpacked(stored["stray"])
            ledger.peaks = stored["peaks"]

    def _expose(self, data: Json, time: float) -> None:
        ledger, full, pixels = self.ledger, self.layout.full, self.layout.pixels(data)
        energy, planned, role = int(data["cur_energy_index"]), int(data["cur_planned"]), data["cur_role"]
        ledger.retakes += pixels.size if data["cur_retake"] else pixels.size - planned
        if planned:
            ledger.change(energy, exposures=ledger.pending[energy].exposures + planned)
        if full:
            ledger.dose[pixels] += data["cur_dwell"] / full
        if role == "discarded":
            return
        if full:
            ledger.retime(energy, data["cur_dwell"] / full)
        values, shift = self.layout.values(data), (data["cur_y_shift"], data["cur_x_shift"])
        asked = ~ledger.excluded[pixels]
        ledger.keep(energy, pixels[asked], values[:, asked], time, shift, role)

    def _expose_again(self, stream: str, data: Json, time: float) -> None:
        """A RunEngine that rewinds emits an event a second time."""
        if self._belongs(stream, data):
            self._expose({**data, "cur_retake": 1, "cur_planned": 0}, time)

    def _is_open(self, data: Json) -> bool:
        return data["cur_step"] == self.ledger.closed < len(self.ledger.steps)

    def _belongs(self, stream: str, data: Json) -> bool:
        """Whether an event is an exposure of the open step."""
        return stream in EXPOSURES and self._is_open(data) and data["cur_energy_index"] in self.ledger.pending
