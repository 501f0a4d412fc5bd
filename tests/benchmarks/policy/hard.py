"""False stops where they are likeliest."""

from functools import partial

import pandas as pd
from scipy.stats import binom

from sim_devices import phantom

from ..trials import scans
from .comparison import UNITS

SHAPE = (100, 48, 48)
#: A phantom's options, and the threshold.
PHANTOMS = [
    ({"grains": 40, "rare_grains": 3}, 0.03),
    ({"fill": 0.1}, 0.02),
    ({"edge": 0.05}, 0.02),
    ({"edge": 0.92}, 0.02),
    ({"counts": 300}, 0.08),
    ({"jitter": 0.5}, 0.03),
    ({"grains": 40, "jitter": 0.5}, 0.2),
]
MEASURED = [
    ("DS4", {"metric": "contrast"}, 0.04),
    ("ALS", {"metric": "contrast"}, 0.33),
    ("DS4", {"confidence": 0.99}, 0.03),
]
_BELOW_NOISE, _EARLY = 0.01, 0.2


def too_often(count, trials, risk):
    """Whether a one-sided binomial test at the 5% level rejects a rate of `risk`."""
    return bool(binom.sf(count - 1, trials, risk) < 0.05)


def rows(cubes, count):
    """Yield a row for each case and unit, and then for all cases of one confidence pooled."""
    cases = [(_spelled(options), partial(_phantom, options), {}, limit) for options, limit in PHANTOMS]
    cases += [
        (f"{name}, {_spelled(options)}", lambda _, name=name: cubes[name], options, limit)
        for name, options, limit in MEASURED
        if name in cubes
    ]
    pools = {}
    for label, sample_for, options, threshold in cases:
        risk = round(1 - options.get("confidence", 0.95), 6)
        for unit in UNITS:
            trials = scans(sample_for, count, threshold=threshold, unit=unit, **options)
            pools.setdefault(risk, []).append(trials)
            yield _row(f"{label}, at {threshold:.0%}", unit, trials, risk)
    for risk, pool in pools.items():
        yield _row(f"pooled, against {risk:.0%}", "both", pd.concat(pool), risk)


def noise_floor_rows(sample, count):
    for unit in UNITS:
        trials = scans(lambda _: sample, count, threshold=_BELOW_NOISE, unit=unit)
        early = (trials.reason == "noise_floor") & (trials.dose < _EARLY)
        yield {
            "case": f"ALS at {_BELOW_NOISE:.0%}",
            "unit": unit,
            f"noise_floor before {_EARLY:.0%}": f"{early.sum()}/{count}",
            "median dose": f"{trials.dose.median():.1%}",
            "highest dose": f"{trials.dose.max():.1%}",
            "verdict": "met" if early.all() else "MISSED",
        }


def _row(case, unit, trials, risk):
    false_stops, above = trials.false_stop.sum(), (~trials.bound).sum()
    missed = any(too_often(count, len(trials), risk) for count in (false_stops, above))
    return {
        "case": case,
        "unit": unit,
        "dose": f"{trials.dose.median():.1%}",
        "certified": f"{trials.certified.sum()}/{len(trials)}",
        "false stops": false_stops,
        "above bound": above,
        "verdict": "MISSED" if missed else "met",
    }


def _phantom(options, seed):
    sample = phantom(SHAPE, seed=seed, **options)
    return sample.cube, sample.energies


def _spelled(options):
    return ", ".join(f"{name}={value}" for name, value in options.items())
