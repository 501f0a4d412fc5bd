"""The parameters of drift.

A drift is a runout that is smooth in energy, a creep that is smooth in time, a jump at each pause, a lag of
points behind images, and a jitter. Each may be absent.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats, Ints
from ..readings import Block, Ledger, visit_times
from ._alignment import key

#: The sizes that each cause may have, in pixels.
_SIZES = {
    "runout": (0.1, 0.5, 3.0),
    "creep": (0.3, 2.0),
    "jump": (0.3, 3.0),
    "lag": (0.3,),
    "jitter": (0.05, 0.15, 0.4, 1.0),
}


@dataclass(frozen=True, eq=False)
class Causes:
    """What each parameter adds, along either axis. The first block sets the frame, unless a prior does."""

    #: (block, parameter): to its drift, and to the change in that from its first line to its last.
    drifts: Floats
    shears: Floats
    #: (energy, parameter): to the drift that an image would now find.
    ahead: Floats
    #: For each cause, (option, parameter and axis): the prior sizes that it may give.
    sizes: dict[str, Floats]


def causes_of(ledger: Ledger, blocks: list[Block], n_jittered: int) -> Causes:
    """Only the first `n_jittered` blocks have a jitter."""
    times, count = visit_times(ledger), ledger.settings.energies.size
    step, energy = np.transpose([key(block) for block in blocks])
    is_point = np.array([ledger.steps[each].request.kind != "image" for each in step])
    starts, ends = (
        _columns(ledger, energy, time, step, is_point, np.eye(len(blocks), n_jittered))
        for time in np.transpose([times[block] for block in blocks])
    )
    coming, no_jitter = np.full(count, len(ledger.steps)), np.zeros((count, n_jittered))
    now = _columns(ledger, np.arange(count), np.ones(count), coming, np.zeros(count, bool), no_jitter)
    start, end, ahead = (np.hstack([*each.values()]) for each in (starts, ends, now))
    owners, middle = np.repeat([*starts], [each.shape[1] for each in starts.values()]), (start + end) / 2
    has_frame = ledger.prior is not None and ledger.prior.maps is not None
    origin = np.where(has_frame & (owners == "jump"), 0, middle[0])
    sizes = {name: np.outer(each, np.repeat(owners == name, 2)) for name, each in _SIZES.items()}
    return Causes(middle - origin, (end - start) * ~is_point[:, None], ahead - origin, sizes)


def _columns(
    ledger: Ledger, energy: Ints, time: Floats, step: Ints, is_point: Bools, jitter: Floats
) -> dict[str, Floats]:
    energies = ledger.settings.energies
    along = (energies[energy] - energies.min()) / np.ptp(energies)
    pauses = [0, *np.unique([at for at in ledger.breaks if 0 < at < len(ledger.steps)])[-3:]]
    return {
        "runout": np.column_stack([along, 0.1 * np.exp(-((5 * along[:, None] - np.arange(6)) ** 2))]),
        "creep": np.column_stack([time, time * (1 - time)]),
        "jump": step[:, None] >= pauses,
        "lag": is_point[:, None],
        "jitter": jitter,
    }
