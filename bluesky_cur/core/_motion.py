"""What the microscope did, for people to read."""

from math import nan
from typing import Any

import numpy as np

from ._arrays import Floats
from ._record import Record
from .readings import visit_durations


def visits(record: Record, signal: int) -> list[dict[str, Any]]:
    """A row for each finished visit to an energy, in the order made."""
    ledger, alignment, rows = record.ledger, record.outcome.alignment, []
    for block in ledger.blocks():
        if block.step < record.outcome.steps:
            at, kind = (block.step, block.energy), ledger.steps[block.step].request.kind
            dy, dx = alignment.drifts.get(at, (nan, nan))[:2]
            rows.append(
                {
                    "step": block.step,
                    "kind": kind,
                    "energy": float(ledger.settings.energies[block.energy]),
                    "drift_y": float(dy),
                    "drift_x": float(dx),
                    "steered_y": block.shift[0],
                    "steered_x": block.shift[1],
                    "gain": record.outcome.signals[signal].image_gain if kind == "image" else 1.0,
                    "second_looks": len(block.looks),
                }
            )
    return rows


def runout(record: Record) -> Floats:
    """The (dy, dx), in pixels, that would have kept the beam on the sample at each energy.

    The drift is split into a parabola in energy, a creep that is even in time, and jitter. A sweep moves
    through energy and time together, so it is the images that tell the first two apart.
    """
    settings, drifts = record.settings, record.outcome.alignment.drifts
    blocks, times = list(record.ledger.blocks()), np.cumsum(visit_durations(record.ledger))
    use = [index for index, block in enumerate(blocks) if (block.step, block.energy) in drifts]
    if not record.outcome.alignment.registered or len(use) < 5:
        return np.zeros((settings.energies.size, 2))
    axis = (settings.energies - settings.energies[blocks[use[0]].energy]) / np.ptp(settings.energies)
    at, time = axis[[blocks[index].energy for index in use]], times[use] / times[-1]
    # A visit knows its shift as well as it has signal.
    weights = np.sqrt([np.sum(np.nan_to_num(blocks[index].values[0, :300], posinf=0) ** 2) for index in use])
    design = np.column_stack([np.ones_like(at), time, at, at**2]) * weights[:, None] / (weights.max() or 1.0)
    shifts = np.array([drifts[blocks[index].step, blocks[index].energy][:2] for index in use])
    fitted = np.linalg.solve(design.T @ design + 1e-4 * np.eye(4), design.T @ (shifts * design[:, :1]))
    return -np.column_stack([axis, axis**2]) @ fitted[2:]
