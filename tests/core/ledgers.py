"""Ledgers filled by hand, so that a test of the model does not depend on the planner."""

import numpy as np

from bluesky_cur.core._settings import Settings
from bluesky_cur.core.readings import Ledger, Request, Role


def sweep(energies, probes, probability, **more):
    probes = np.asarray(probes)
    chances = np.full(probes.size, probability, float)
    return Request("sweep", np.asarray(energies), probes=probes, probabilities=chances, **more)


def read(ledger, request, cube, noise=0.0, rng=None):
    """Take one step on a cube, (energy, y, x). `noise` is a reading's deviation at the full dwell."""
    ledger.open(request)
    for energy, block in ledger.pending.blocks.items():
        for part, role in zip(block.passes, (None, Role.AGAIN), strict=False):
            values = cube[energy].ravel()[part.pixels]
            if noise:
                values = rng.normal(values, noise / np.sqrt(block.dwell))
            ledger.record(energy, part.pixels, values, role=role)
    ledger.close()


def measured(cube, *requests, noise=0.0, rng=None, **options):
    energies = 7000.0 + np.arange(len(cube))
    ledger = Ledger(Settings.checked(energies, cube.shape[1:], max_fraction=1, drift="ignore", **options))
    for request in requests:
        read(ledger, request, cube, noise, rng)
    return ledger
