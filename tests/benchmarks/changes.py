"""Scan phantoms that burn, creep, react and lag, from harmless to ruinous. Exits 1 if a rate is too high."""

import argparse
import sys
from dataclasses import dataclass
from itertools import cycle, product
from pathlib import Path

import numpy as np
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
#: For each trouble, its strengths: in eV, in eV a minute, in eV, and in pixels.
STRENGTHS = {
    "none": [0],
    "reduction": [0.1, 0.3, 1, 3],
    "warming": [0.03, 0.1, 0.3, 1],
    "reaction": [0.1, 0.3, 1, 3],
    "lag": [0.05, 0.15, 0.5, 1],
}
#: The dose that does 63% of a reduction, as a share of a full scan's: at a fixed dwell, and with a free one.
CRITICAL = {False: 0.5, True: 0.1}
#: What a warning says of each trouble.
NAMES = {"reduction": "beam damages", "warming": "creeps", "reaction": "reacts", "lag": "lag behind"}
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
        return any(NAMES[trouble] in warning for warning in self.result.warnings)

    @property
    def accused(self):
        return bool(self.result.warnings) or self.result.stop_reason == "inconsistent"


def trial(seed, target="edge", unit="pixel", free=False, **trouble):
    sample = phantom(SHAPE, seed=seed, species=3, energies="uneven")
    target = TARGETS[target] | ({"references": sample.references} if target == "fractions" else {})
    source = PhotonSource(sample, seed=seed, reduction_dose=CRITICAL[free] * SHAPE[0], **trouble)
    options = {"dwell": DWELL} if free else {}
    result = simulate(source, sample.energies, targets=target, unit=unit, seed=seed, **options)
    found, clean = result.map(), sample.clean.reshape(SHAPE[0], -1)
    measure = measure_of(target | {"name": "truth"}, sample.energies, clean.mean(axis=1))
    truth = measure.combine(measure.functionals @ clean).reshape(found.value.shape)
    error = np.sqrt(np.nanmean((found.value - truth) ** 2))
    return Trial(result, error / target["tolerance"], found.bound / target["tolerance"])


def trials(trouble, strength, seeds):
    """Each seed is a new phantom, and they take turns at the targets, the units and the dwells."""
    conditions = {trouble: strength} if strength else {}
    return [
        trial(seed, target, *way, **conditions)
        for seed, (target, way) in zip(seeds, cycle(WAYS), strict=False)
    ]


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.changes", description=__doc__)
    parser.add_argument("--seeds", type=int, default=36, help="scans for each row, and thrice that with none")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--write", type=Path, metavar="PAGE", help="also put the table at its marker in this")
    args, table = parser.parse_args(argv), Table("changes")
    for trouble, strength in ((name, each) for name, strengths in STRENGTHS.items() for each in strengths):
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
                "Strength": f"{strength:g}" if strength else "",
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
