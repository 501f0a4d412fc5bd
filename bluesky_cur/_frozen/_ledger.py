"""The steps of a run, as they are opened, filled, closed and taken back."""

from collections.abc import Iterator
from dataclasses import replace
from math import isclose
from typing import Any

import numpy as np

from ..core._arrays import Floats, Ints
from ._layout import Layout, unpacked
from ._stored import Json, Prior, Step, Visit

#: A second look counts if it differs from the first reading by more than this share.
_WILD = 0.25
_GOLDEN = (5**0.5 - 1) / 2


def passes(visit: Visit, *, finished: bool) -> Iterator[Ints]:
    """Yield the pixels of each pass over a visit. Unless it is finished, only those with a value count."""
    for part in filter(None, (visit, visit.again)):
        yield part.pixels if finished else part.pixels[part.read]
    yield np.array(visit.looks, int)
    if visit.lock:
        yield visit.lock.pixels


class Ledger:
    def __init__(self, layout: Layout, retakes: int) -> None:
        self.layout, self.retakes = layout, retakes
        self.steps: list[Step] = []
        #: How many steps are closed, which is also the number of the open one.
        self.closed = 0
        self.breaks: list[int] = []
        self.excluded = np.zeros(layout.size, bool)
        self.prior: Prior | None = None
        #: With a free dwell, what every exposure gave, in full dwells, and the peak after each step.
        self.dose, self.stray = np.zeros((2, layout.size))
        self.peaks: list[float] = []

    @property
    def pending(self) -> dict[int, Visit]:
        """The visits of the open step, if there is one."""
        return self.steps[-1].visits if self.closed < len(self.steps) else {}

    def visits(self) -> list[Visit]:
        return [visit for step in self.steps for visit in step.visits.values()]

    def open(self, request: Json) -> None:
        """A share `again` of the units, or of an image's lines, is counted off evenly to be read twice."""
        self.steps.append(Step(request, {}))
        width = self.layout.shape[1] if request["kind"] == "image" else self.layout.unit_width
        again, count = request.get("again", 0), (0.5 + _GOLDEN * request["energies"][:1].sum()) % 1
        for row, (energy, pixels) in enumerate(self.layout.places(request, self.excluded)):
            dwell = float(request["dwells"][row]) if request["dwells"].size else 1.0
            unit = np.cumsum(np.diff(pixels // width, prepend=-1) > 0)
            twice = pixels[(count + again * unit) % 1 < again]
            count += again * unit.max(initial=0)
            self.pending[energy] = self._blank(energy, pixels, dwell)
            if twice.size:
                self.change(energy, again=self._blank(energy, twice, dwell))

    def change(self, energy: int, **fields: Any) -> None:
        self.pending[energy] = replace(self.pending[energy], **fields)

    def retime(self, energy: int, dwell: float) -> None:
        """Take the dwell that the devices made of the one that was asked for."""
        visit = self.pending[energy]
        if not isclose(visit.dwell, dwell):
            again, lock = (part and replace(part, dwell=dwell) for part in (visit.again, visit.lock))
            self.change(energy, dwell=dwell, again=again, lock=lock)

    def keep(
        self, energy: int, pixels: Ints, values: Floats, times: Any, shift: Any = (0.0, 0.0), role: str = ""
    ) -> None:
        """A good reading replaces an earlier one. Pixels that the request does not have are left out."""
        visit, shift = self.pending[energy], tuple(shift)
        if role == "lock":
            old = visit.lock or self._blank(energy, pixels, visit.dwell)
            lock = replace(self._blank(energy, np.union1d(old.pixels, pixels), visit.dwell), shift=shift)
            _write(lock, old.pixels, old.values, old.times)
            _write(lock, pixels, values, times)
            self.change(energy, lock=lock)
        elif role != "again":
            looks = pixels.tolist() if role == "look" else ()
            _write(visit, pixels, values, times, if_wild=role == "look")
            self.change(energy, shift=shift, looks=(*visit.looks, *looks))
        elif visit.again:
            _write(visit.again, pixels, values, times)
            self.change(energy, again=replace(visit.again, shift=shift))

    def inherit(self, entry: Json) -> None:
        """Take a piece of a parent's step: its visits end to end, then their second readings likewise."""
        for energy, visit in zip(list(self.pending), entry.get("visits", ()), strict=False):
            self.change(energy, shift=visit["shift"], exposures=visit["exposures"], looks=visit["looks"])
            self.retime(energy, visit.get("dwell", self.pending[energy].dwell))
            if lock := visit["lock"]:
                table = unpacked(lock["packed"]).reshape(-1, len(lock["pixels"]))
                self.keep(energy, np.array(lock["pixels"]), table[:-1], table[-1], lock["shift"], "lock")
        values = self.layout.joined(entry["packed"], entry.get("others"))
        times = unpacked(entry["times"]) if "times" in entry else values[0] * np.nan
        start = -entry["start"]
        for role in "", "again":
            for energy, pixels in self.layout.places(self.steps[-1].request):
                columns = start + np.arange(pixels.size)
                here = (columns >= 0) & (columns < times.size)
                columns, shift = columns[here], self.pending[energy].shift
                self.keep(energy, pixels[here], values[:, columns], times[columns], shift, role)
                start += pixels.size

    def close(self) -> None:
        """A pixel that an image or a sweep leaves without a value is excluded from here on."""
        step = self.steps[self.closed] = replace(self.steps[self.closed], closed=True)
        self.closed += 1
        if step.request["kind"] != "repeat":
            for visit in step.visits.values():
                self.excluded[visit.pixels[~visit.read]] = True
        if len(self.peaks) < self.closed:  # An inherited step brings its own.
            self.peaks.append(float(self.dose.max()))

    def reopen(self, index: int) -> None:
        """Go back into a closed step. Later ones rested on it, so their exposures become retakes."""
        self.retakes += sum(visit.exposures for visit in self.visits() if visit.step > index)
        self.steps[index:] = [replace(self.steps[index], closed=False)]
        self.breaks = [min(opened, index + 1) for opened in self.breaks]
        del self.peaks[index:]
        self.closed, self.excluded[:] = 0, False
        for _ in range(index):
            self.close()

    def withdraw(self, detail: Json) -> None:
        """Forget readings of the open step: both in `stretches`, and only the second in `again`."""
        for key in "stretches", "again":
            for energy, first, count in detail.get(key, ()):
                visit = self.pending[energy]
                for part in filter(None, (visit if key == "stretches" else None, visit.again)):
                    part.values[:, (first <= part.pixels) & (part.pixels < first + count)] = np.nan

    def write_off(self) -> None:
        """The open step's exposures that gave nothing are retakes: whoever carries on repeats them."""
        for energy, visit in self.pending.items():
            wasted = max(visit.exposures - sum(map(len, passes(visit, finished=False))), 0)
            self.change(energy, exposures=visit.exposures - wasted)
            self.retakes += wasted

    def _blank(self, energy: int, pixels: Ints, dwell: float) -> Visit:
        table = np.full((len(self.layout.signals) + 1, pixels.size), np.nan)
        return Visit(self.closed, energy, pixels, table[1:], table[0], dwell)


def _write(visit: Visit, pixels: Ints, values: Floats, times: Any, *, if_wild: bool = False) -> None:
    columns = visit.pixels.searchsorted(pixels)
    use = (visit.pixels.searchsorted(pixels, "right") > columns) & (values > -np.inf).all(axis=0)
    if if_wild:
        first = visit.values[:, columns[use]]
        with np.errstate(invalid="ignore"):
            use[use] = (abs(values[:, use] - first) > _WILD * abs(first)).any(axis=0)
    visit.values[:, columns[use]] = values[:, use]
    visit.times[columns[use]] = np.broadcast_to(times, use.shape)[use]
