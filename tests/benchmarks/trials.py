"""Many simulated scans, each compared with the truth."""

import numpy as np
from scipy.stats import binom

#: The method was developed on lower seeds.
FIRST_SEED = 70_000


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def true_error(result, cube):
    """The relative error in the result's metric, over the entries for which it has a value."""
    known = np.isfinite(result.cube)
    signal = cube - cube.mean(axis=0) if result.metric == "contrast" else cube
    return np.linalg.norm((result.cube - cube)[known]) / np.linalg.norm(signal[known])


def judged(result, error, bound, limit):
    """What every table needs of one scan. `limit` is its threshold or tolerance, if it had one."""
    certified = result.stop_reason == "threshold"
    return {
        "dose": result.fraction,
        "error": error,
        "bound": bound,
        "certified": certified,
        "false_stop": certified and not error <= limit,
        "above_bound": error > bound + 1e-12,
    }


def too_often(count, trials, risk=0.05):
    """Whether a one-sided binomial test at the 5% level rejects a rate of `risk`."""
    return bool(binom.sf(count - 1, trials, risk) < 0.05)


def honesty(trials):
    """What must hold of any scans at 95% confidence that were given a goal within reach."""
    return {
        "nine in ten are certified": trials.certified.mean() >= 0.9,
        "false stops are within the risk": not too_often(trials.false_stop.sum(), len(trials)),
        "errors above the bound are within the risk": not too_often(trials.above_bound.sum(), len(trials)),
    }
