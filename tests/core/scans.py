"""Scans to look inside, and microscopes to scan."""

import numpy as np
from scipy.stats import binom

from bluesky_cur import simulate
from bluesky_cur.core._analysis import Analysis
from sim_devices import SimSource, phantom
from tests.sim_devices.scoring import registered_error

MARGIN = 6


def analysed(result, steps=None):
    """The analysis after so many steps, or after all."""
    ledger = result._record.ledger.copy()
    ledger.steps = ledger.steps[:steps]
    return Analysis(ledger)


def requests(result, kind=None):
    return [step.request for step in result._record.ledger.steps if kind in (None, step.request.kind)]


def rare(failures, trials, rate=0.05):
    """Whether so many failures are plausible at this rate. With fewer trials, a test must allow none."""
    assert trials * rate >= 1.5
    return binom.sf(failures - 1, trials, rate) >= 0.02


def covers(shares, rate=0.95):
    """Whether the scans' mean share within their intervals is this rate or more, but for chance."""
    return np.mean(shares) + 2 * np.std(shares, ddof=1) / np.sqrt(len(shares)) >= rate


class Microscope:
    """A new phantom in a simulated microscope with shot noise."""

    def __init__(self, seed, shape=(50, 30, 30), sample=None, counts=1e4, **conditions):
        wider = (shape[0], *(size + 2 * MARGIN for size in shape[1:]))
        self.sample, self.seed = phantom(wider, seed=seed, counts=None, **sample or {}), seed
        self.still = self.sample.cube[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        self.source = SimSource(
            self.sample.cube, self.sample.energies, counts=counts, margin=MARGIN, seed=seed, **conditions
        )

    def scan(self, **options):
        return simulate(self.source, self.sample.energies, **{"threshold": 0.03, "seed": self.seed} | options)

    def error(self, result):
        """Against the still, noise-free sample."""
        return registered_error(result.cube, self.sample.cube, MARGIN)[0]
