"""Try each tuned number lower and higher on seeded phantoms, then judge the present ones on others.

It exits 1 if a number should move, or if the other phantoms are above their bound more often than the risk
allows.
"""

import argparse
import sys

import numpy as np
from scipy.stats import binom

from bluesky_cur.core._tuning import TUNING
from tests.benchmarks.calibrate.cases import CASES, trial
from tests.benchmarks.calibrate.search import (
    BOTH,
    FAMILIES,
    RISK,
    alternatives,
    better,
    effects,
    experiment,
    risks,
)

_UNUSED = 100_000


def search(count):
    """Print what a step up does to the cost in each family. Return the moves that should be made."""
    families, numbers = [experiment(family, count) for family in FAMILIES], list(vars(TUNING))
    tables = [effects(scans, numbers) for scans in families]
    print(f"| Number | Lower, now, higher | Above the bound | {' | '.join(FAMILIES)} |\n" + "|---" * 6 + "|")
    for name in numbers:
        lower, higher = alternatives(name)
        above = ", ".join(f"{each:.1%}" for each in risks(families, name))
        changes = " | ".join(f"{table.change[name]:+.0%} ± {table.error[name]:.0%}" for table in tables)
        print(f"| `{name}` | {lower:.3g}, {getattr(TUNING, name):g}, {higher:.3g} | {above} | {changes} |")
    moves = {name: alternatives(name)[move > 0] for name, move in better(families, numbers).items()}
    print(f"\nShould move: {moves or 'none'}.\n")
    return moves


def judge(cases, count):
    """Print how the present numbers fare. Return whether the bound holds."""
    print("| Phantom | Unit | Certified | False stops | Above the bound | Median dose |\n" + "|---" * 6 + "|")
    above = total = 0
    for case in cases:
        for unit in BOTH:
            scans = [trial(case, unit, seed) for seed in range(_UNUSED, _UNUSED + count)]
            counts = np.sum([[each.certified, each.false_stop, each.above_bound] for each in scans], axis=0)
            above, total = above + counts[2], total + len(scans)
            dose = np.median([each.dose for each in scans])
            print(f"| {case} | {unit} | {' | '.join(map(str, counts))} | {dose:.1%} |", flush=True)
    print(f"\nAbove the bound in {above} of {total} scans.")
    return binom.sf(above - 1, total, RISK) >= 0.01


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=300, help="of each family; 0 skips the search")
    parser.add_argument("--unused", type=int, default=10, help="further phantoms of each kind; 0 skips them")
    parser.add_argument(
        "--cases", nargs="*", choices=CASES, default=list(CASES), help="the kinds to judge on"
    )
    options = parser.parse_args(arguments)
    moves = options.scans and search(options.scans)
    holds = not options.unused or judge(options.cases, options.unused)
    return int(bool(moves) or not holds)


if __name__ == "__main__":
    sys.exit(main())
