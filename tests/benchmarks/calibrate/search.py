"""Finds each tuned number again, one at a time, with the others as they stand."""

from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy.stats import binom

from bluesky_cur.core._tuning import TUNING
from tests.benchmarks.calibrate.cases import trial

RISK = 0.05
#: Another value must save this share of the dose to replace the present one. Less is within chance.
WORTH = 0.05
BOTH = ("pixel", "line")
_CUBES = ("film", "uneven grid", "low counts")

#: For each number: the values to try beside the present one, and the cases and units that it bears on.
NUMBERS = {
    "cube_margin": ((1.0, 1.45, 2.2), (*_CUBES, "particles", "narrow peak, skipping"), BOTH),
    "map_margin": ((0.8, 1.15, 1.5), ("edge map", "edge map, grains"), BOTH),
    "selection": ((2.0, 4.0, 6.0), ("edge map", "edge map, grains"), ("pixel",)),
    "novelty": ((1.0, 5.0, 10.0), ("layers", "rare grains", "inclusions", "edge map, layers"), BOTH),
    "registration": ((0.5, 2.0, 4.0), ("moving, followed", "moving, registered"), BOTH),
    "pixels": ((0.4, 0.62, 1.0), _CUBES, ("pixel",)),
    "lines": ((0.25, 0.34, 0.5), _CUBES, ("line",)),
    "scattered": ((0.25, 0.38, 0.55), (*_CUBES, "layers"), ("pixel",)),
    "least_change": ((0.3, 2.0, 20.0), _CUBES, ("pixel",)),
    "stretch": ((1.5, 4.0, 10.0), _CUBES, ("pixel",)),
    "unseen": ((0.002, 0.02, 0.1), (*_CUBES, "inclusions"), ("pixel",)),
}
#: Small fields have a least number of units, so these are tried on a field where the number decides.
_SHAPES = {"pixels": (60, 72, 72), "lines": (60, 72, 72)}


@contextmanager
def tuned(**values):
    before = dict(vars(TUNING))
    vars(TUNING).update(values)
    try:
        yield
    finally:
        vars(TUNING).update(before)


@cache
def _trial(tuning, *arguments):
    with tuned(**dict(tuning)):
        return trial(*arguments)


def trials(cases, units, seeds, shape=(80, 36, 36), **values):
    tuning = tuple((vars(TUNING) | values).items())
    return [_trial(tuning, case, unit, seed, shape) for case in cases for unit in units for seed in seeds]


def outcomes(name, seeds):
    """For each value: the scans above their bound, all the scans, and the geometric mean of their dose."""
    values, cases, units = NUMBERS[name]
    found = {}
    for value in sorted({*values, getattr(TUNING, name)}):
        scans = trials(cases, units, seeds, _SHAPES.get(name, (80, 36, 36)), **{name: value})
        dose = np.exp(np.mean(np.log([each.dose for each in scans])))
        found[value] = sum(each.above_bound for each in scans), len(scans), dose
    return found


def best(found, present):
    """The cheapest value within the risk. To replace one that holds, its scans must show that it is."""
    above, count, dose = found[present]
    if above > RISK * count:
        holding = [value for value, (each, _, _) in found.items() if each <= RISK * count]
        return min(holding, key=lambda value: found[value][2]) if holding else min(found, key=found.get)
    shown = [value for value, (each, _, _) in found.items() if binom.cdf(each, count, RISK) < 0.01]
    cheaper = [value for value in shown if found[value][2] < (1 - WORTH) * dose]
    return min(cheaper, key=lambda value: found[value][2], default=present)
