"""Tries every tuned number lower and higher, all in one experiment.

Each scan is of a new phantom, with each number moved at random. So every scan tells of every number, and a
regression parts their effects.
"""

from contextlib import contextmanager
from itertools import cycle, islice, product

import numpy as np
import pandas as pd

from bluesky_cur.core._tuning import TUNING
from tests.benchmarks.calibrate.cases import CASES, trial

RISK = 0.05
#: To replace the present value, another must save this share of the cost, and three standard errors.
WORTH = 0.05
BOTH = ("pixel", "line")
FAMILIES = ("fixed", "free", "costs")

#: Most numbers are divided and multiplied by 1.5. A zero here switches a rule off.
_OTHERS = {
    "margin": (1.0, 1.7),
    "interval": (0.9, 1.2),
    "novelty": (1.0, 10.0),
    "leverage": (0.0, 1.0),
    "registration": (0.5, 4.0),
    "fewest_images": (3, 5),
    "crowding": (0.0, 3.0),
    "background": (0.03, 0.3),
    "least_change": (0.2, 3.0),
    "sharp": (0.001, 1.0),
    "more_drawn": (0.0, 0.5),
    "narrow": (1.0, 2.0),
    "needed": (0.9, 0.99),
    "unseen": (0.004, 0.1),
    "beside": (0.001, 0.1),
    "aim": (0.6, 0.9),
    "dilution": (0.0, 1.0),
    "picked": (0.0, 0.1),
    "step": (0.0, 0.04),
    "hope": (0.0, 0.08),
    "sweep_first": (0.0, 0.5),
    "teach": (-1, 3),
    "near_floor": (1.1, 1.3),
}


def alternatives(name):
    value = getattr(TUNING, name)
    either = value / 1.5, value * 1.5
    return _OTHERS.get(name) or (tuple(map(round, either)) if isinstance(value, int) else either)


@contextmanager
def tuned(**values):
    before = dict(vars(TUNING))
    assert set(values) <= set(before)
    vars(TUNING).update(values)
    try:
        yield
    finally:
        vars(TUNING).update(before)


def experiment(family, count):
    """A row for each scan: how it fared, and whether each number was lower (-1), as it is, or higher (1)."""
    kinds = [(name, unit) for name, case in CASES.items() if case.family == family for unit in BOTH]
    rows = []
    for seed, (name, unit) in enumerate(islice(cycle(kinds), count)):
        drawn = np.random.default_rng([seed, FAMILIES.index(family)]).integers(-1, 2, len(vars(TUNING)))
        moves = dict(zip(vars(TUNING), drawn.tolist(), strict=True))
        with tuned(**{number: alternatives(number)[move > 0] for number, move in moves.items() if move}):
            found = trial(name, unit, seed)
        # A scan that gives up has not saved anything.
        cost = np.log(found.cost * (1 if found.certified else 2))
        rows.append(moves | {"kind": f"{name} {unit}", "cost": cost, "above": found.above_bound})
    return pd.DataFrame(rows)


def effects(scans, numbers):
    """For each number: the change in the log of the cost from one step up, and its standard error."""
    design = np.hstack([scans[list(numbers)], pd.get_dummies(scans.kind)]).astype(float)
    inverse = np.linalg.pinv(design.T @ design)
    changes = inverse @ design.T @ scans.cost.to_numpy()
    variance = np.sum((scans.cost - design @ changes) ** 2) / max(len(design) - len(changes), 1)
    found = pd.DataFrame({"change": changes, "error": np.sqrt(variance * np.diag(inverse))})
    return found[: len(numbers)].set_axis(list(numbers))


def risks(families, number):
    """The share of scans whose error was above their bound, with a number lower, as it is, and higher."""
    return pd.concat(families).groupby(number).above.mean().reindex([-1, 0, 1])


def better(families, numbers):
    """The moves that clearly save in one family, cost in none, and keep the risk."""
    tables, found = [effects(scans, numbers) for scans in families], {}
    for number, move in product(numbers, (-1, 1)):
        change, error = np.transpose([table.loc[number] for table in tables])
        saves = any(-move * change > np.maximum(WORTH, 3 * error)) and all(move * change < 2 * error)
        if saves and risks(families, number)[move] <= RISK:
            found[number] = move
    return found
