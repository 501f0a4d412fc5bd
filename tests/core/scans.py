"""Drive the policy directly, on samples that may change while they are measured."""

import numpy as np

from bluesky_cur.core._ledger import Ledger
from bluesky_cur.core._policy import Policy
from bluesky_cur.core._request import Stop
from bluesky_cur.core._settings import Settings


def true_error(result, cube):
    inside = np.isfinite(result.cube[0])
    truth = cube[:, inside]
    scale = truth - truth.mean(axis=0) if result.metric == "contrast" else truth
    return np.linalg.norm(result.cube[:, inside] - truth) / np.linalg.norm(scale)


def drive(read, energies, shape, **options):
    """Scan with `read(energy, pixels)`; return the ledger and the policy's last word."""
    ledger = Ledger(Settings.checked(energies, shape, **options))
    policy = Policy(ledger)
    while not isinstance(answer := policy.ask(), Stop):
        ledger.open(answer)
        for energy in answer.energies.tolist():
            pixels = ledger.missing(energy)
            ledger.record(energy, pixels, read(energy, pixels))
        ledger.close()
    return ledger, answer


def scan(sample, **options):
    flat = sample.cube.reshape(len(sample.cube), -1)
    return drive(
        lambda energy, pixels: flat[energy, pixels], sample.energies, sample.cube.shape[1:], **options
    )
