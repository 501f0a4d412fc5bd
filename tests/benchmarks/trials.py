"""Many simulated scans, each compared with the truth."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from bluesky_cur import simulate

#: The policy was developed on lower seeds.
FIRST_SEED = 10_000
#: The budgets, as fractions of a full scan, among which CURISS is given the best with hindsight.
BUDGETS = (0.05, 0.08, 0.12, 0.18, 0.25, 0.35, 0.5)


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def true_error(result, cube):
    signal = cube - cube.mean(axis=0) if result.metric == "contrast" else cube
    return np.linalg.norm(result.cube - cube) / np.linalg.norm(signal)


def scans(sample_for, count, prices=(), *, steer=None, **options):
    """A row for each seed, of a scan of ``sample_for(seed)``, which is a cube and its energies.

    Each of `prices` gives a column of modelled seconds, under its index. The policy is told only of `steer`.
    """
    rows = []
    for seed in seeds(count):
        cube, energies = sample_for(seed)
        result = simulate(cube, energies, seed=seed, costs=steer and asdict(steer), **options)
        error, last, ledger = true_error(result, cube), result.history[-1], result._ledger
        certified = result.stop_reason == "threshold"
        rows.append(
            {
                "dose": result.fraction,
                "error": error,
                "sweeps": result.sweeps,
                "reason": result.stop_reason,
                "certified": certified,
                "false_stop": certified and not error <= result.threshold,
                "bound": error <= result.upper + 1e-12,
                "gaussian": last["gaussian_lower"] <= error <= last["gaussian_upper"],
                "bootstrap": last["bootstrap_lower"] <= error <= last["bootstrap_upper"],
                **{
                    index: sum(step.seconds(ledger.settings, costs) for step in ledger.steps)
                    for index, costs in enumerate(prices)
                },
            }
        )
    return pd.DataFrame(rows)


def curiss_ladder(sample_for, count, prices, **options):
    """Yield the scans of CURISS as published, in one round, at each of `BUDGETS`."""
    for budget in BUDGETS:
        yield scans(sample_for, count, prices, strategy="curiss", max_fraction=budget, **options)


def first_reliable(ladder, threshold):
    """The scans at the smallest budget that meets the threshold 19 times in 20, or None."""
    return next((rung for rung in ladder if (rung.error <= threshold).mean() >= 0.95), None)


def raster_seconds(shape, costs, images):
    return costs.raster(images * shape[1] * shape[2], images * shape[1], images)


def describe(costs):
    return ", ".join(f"{name.replace('_', ' ')} {seconds:g} s" for name, seconds in asdict(costs).items())


def show(title, rows):
    print(title, pd.DataFrame(rows).fillna("-").to_string(index=False), sep="\n", end="\n\n", flush=True)
