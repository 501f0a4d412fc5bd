"""Scans that replay the recorded values of a cube, beside CURISS."""

import warnings

import pandas as pd

from bluesky_cur import simulate

from .. import UNITS
from ..paper.measured import references_beside
from ..trials import honesty, judged, seeds, true_error
from . import samples
from .table import Table, failures

THRESHOLDS = {"DS4": (0.03, 0.02), "ALS": (0.07, 0.06)}
#: The fractions of a full scan among which CURISS is given the best, and its scans at each.
BUDGETS, CURISS_SCANS = (0.04, 0.06, 0.08, 0.1, 0.12, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5), 5


def _scans(cube, count, **options):
    rows = []
    for seed in seeds(count):
        result = simulate(cube.values, cube.energies, drift="ignore", seed=seed, **options)
        rows.append(judged(result, true_error(result, cube.values), result.upper, result.threshold or 1))
    return pd.DataFrame(rows)


def _curiss_doses(name, unit, count):
    """For each threshold, the dose at the smallest budget whose median scan meets it."""
    cube, doses = samples.recorded(name), {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* take the nearest end value")
        references = references_beside(samples.data_file(samples.FILES[name]), cube.energies)
    for budget in BUDGETS:
        trials = _scans(cube, count, strategy="curiss", max_fraction=budget, unit=unit, references=references)
        doses = {
            each: trials.dose.median() for each in THRESHOLDS[name] if trials.error.median() <= each
        } | doses
        if len(doses) == len(THRESHOLDS[name]):
            break
    return doses


def replays(count):
    table = Table("replays")
    for name, thresholds in THRESHOLDS.items():
        curiss = {unit: _curiss_doses(name, unit, min(count, CURISS_SCANS)) for unit in UNITS}
        for threshold in thresholds:
            for unit in UNITS:
                trials = _scans(samples.recorded(name), max(count // 2, 1), threshold=threshold, unit=unit)
                theirs = curiss[unit].get(threshold)
                row = {
                    "Cube, threshold": f"{name}, {threshold:.0%}",
                    "Unit": unit,
                    "Dose": f"{trials.dose.median():.1%}",
                    "True error": f"{trials.error.median():.1%}",
                    **failures(trials),
                    "Dose of CURISS": f"{theirs:.1%}" if theirs else f"over {BUDGETS[-1]:.0%}",
                }
                table.add(row, honesty(trials))
    return table
