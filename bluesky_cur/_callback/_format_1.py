"""Reading the runs of release 0.1. They are stored for good, so what this gives must not change."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import nan
from typing import Any

import numpy as np

from .._documents import DISCARDED, LOG, MODEL, OFFSET, Header, inherit, unpack_values
from ..core._arrays import Floats
from ..core._outcome import Coarse, Figures, Outcome, SignalOutcome
from ..core._report import Reason, Report
from ..core.instrument import Alignment, current_images
from ..core.readings import Block, Ledger, Request
from ..core.model import Model
from ._exposures import exposed

Data = Mapping[str, Any]


class Format1Reader:
    """A step closes once all its readings are in. Whatever comes early waits for its step.

    That release read no entry twice, outside its checks, so a step takes its crossings from earlier ones.
    """

    def __init__(self, header: Header) -> None:
        self._header, self.ledger = header, Ledger(header.settings)
        self.ledger.retakes = header.parent_retakes
        self._log: dict[int, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        self._early: dict[int, list[tuple[Data, float, bool]]] = defaultdict(list)
        self._model: dict[int, Data] = {}
        #: How many events have been taken.
        self.applied = self._readings = 0
        #: The entries of the open step that earlier steps supplied, by energy.
        self._supplied: dict[int, Block] = {}

    def take(self, stream: str, data: Data, time: float, *, rewound: bool) -> None:
        if stream == MODEL:
            self._model[int(data["cur_energy_index"])] = data
        elif stream == LOG:
            if data["cur_kind"] != "end" and not rewound:
                self._log[int(data["cur_step"])][data["cur_kind"]].append(data["cur_detail"])
        elif data.get("cur_inline", True):
            self._early[int(data["cur_step"])].append((data, time, rewound))
        self.applied += 1
        self._advance()

    def state(
        self, reports: Sequence[Report], end: Data, *, finished: bool
    ) -> tuple[Ledger, Outcome | None, bool]:
        """Return a ledger of its own, the stored fit if it is whole, and whether documents are missing."""
        ledger, steps = self.ledger.copy(), len(self.ledger.steps)
        for energy, block in ledger.pending.blocks.items() if ledger.pending else ():
            block.exposures = int(np.count_nonzero(block.read & ~self._supplied[energy].read))
        later = any(step > steps or log["closed"] for step, log in self._log.items())
        gap = bool(self._early) or later or any(report.step >= steps for report in reports)
        row = self._model.get(OFFSET, {})
        if gap or not steps or (row.get("cur_rows"), row.get("cur_step")) != (len(self._model), steps - 1):
            return ledger, None, gap
        last = next((report for report in reports if report.step == steps - 1), None)
        return ledger, self._outcome(ledger, last, withheld=end.get("reason") == Reason.INCONSISTENT), gap

    def _advance(self) -> None:
        ledger = self.ledger
        while (log := self._log.get(index := len(ledger.steps))) and log["request"]:
            if ledger.pending is None:
                self._open(_request(log["request"][0]))
            while log["inherited"]:
                inherit(ledger, json.loads(log["inherited"].pop(0)))
                self._readings += 1
            for event in self._early.pop(index, ()):
                self._expose(*event)
            if not log["closed"] or self._readings < (closing := json.loads(log["closed"][0]))["readings"]:
                return
            assert ledger.pending is not None
            for block, exposures in zip(ledger.pending.blocks.values(), closing["exposures"], strict=True):
                block.exposures = exposures
            ledger.close()
            del self._log[index]

    def _open(self, request: Request) -> None:
        ledger, self._readings = self.ledger, 0
        ledger.open(request)
        assert ledger.pending is not None
        for step in ledger.steps if request.kind != "repeat" else ():
            for energy in step.blocks.keys() & ledger.pending.blocks if step.request.kind != "repeat" else ():
                block = step.blocks[energy]
                ledger.keep(energy, block.pixels, block.values, time=block.times)
        self._supplied = {energy: block.copy() for energy, block in ledger.pending.blocks.items()}

    def _expose(self, data: Data, time: float, rewound: bool) -> None:
        self._readings += not rewound
        self.ledger.retakes += int(data.get("cur_count", 1)) * bool(rewound or data["cur_retake"])
        if data["cur_role"] != DISCARDED:
            energy, pixels, values = exposed(data, self._header)
            supplied = self._supplied[energy]
            columns, use = supplied.locate(pixels)
            use[use] = np.isnan(supplied.values[0, columns[use]]) & np.isfinite(values[0, use])
            self.ledger.keep(energy, pixels[use], values[:, use], time=time)

    def _outcome(self, ledger: Ledger, last: Report | None, *, withheld: bool) -> Outcome:
        rows = {index: unpack_values(row["cur_packed"]) for index, row in self._model.items()}
        offset, images = rows[OFFSET], current_images(ledger)
        coefficients = np.array([rows.get(block.energy, np.zeros(offset.size)) for block in images])
        figures = Figures(last.estimate, last.lower, last.upper, last.noise_floor) if last else Figures()
        if withheld:
            figures = replace(figures, lower=nan, upper=nan)
        uncertainty = Coarse.of(_uncertainty(ledger, images, last.estimate_abs if last else nan))
        model = Model(coefficients.reshape(-1, offset.size), offset)
        signal = SignalOutcome({1: model}, figures, {1: figures}, uncertainty, np.full(offset.size, nan))
        return Outcome(len(ledger.steps), Alignment(), (signal,))


def _request(text: str) -> Request:
    request = Request.from_json(text)
    order = np.argsort(request.probes)
    return replace(request, probes=request.probes[order], probabilities=request.probabilities[order])


def _uncertainty(ledger: Ledger, images: Sequence[Block], residual: float) -> Floats:
    """Share the estimated residual among the predicted spectra, by their brightness."""
    settings = ledger.settings
    known, shares = settings.region & ~ledger.excluded, np.zeros(settings.n_pixels)
    for block in images:
        shares[block.pixels] += np.abs(np.nan_to_num(block.values[0]))
    shares += shares.max() / 100 or 1.0
    predicted = known & (len(images) < settings.energies.size)
    for step in ledger.steps:
        if step.request.kind == "sweep":
            predicted[settings.pixels_of(step.request.whole)] = False
    spread = residual * np.sqrt(shares / (shares[predicted].sum() or 1.0) / settings.energies.size)
    return np.where(predicted, spread, np.where(known, 0, nan))
