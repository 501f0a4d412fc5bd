"""Carrying on from an earlier run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._documents import Header, pack_values
from .._result import CURResult
from ..core._ledger import Step

# Values in one event: well under the size that document stores allow.
_CHUNK = 2**17
_KINDS = 'a CURResult, a stored run, or {"catalog": path or URL, "uid": uid}'


def load_parent(given: Any) -> CURResult | None:
    if given is None or isinstance(given, CURResult):
        return given
    from .._catalog import load_result, open_catalog

    if type(given) is dict:
        if set(given) != {"catalog", "uid"}:
            raise ValueError(f"resume_from must be {_KINDS}, not {given!r:.80}.")
        try:
            given = open_catalog(given["catalog"])[given["uid"]]
        except KeyError:
            raise ValueError(f"The catalog {given['catalog']} has no run {given['uid']!r}.") from None
    try:
        return load_result(given)
    except (TypeError, FileNotFoundError) as error:
        raise ValueError(f"resume_from must be {_KINDS}, not {given!r:.80}. {error}") from error


def check_parent(parent: CURResult, header: Header) -> None:
    """Refuse a parent whose values do not belong to this scan."""
    ledger, ours = parent._ledger, header.settings
    theirs = ledger.settings
    same = {
        "energies": _close(theirs.energies, ours.energies),
        "grid": _close(parent.y, header.y) and _close(parent.x, header.x),
        "mask": np.array_equal(theirs.region, ours.region),
        "unit": theirs.unit == ours.unit,
        "strategy": theirs.strategy == ours.strategy,
        "signal": _derivation(getattr(parent, "_header", header)) == _derivation(header),
    }
    if different := [name for name, agrees in same.items() if not agrees]:
        raise ValueError(
            f"resume_from differs from this scan in its {' and '.join(different)}, so its values cannot be "
            "used. Give the arguments of that scan, or start afresh without resume_from."
        )
    needed = ledger.planned
    if ledger.pending is not None:
        closed = ledger.copy(ours)
        closed.pending = None
        needed += int(closed.prepare(ledger.pending.request).exposures.sum())
    if needed > ours.budget:
        raise ValueError(
            f"resume_from has already planned {needed / ours.full_scan:.2%} of a full scan, which is more "
            f"than max_fraction={ours.max_fraction:g}. Raise max_fraction."
        )


def inherited(step: Step) -> Iterator[Mapping[str, Any]]:
    """Yield a step's values in pieces, as the log holds them."""
    values = step.values.ravel()
    for start in range(0, values.size, _CHUNK):
        yield {"start": start, "packed": pack_values(values[start : start + _CHUNK])}


def _derivation(header: Header) -> Mapping[str, Any]:
    return {**header.quantity.to_json(), "monitor_min": None}


def _close(theirs: Any, ours: Any) -> bool:
    """Equal, but for rounding far below the spacing."""
    tolerance = 1e-4 * np.diff(np.sort(ours)).min()
    return bool(theirs.shape == ours.shape and np.abs(theirs - ours).max() <= tolerance)
