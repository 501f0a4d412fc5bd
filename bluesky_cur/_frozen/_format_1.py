"""The events of format 1, which have no common order and no stored outcome."""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ._fit import COARSE, figures_from, finished_fit, stacks
from ._layout import EXPOSURES, request_from, unpacked
from ._ledger import Ledger
from ._stored import Event, Fit, Json


def read_format_1(ledger: Ledger, events: Iterable[Event], last: Json) -> tuple[Fit | None, bool]:
    """Fill the ledger. Return the stored fit if it is whole, and whether documents are missing.

    `last` holds the latest step's figures.
    """
    log: dict[int, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    exposures, highest = defaultdict(list), defaultdict[str, int](int)
    model = {}
    for stream, number, data, time in events:
        rewound, highest[stream] = number <= highest[stream], max(number, highest[stream])
        if stream == "cur_model":
            model[data["cur_energy_index"]] = data
        elif stream == "cur_log" and data["cur_kind"] != "end" and not rewound:
            log[data["cur_step"]][data["cur_kind"]].append(data["cur_detail"])
        elif stream in EXPOSURES and "cur_step" in data and data.get("cur_inline", True):
            exposures[data["cur_step"]].append((data, time, rewound))

    while not ledger.pending and log[ledger.closed]["request"]:
        _fill(ledger, log[ledger.closed], exposures.pop(ledger.closed, []))

    steps, reported = ledger.closed, last.get("step", -1)
    gap = bool(exposures or log[steps]["closed"]) or max(log) > steps or reported >= steps
    offset = model.get(-1, {})
    if gap or (offset.get("cur_rows"), offset.get("cur_step")) != (len(model), steps - 1):
        return None, gap
    return _fit(ledger, model, last if reported == steps - 1 else {}), gap


def _fill(ledger: Ledger, log: dict[str, list[str]], exposures: list[Any]) -> None:
    """Make one step, and close it if all its readings are in. Its crossings come from earlier steps."""
    ledger.open(request_from(log["request"][0]))
    for visit in ledger.visits():
        kinds = ledger.steps[visit.step].request["kind"], ledger.steps[-1].request["kind"]
        if visit.step < ledger.closed and visit.energy in ledger.pending and "repeat" not in kinds:
            ledger.keep(visit.energy, visit.pixels, visit.values, visit.times)
    supplied = {energy: set(visit.pixels[visit.read]) for energy, visit in ledger.pending.items()}

    for text in log["inherited"]:
        ledger.inherit(json.loads(text))
    readings = len(log["inherited"])
    for data, time, rewound in exposures:
        energy, pixels = data["cur_energy_index"], ledger.layout.pixels(data)
        readings += not rewound
        if rewound or data["cur_retake"]:
            ledger.retakes += pixels.size
        if data["cur_role"] != "discarded":
            values = ledger.layout.values(data)
            use = np.isfinite(values[0]) & [pixel not in supplied[energy] for pixel in pixels]
            ledger.keep(energy, pixels[use], values[:, use], time)

    closing = json.loads(log["closed"][0]) if log["closed"] else {}
    whole = closing and readings >= closing["readings"]
    for row, (energy, visit) in enumerate(ledger.pending.items()):
        own = int(visit.read.sum()) - len(supplied[energy])
        ledger.change(energy, exposures=closing["exposures"][row] if whole else own)
    if whole:
        ledger.close()


def _fit(ledger: Ledger, model: dict[int, Json], last: Json) -> Fit:
    """Put the model's rows and the last step's figures as a later format stores them."""
    rows = {energy: unpacked(row["cur_packed"]) for energy, row in model.items()}
    offset, images = rows[-1], stacks(ledger.steps[: ledger.closed], 1)
    table = np.array([offset, *(rows.get(energy, np.zeros_like(offset)) for energy in images)])
    figures = figures_from([last.get(name) for name in ("estimate", "lower", "upper", "noise_floor")])
    brightness = np.zeros(ledger.layout.size)
    for (visit,) in images.values():
        brightness[visit.pixels] += abs(np.nan_to_num(visit.values[0]))
    residual = np.array(last.get("estimate_abs"), float)
    uncertainty = _uncertainty(ledger, brightness, residual, len(images) < offset.size)
    errors = figures, {1: figures}, uncertainty, np.full_like(offset, np.nan)
    return finished_fit(ledger, {"steps": ledger.closed}, [({1: table}, {}, errors)])


def _uncertainty(ledger: Ledger, brightness: Floats, residual: Floats, predicts: bool) -> Floats:
    """Share the residual among the predicted spectra by their brightness, rounded up in steps of COARSE."""
    layout = ledger.layout
    shares = brightness + (brightness.max() / 100 or 1.0)
    known = (layout.labels > 0) & ~ledger.excluded
    predicted = known & predicts
    for step in ledger.steps[: ledger.closed]:
        if step.request["kind"] == "sweep":
            predicted[next(layout.places(step.request))[1]] = False
    spread = residual * np.sqrt(shares / (shares[predicted].sum() or 1.0) / layout.weights.size)
    largest = spread.max(where=predicted, initial=0)
    with np.errstate(all="ignore"):
        spread = np.fmax(largest / COARSE ** np.floor(np.log(largest / spread) / np.log(COARSE)), spread)
    return np.where(predicted, spread, np.where(known, 0, np.nan))
