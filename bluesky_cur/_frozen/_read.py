"""The entry point."""

import json
from collections.abc import Sequence

from ._fit import stored_fit
from ._format_1 import read_format_1
from ._format_2 import Replay
from ._layout import Layout
from ._ledger import Ledger, passes
from ._stored import Event, Json, StoredRun


def read(start: Json, events: Sequence[Event], last: Json, finished: bool) -> StoredRun:
    """Read a run of format 1, 2 or 3 from its start document and its events, in the order of arrival.

    Streams may be interleaved in any way, and those that are not the plan's own are ignored. An event that
    is given twice counts as a rewound one. A run is `finished` if no more events will come. `last` joins the
    latest rows of the two error streams, which alone hold the figures of format 1.
    """
    cur = start["cur"]
    layout, end = Layout(cur), {}
    for stream, _, data, _ in events:
        if stream == "cur_log" and data["cur_kind"] == "end":
            end = json.loads(data["cur_detail"])
    ledger = Ledger(layout, cur["parent_retakes"])
    if cur["format"] == 1:
        withheld = {"lower": None, "upper": None} if end.get("reason") == "inconsistent" else {}
        fit, gap = read_format_1(ledger, events, {**last, **withheld})
    else:
        replay = Replay(ledger)
        gap = replay.apply(events, finished)
        fit = stored_fit(ledger, replay.outcome) if replay.outcome else None
    if not layout.full:
        _plan_dose(ledger)
    return StoredRun(
        ledger.steps,
        ledger.breaks,
        ledger.excluded,
        ledger.retakes,
        ledger.dose,
        ledger.stray,
        ledger.peaks,
        ledger.prior,
        finished and (gap or end.get("steps", ledger.closed) != ledger.closed),
        fit,
    )


def _plan_dose(ledger: Ledger) -> None:
    """At a fixed dwell, the dose is what the method asked for."""
    ledger.peaks = []
    for step in ledger.steps:
        for visit in step.visits.values():
            for pixels in passes(visit, finished=step.closed):
                ledger.dose[pixels] += ledger.layout.weights[visit.energy] * visit.dwell
        if step.closed:
            ledger.peaks.append(float(ledger.dose.max()))
