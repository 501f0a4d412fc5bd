"""Scans to a map's tolerance, against the same map from the full scan."""

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid

from bluesky_cur import simulate

from .. import UNITS
from ..trials import honesty, judged, seeds
from .table import Table, failures


def full_scan_map(cube, energies, target):
    """An edge or a share, worked out apart from the package. NaN where there is little of the element."""
    images = {name: (low <= energies) & (energies <= high) for name, (low, high) in _windows(target)}
    level = {
        name: cube[inside].mean(axis=0) - cube[images["pre"]].mean(axis=0) for name, inside in images.items()
    }
    amount = level["post"] if target["kind"] == "edge" else level["part"] + level["rest"]
    amount = np.where(amount >= np.percentile(amount, 99) / 5, amount, np.nan)
    if target["kind"] == "share":
        return level["part"] / amount
    axis, normalised = (
        energies[images["edge"]],
        (cube[images["edge"]] - cube[images["pre"]].mean(axis=0)) / amount,
    )
    return axis[0] + trapezoid(1 - normalised, axis, axis=0)


def _windows(target):
    return [(name, window) for name, window in target.items() if isinstance(window, list)]


def map_error(found, truth):
    return np.sqrt(np.nanmean((found.value - truth) ** 2))


def coverage(found, truth):
    """How often a pixel's interval holds the truth: of all pixels, and of the 5% furthest from the median."""
    oddness = np.abs(truth - np.nanmedian(truth))
    covered = (found.lower <= truth + 1e-9) & (truth - 1e-9 <= found.upper)
    return {
        "covered": covered[np.isfinite(truth + found.value)].mean(),
        "unusual": covered[oddness >= np.nanpercentile(oddness, 95)].mean(),
    }


def covering(trials):
    """The columns about pixels' intervals, and the claims about them."""
    covered, unusual = trials.covered.mean(), trials.unusual.mean()
    return (
        {"Pixels covered": f"{covered:.0%}", "Unusual pixels covered": f"{unusual:.0%}"},
        {"92% of pixels are covered": covered >= 0.92, "80% of unusual pixels are covered": unusual >= 0.8},
    )


def _trial(cube, truth, unit, seed):
    result = simulate(cube.values, cube.energies, targets=cube.target, unit=unit, seed=seed)
    found, tolerance = result.map(), cube.target["tolerance"]
    return judged(result, map_error(found, truth), found.bound, tolerance) | coverage(found, truth)


def chemistry(cubes, count):
    table = Table("chemistry")
    for cube in cubes:
        truth = full_scan_map(cube.values, cube.energies, cube.target)
        for unit in UNITS:
            trials = pd.DataFrame(_trial(cube, truth, unit, seed) for seed in seeds(count))
            row = {
                "Map": f"{cube.name}, {cube.mapped.format(cube.target['tolerance'])}",
                "Unit": unit,
                "Dose": f"{trials.dose.median():.1%}",
                "True error": f"{trials.error.median():#.2g}",
                **failures(trials),
            }
            columns, claims = covering(trials)
            table.add(row | columns, honesty(trials) | claims)
    return table
