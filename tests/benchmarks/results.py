"""How good region spectra, the bars of a series and the warning about references are, on phantoms.

python -m tests.benchmarks.results [SEEDS [FIRST]]
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bluesky_cur import simulate
from bluesky_cur._series._course import course_of
from bluesky_cur.core.targets import measure_of
from sim_devices import PhotonSource, phantom

SHAPE = (50, 26, 26)
#: The phantom's options, and the scan's.
CASES = {
    "pixels": ({}, {}),
    "lines": ({}, {"unit": "line"}),
    "grains": ({"grains": 30}, {}),
    "noise of 4%": ({"counts": 600}, {"threshold": 0.06}),
    "transmission": ({"transmission": True}, {}),
    "slow monochromator": ({"energies": "uneven"}, {"costs": {"dwell": 0.01, "energy_move": 3}}),
    "free dwell": ({}, {"dwell": {"full": 0.01, "min": 1e-4, "max": 0.1}}),
}


@dataclass(frozen=True)
class Scan:
    sample: object
    result: object
    #: What the result's errors are measured from.
    truth: np.ndarray


def scan(case, seed, *, prior=None, shape=SHAPE, **more):
    made, options = CASES[case]
    sample = phantom(shape, seed=seed, **{"species": 3, **made, **more})
    seed = 1000 * seed + round(100 * more.get("progress", 0))
    source = PhotonSource(sample, seed=seed) if "dwell" in options else sample.cube
    result = simulate(source, sample.energies, **{"threshold": 0.03, **options}, seed=seed, prior=prior)
    return Scan(sample, result, sample.clean if "dwell" in options else sample.cube)


def squares(shape, seed):
    """A small, a middling and a large region."""
    for size in 3, shape[0] // 3, 2 * shape[0] // 3:
        where, (y, x) = np.zeros(shape, bool), np.random.default_rng(seed).integers(shape[0] - size, size=2)
        where[y : y + size, x : x + size] = True
        yield where


def band(one, where):
    """The region's error over that of a mean of the cube, and at each energy over its band's half-width."""
    found, truth = one.result.region_spectrum(where), one.truth[:, where].mean(axis=1)
    plain = np.linalg.norm(one.result.cube[:, where].mean(axis=1) - truth)
    errors = np.abs(found.value - truth)
    return np.linalg.norm(errors) / (plain or np.nan), errors / (found.upper - found.value)


def bars(steps, target, where):
    """Each step's error over the length of its bar on that side."""
    course = course_of([each.result for each in steps], target, where)
    measure = measure_of(course.target, steps[0].sample.energies, steps[0].sample.energies)
    for step, one in enumerate(steps):
        mapped = np.isfinite(one.result._map(course.target).value).reshape(-1, *where.shape).all(axis=0)
        if (where & mapped).any():
            truth = measure.combine(measure.functionals @ one.truth[:, where & mapped]).mean(axis=1)
            value, lower, upper = course.value[step], course.lower[step], course.upper[step]
            yield np.abs(truth - value) / np.where(truth > value, upper - value, value - lower).clip(1e-9)


def is_flagged(one, references):
    return bool(one.result._map({"kind": "fractions", "references": references}).warnings)


def spare(shares):
    """How many times wider than need be intervals are, from errors as shares of them."""
    return 1 / np.quantile(shares, 0.95)


def figures(case, seeds):
    ratios, bands, means, right, missing = [], [], [], [], []
    for seed in seeds:
        steps = [first := scan(case, seed, progress=0.0)]
        steps.append(scan(case, seed, progress=0.3, prior=first.result))
        references = first.sample.references[:, :3]
        for where in squares(SHAPE[1:], seed):
            ratio, shares = band(first, where)
            ratios, bands = [*ratios, ratio], [*bands, *shares]
            for target in "edge", {"kind": "fractions", "references": references}:
                means += [share for shares in bars(steps, target, where) for share in shares]
        right += [is_flagged(each, references) for each in steps]
        missing.append(is_flagged(first, np.delete(references, seed % 3, axis=1)))
    return {
        "nearer": np.mean(np.array(ratios) < 1),
        "band covers": np.mean(np.array(bands) <= 1),
        "band spare": spare(bands),
        "bar covers": np.mean(np.array(means) <= 1),
        "bar spare": spare(means),
        "right flagged": np.mean(right),
        "missing flagged": np.mean(missing),
    }


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), 0][:2] if sys.argv[1:] else (10, 0)
    table = {case: figures(case, range(first, first + count)) for case in CASES}
    print(pd.DataFrame(table).T.round(2).to_string())
