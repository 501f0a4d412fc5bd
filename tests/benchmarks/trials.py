"""Many simulated scans, each compared with the truth."""

import numpy as np
import pandas as pd
from scipy.stats import binom

from bluesky_cur import simulate

#: The method was developed on lower seeds.
FIRST_SEED = 10_000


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
        "minutes": result.seconds / 60,
        "error": error,
        "bound": bound,
        "certified": certified,
        "false_stop": certified and not error <= limit,
        "above_bound": error > bound + 1e-12,
    }


def scans(sample, count, **options):
    """A row for each seed, of a scan of `sample`, which is a cube and its energies."""
    cube, energies = sample
    rows = []
    for seed in seeds(count):
        result = simulate(cube, energies, seed=seed, **options)
        error, last = true_error(result, cube), result.history[-1]
        rows.append(
            judged(result, error, result.upper, result.threshold)
            | {
                name: last[f"{name}_lower"] <= error <= last[f"{name}_upper"]
                for name in ("gaussian", "bootstrap")
            }
            | {"foreseen": foreseen(result, cube)}
        )
    return pd.DataFrame(rows)


def foreseen(result, cube):
    """Of the energies that were not imaged, the share whose `error_by_energy` is right to a factor of 1.5."""
    inferred = ~np.isin(result.energies, result.imaged)
    errors = np.sqrt(np.nansum((result.cube - cube) ** 2, axis=(1, 2)) / np.sum(cube**2, axis=(1, 2)))
    expected, errors = result.error_by_energy[inferred], errors[inferred]
    return np.mean((expected <= 1.5 * errors) & (errors <= 1.5 * expected)) if inferred.any() else 1.0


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
