"""Scan phantoms that move, burn, react or lose the beam, from harmless to ruinous. Exits 1 on a miss."""

import argparse
import sys
from dataclasses import dataclass
from itertools import cycle, product
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize
from scipy.stats import binom

from bluesky_cur import CURResult, simulate
from bluesky_cur.core.targets import measure_of
from sim_devices import PhotonSource, phantom
from tests.benchmarks.real.table import Table
from tests.core.cases import DWELL

SHAPE = (50, 24, 24)
_PRE, _POST = [7000, 7105], [7150, 7400]
TARGETS = {
    "edge": {"kind": "edge", "pre": _PRE, "edge": [7110, 7130], "post": _POST, "tolerance": 0.2},
    "share": {"kind": "share", "pre": _PRE, "part": [7117, 7122], "rest": [7126, 7134], "tolerance": 0.012},
    "fractions": {"kind": "fractions", "pre": _PRE, "fit": [7105, 7150], "post": _POST, "tolerance": 0.04},
}
#: For each trouble, its unit and its strengths.
STRENGTHS = {
    "none": ("", [0]),
    "reduction": ("eV", [0.1, 0.3, 1, 3]),
    "fast damage": ("exposures", [1000, 20, 5, 2]),
    "warming": ("eV a minute", [0.03, 0.1, 0.3, 1]),
    "reaction": ("eV", [0.1, 0.3, 1, 3]),
    "lag": ("pixels", [0.05, 0.15, 0.5, 1]),
    "runout": ("pixels", [0.03, 0.3, 1, 4]),
    "creep": ("pixels a minute", [0.01, 0.1, 0.3, 1]),
    "jitter": ("pixels", [0.01, 0.05, 0.15, 0.5]),
    "top-ups": ("of the beam", [0.002, 0.01, 0.03, 0.1]),
    "lost beam": ("readings", [1, 10, 100, 500]),
}
_MOTIONS = "runout", "creep", "jitter"
#: The dose that does 63% of a reduction, as a share of a full scan's: at a fixed dwell, and with a free one.
CRITICAL = {False: 0.5, True: 0.1}
#: What a warning says of each trouble.
NAMES = dict.fromkeys(_MOTIONS, "sample moved") | {
    "reduction": "beam damages",
    "fast damage": "beam damages",
    "warming": "creeps",
    "reaction": "reacts",
    "lag": "lag behind",
    "top-ups": "monitor",
}
WAYS = list(product(TARGETS, [("pixel", False), ("line", False), ("pixel", True)]))


@dataclass(frozen=True)
class Trial:
    result: CURResult
    #: Against the sample as the scan began, over the tolerance.
    error: float
    bound: float

    @property
    def certified(self):
        return self.result.stop_reason == "threshold"

    @property
    def false_stop(self):
        return self.certified and self.error > 1

    def names(self, trouble):
        if trouble == "lost beam":  # It is taken again, which needs no warning.
            return any(each.request.replaces for each in self.result._record.ledger.steps)
        return any(NAMES[trouble] in warning for warning in self.result.warnings)

    @property
    def accused(self):
        return bool(self.result.warnings) or self.result.stop_reason == "inconsistent"


def conditions(trouble, strength, seed):
    """The simulator's arguments. Directions and moments are drawn from the seed."""
    rng = np.random.default_rng([seed, 5])
    angle = rng.uniform(0, 2 * np.pi)
    return {
        "none": {},
        "fast damage": {"reduction": 1, "reduction_dose": strength},
        "runout": {"runout": strength * np.array([np.sin(angle), np.cos(angle)])},
        "creep": {"creep": (strength * np.sin(angle), strength * np.cos(angle))},
        "top-ups": {"top_up": strength, "top_up_period": rng.uniform(10, 60)},
        "lost beam": {"dips": [(int(rng.integers(4500)), int(strength), 0)]},
    }.get(trouble, {trouble: strength})


def trial(seed, target="edge", unit="pixel", free=False, sample=None, shape=SHAPE, **trouble):
    margin = 4 * any(each in trouble for each in _MOTIONS)
    wider = (shape[0], *(size + 2 * margin for size in shape[1:]))
    sample = phantom(wider, seed=seed, species=3, energies="uneven", **sample or {})
    target = TARGETS[target] | ({"references": sample.references} if target == "fractions" else {})
    trouble = {"reduction_dose": CRITICAL[free] * shape[0], "margin": margin} | trouble
    options = {"targets": target, "unit": unit, "seed": seed} | ({"dwell": DWELL} if free else {})
    result = simulate(PhotonSource(sample, seed=seed, **trouble), sample.energies, **options)
    found = result.map()
    measure = measure_of(target | {"name": "truth"}, sample.energies, sample.clean.mean(axis=(1, 2)))
    linear = np.tensordot(measure.functionals, sample.clean, 1)

    def error(shift):
        places = np.indices(shape[1:]).reshape(2, -1) + margin + np.reshape(shift, (2, 1))
        truth = measure.combine(
            np.array([ndimage.map_coordinates(each, places, mode="nearest") for each in linear])
        )
        return np.sqrt(np.nanmean((found.value - truth.reshape(found.value.shape)) ** 2))

    # No scan can know where a moving sample really is.
    least = (
        optimize.brute(error, [(-margin, margin)] * 2, Ns=5, full_output=True)[1] if margin else error([0, 0])
    )
    return Trial(result, least / target["tolerance"], found.bound / target["tolerance"])


def trials(trouble, strength, seeds):
    """Each seed is a new phantom, and they take turns at the targets, the units and the dwells."""
    return [
        trial(seed, target, *way, **conditions(trouble, strength, seed))
        for seed, (target, way) in zip(seeds, cycle(WAYS), strict=False)
    ]


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.changes", description=__doc__)
    parser.add_argument("--seeds", type=int, default=36, help="scans for each row, and thrice that with none")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=STRENGTHS)
    parser.add_argument("--write", type=Path, metavar="PAGE", help="also put the table at its marker in this")
    args, table = parser.parse_args(argv), Table("changes")
    for trouble, strength in ((name, each) for name in args.only or STRENGTHS for each in STRENGTHS[name][1]):
        count = args.seeds * (1 if strength else 3)
        found = trials(trouble, strength, range(args.first_seed, args.first_seed + count))
        false_stops, above = (
            sum(each.false_stop for each in found),
            sum(each.error > each.bound for each in found),
        )
        named = sum(each.names(trouble) if strength else each.accused for each in found)
        most = binom.isf(0.05, count, 0.05)
        table.add(
            {
                "Trouble": trouble,
                "Strength": f"{strength:g} {STRENGTHS[trouble][0]}" if strength else "",
                "Certified": f"{sum(each.certified for each in found)} of {count}",
                "False stops": false_stops,
                "Above the bound": above,
                "Named, or accused": named,
                "Median dose": f"{np.median([each.result.fraction for each in found]):.0%}",
            },
            {"false stops are rare": false_stops <= most, "few are accused": strength or named <= most},
        )
    print(table, *(f"MISSED {miss}" for miss in table.misses), sep="\n\n")
    if args.write:
        args.write.write_text(table.placed_in(args.write.read_text()))
    return int(bool(table.misses))


if __name__ == "__main__":
    sys.exit(main())
