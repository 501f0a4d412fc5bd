"""The entry point."""

import json
from collections.abc import Sequence

import numpy as np

from ._fit import stored_fit
from ._format_1 import read_format_1
from ._format_2 import Replay
from ._layout import Layout
from ._ledger import Ledger, passes
from ._stored import Event, Json, StoredRun


def read(start: Json, events: Sequence[Event], finished: bool) -> StoredRun:
    """Read a run of format 1, 2 or 3 from its start document and its events, in the order of arrival.

    Streams may be interleaved in any way, and those that are not the plan's own are ignored. An event that
    is given twice counts as a rewound one. A run is `finished` if no more events will come.
    """
    cur = start["cur"]
    if cur["format"] not in (1, 2, 3):
        raise ValueError(f"Run {start['uid']} is in format {cur['format']!r}, not in one of formats 1 to 3.")
    layout, end = Layout(cur), {}
    for stream, _, data, _ in events:
        if stream == "cur_log" and data["cur_kind"] == "end":
            end = json.loads(data["cur_detail"])
    ledger = Ledger(layout, cur["parent_retakes"])
    if cur["format"] == 1:
        fit, gap = read_format_1(ledger, events, withheld=end.get("reason") == "inconsistent")
    else:
        replay = Replay(ledger)
        gap = replay.apply(events, finished)
        fit = stored_fit(ledger, replay.outcome) if replay.outcome else None
    total = ledger.dose.sum() if layout.full else _plan_dose(ledger)
    return StoredRun(
        ledger.steps,
        ledger.breaks,
        ledger.excluded,
        ledger.retakes,
        ledger.dose,
        ledger.stray,
        float(total / np.count_nonzero(layout.labels) / layout.weights.size),
        [peak / layout.weights.size for peak in ledger.peaks],
        ledger.prior,
        finished and (gap or end.get("steps", ledger.closed) != ledger.closed),
        fit,
    )


def _plan_dose(ledger: Ledger) -> float:
    """At a fixed dwell, the dose is what the method asked for. Put it in the ledger, and return its total."""
    ledger.dose[:], ledger.stray[:], ledger.peaks, total = 0, np.nan, [], 0.0
    for step in ledger.steps:
        for visit in step.visits.values():
            each = ledger.layout.weights[visit.energy] * visit.dwell
            total += each * visit.exposures
            for pixels in passes(visit, finished=step.closed):
                ledger.dose[pixels] += each
        if step.closed:
            ledger.peaks.append(float(ledger.dose.max()))
    return total
