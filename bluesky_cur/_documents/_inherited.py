"""A parent's step, as the log entries of the run that carries it on."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..core._arrays import Floats, Ints
from ..core._settings import Settings
from ..core.readings import Block, Ledger, Request, Role, Step
from ._streams import pack_values, unpack_values

# Numbers in one event: well under the size that document stores allow.
_CHUNK = 2**15


def inherited_entries(step: Step, settings: Settings) -> Iterator[dict[str, Any]]:
    """Yield a step's readings in pieces. The first also says how each visit was made."""
    tables = []
    for energy, pixels, role in _passes(settings, step.request):
        table = np.full((len(settings.signals) + 1, pixels.size), np.nan)
        if block := step.blocks[energy].again if role is Role.AGAIN else step.blocks[energy]:
            table[:, np.searchsorted(pixels, block.pixels)] = _with_times(block)
        tables.append(table)
    table = np.hstack(tables)
    size = _CHUNK // len(table)
    for start in range(0, table.shape[1], size):
        piece = table[:, start : start + size]
        entry = {
            "start": start,
            "packed": pack_values(piece[0]),
            "others": pack_values(piece[1:-1]),
            "times": pack_values(piece[-1]),
        }
        yield entry if start else entry | {"visits": [_visit(block) for block in step.blocks.values()]}


def inherit(ledger: Ledger, entry: Mapping[str, Any]) -> None:
    """Put one of `inherited_entries` into the ledger's open step."""
    assert ledger.pending is not None
    first = unpack_values(entry["packed"])
    others = unpack_values(entry["others"]) if "others" in entry else first[:0]
    values = np.append(first, others).reshape(-1, first.size)
    times = unpack_values(entry["times"]) if "times" in entry else np.full(first.size, np.nan)
    blocks = ledger.pending.blocks
    for block, visit in zip(blocks.values(), entry.get("visits", ()), strict=False):
        block.shift, block.exposures, block.looks = (*visit["shift"],), visit["exposures"], visit["looks"]
        ledger.retime(block.energy, visit.get("dwell", block.dwell))
        if lock := visit["lock"]:
            table = unpack_values(lock["packed"]).reshape(-1, len(lock["pixels"]))
            shift = (*lock["shift"],)
            ledger.keep(block.energy, lock["pixels"], table[:-1], role=Role.LOCK, shift=shift, time=table[-1])
    end = -entry["start"]
    for energy, pixels, role in _passes(ledger.settings, ledger.pending.request):
        start, end = end, end + pixels.size
        if (low := max(start, 0)) < (high := min(end, first.size)):
            where, shift = pixels[low - start : high - start], blocks[energy].shift
            ledger.keep(energy, where, values[:, low:high], role=role, shift=shift, time=times[low:high])


def _passes(settings: Settings, request: Request) -> Iterator[tuple[int, Ints, Role | None]]:
    """Each visit's pixels, excluded ones among them. If some are read twice, then all of that once more."""
    for role in (None, Role.AGAIN) if request.again else (None,):
        for energy, pixels in Ledger(settings).places(request):
            yield energy, pixels, role


def _with_times(block: Block) -> Floats:
    return np.vstack(
        [block.values, np.full(block.pixels.size, np.nan) if block.times is None else block.times]
    )


def _visit(block: Block) -> dict[str, Any]:
    lock = block.lock and {
        "pixels": block.lock.pixels.tolist(),
        "shift": list(block.lock.shift),
        "packed": pack_values(_with_times(block.lock)),
    }
    visit = {"shift": list(block.shift), "exposures": int(block.exposures), "dwell": float(block.dwell)}
    return visit | {"looks": block.looks, "lock": lock}
