"""What a run takes from earlier ones."""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any

from bluesky.utils import Msg, MsgGenerator

from .._documents import Header, stored_step
from .._earlier import refuse_differences, same_axis
from .._result import CURResult
from ..core.readings import Ledger
from ._publisher import Publisher

_KINDS = 'a CURResult, a stored run, or {"catalog": path or URL, "uid": uid}'
#: What facilities set to say whose beam time it is, who may read a run, and where it goes.
_OF_THE_VISIT = {
    "cycle", "data_groups", "data_session", "data_session_directory", "instrument_session", "proposal",
    "proposal_id", "scan_file", "start_datetime", "tiled_access_tags", "user", "username",
}  # fmt: skip


def earlier_result(name: str, given: Any) -> CURResult | None:
    """Return the result that the argument `name` stands for."""
    if given is None or isinstance(given, CURResult):
        return given
    from .._catalog import load_result, open_catalog

    if type(given) is dict:
        if set(given) != {"catalog", "uid"}:
            raise ValueError(f"{name} must be {_KINDS}, not {given!r:.80}.")
        try:
            given = open_catalog(given["catalog"])[given["uid"]]
        except KeyError:
            raise ValueError(f"The catalog {given['catalog']} has no run {given['uid']!r}.") from None
    try:
        return load_result(given)
    except (TypeError, FileNotFoundError) as error:
        raise ValueError(f"{name} must be {_KINDS}, not {given!r:.80}. {error}") from error


def check_parent(parent: CURResult, header: Header) -> None:
    """Refuse a parent that was measured at other positions, or whose values were derived otherwise."""
    theirs = parent._circumstances.derivations
    refuse_differences({
        "grid": same_axis(parent.y, header.y) and same_axis(parent.x, header.x),
        "signal": theirs is None or _essentials(theirs) == _essentials(header.derivations),
    })  # fmt: skip


def lineage(parent: CURResult | None) -> tuple[str | None, int, float]:
    """The parent's uid, its retakes, and the time that it took."""
    if parent is None:
        return None, 0, 0.0
    return parent.uid, parent.retakes, float(parent.seconds) if isfinite(parent.seconds) else 0.0


def inherited_metadata(parent: CURResult | None) -> dict[str, Any]:
    earlier = {} if parent is None else parent.metadata
    return {key: value for key, value in earlier.items() if key not in _OF_THE_VISIT}


def hand_down(start: Ledger, parent: CURResult | None, publisher: Publisher) -> MsgGenerator[None]:
    """Emit the prior and the parent's steps as this run's first events, so that it opens on its own."""
    if start.prior is not None:
        yield from publisher.state(0, "prior", vars(start.prior))
    if parent is None:
        return
    if start.inverted:
        yield from publisher.log(0, "inverted", {"signals": start.inverted})
    reports, details = {each.step: each for each in parent._record.reports}, parent._record.details
    peaks = start.peak_doses()
    yield from publisher.state(0, "dose", vars(start.tally))
    for index, step in enumerate(start.all_steps()):
        yield from publisher.log(index, "request", step.request.to_json())
        yield from publisher.state(index, "step", stored_step(step))
        if step is not start.pending:
            yield from publisher.log(index, "closed", {})
        # The loop works out the last step's figures again, under this run's settings.
        if index in reports and index < len(start.steps) - 1:
            rows = [row for row in details if row["step"] == index]
            yield from publisher.report(reports[index], rows, peaks[index])
        yield Msg("checkpoint")
    yield from publisher.state(len(start.steps), "excluded", {"excluded": start.excluded})
    for opened in start.breaks:
        yield from publisher.log(len(start.steps), "break", {"opened": opened})


def _essentials(derivations: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [{**each, "monitor_min": None, "monitor_follows_dwell": None} for each in derivations]
