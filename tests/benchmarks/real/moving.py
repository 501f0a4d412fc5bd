"""A microscope that moves. It needs a phantom, since a measured cube has nothing between its pixels."""

import numpy as np
import pandas as pd

from bluesky_cur import simulate
from sim_devices import SimSource, phantom
from tests.sim_devices.scoring import registered_error

from ..trials import honesty, judged, seeds
from .table import Table, failures

SHAPE, MARGIN, COUNTS, THRESHOLD = (80, 40, 40), 8, 1e4, 0.03
MOTION = {"runout": (4, -2), "creep": (0.2, 0.1), "jitter": 0.3}


def sample_for(seed, **options):
    return phantom((SHAPE[0], SHAPE[1] + 2 * MARGIN, SHAPE[2] + 2 * MARGIN), seed=seed, **options)


def scan(sample, motion, seed, **options):
    """The result, and its error against the still sample."""
    source = SimSource(sample.clean, sample.energies, counts=COUNTS, margin=MARGIN, seed=seed, **motion)
    result = simulate(source, sample.energies, seed=seed, **options)
    return result, registered_error(result.cube, sample.clean, MARGIN)[0]


def _trial(motion, drift, seed):
    result, error = scan(sample_for(seed), motion, seed, threshold=THRESHOLD, drift=drift)
    return judged(result, error, result.upper, THRESHOLD) | {
        "field": np.isfinite(result.cube).all(axis=0).mean()
    }


def moving(count):
    table = Table("moving")
    for motion, drift in ({}, "register"), (MOTION, "ignore"), (MOTION, "register"), (MOTION, "follow"):
        trials = pd.DataFrame(_trial(motion, drift, seed) for seed in seeds(max(count // 2, 1)))
        row = {
            "Sample": "moving" if motion else "still",
            "`drift`": f'`"{drift}"`',
            "Dose": f"{trials.dose.median():.1%}",
            "True error": f"{trials.error.median():.1%}",
            **failures(trials),
            "Field kept": f"{trials.field.median():.0%}",
        }
        table.add(row, None if drift == "ignore" else honesty(trials))
    return table
