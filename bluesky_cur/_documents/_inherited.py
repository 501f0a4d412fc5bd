"""A parent's step, as the run that carries it on stores it.

Its pixels are listed, since they need not be those that its request would give under the new settings.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..core.readings import Block, Step


def stored_step(step: Step) -> dict[str, Any]:
    """The visits, and one table of their readings: each visit's own, its second ones, and its lock's."""
    blocks = [each for block in step.blocks.values() for each in (block, block.again, block.lock) if each]
    times = [np.full(each.pixels.size, np.nan) if each.times is None else each.times for each in blocks]
    return {
        "visits": [_described(block) for block in step.blocks.values()],
        "pixels": np.concatenate([each.pixels for each in blocks]),
        "values": np.hstack([each.values for each in blocks]),
        "times": np.concatenate(times),
    }


def blocks_from(stored: Mapping[str, Any], step: int) -> Iterator[Block]:
    """Undo `stored_step`."""
    end = 0

    def block(visit: Mapping[str, Any]) -> Block:
        nonlocal end
        rows = slice(end, end := end + visit["size"])
        times = stored["times"][rows]
        return Block(
            step,
            visit["energy"],
            stored["pixels"][rows],
            stored["values"][:, rows],
            shift=(visit["shift"][0], visit["shift"][1]),
            exposures=visit["exposures"],
            looks=visit["looks"],
            times=None if np.isnan(times).all() else times,
            dwell=visit["dwell"],
            again=visit["again"] and block(visit["again"]),
            lock=visit["lock"] and block(visit["lock"]),
        )

    return map(block, stored["visits"])


def _described(block: Block) -> dict[str, Any]:
    return {
        "energy": block.energy,
        "size": block.pixels.size,
        "shift": list(block.shift),
        "exposures": block.exposures,
        "looks": block.looks,
        "dwell": block.dwell,
        "again": block.again and _described(block.again),
        "lock": block.lock and _described(block.lock),
    }
