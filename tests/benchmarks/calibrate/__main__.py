"""Find the tuned numbers again on seeded phantoms, then try them on phantoms that had no part in that.

It exits 1 if scans of the unused phantoms are above their bound more often than the risk allows.
"""

import argparse
import sys

import numpy as np
from scipy.stats import binom

from bluesky_cur.core._tuning import TUNING
from tests.benchmarks.calibrate.cases import CASES
from tests.benchmarks.calibrate.search import BOTH, NUMBERS, RISK, best, outcomes, trials

_UNUSED = 100_000


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="phantoms of each kind; 0 skips the search")
    parser.add_argument("--unused", type=int, default=30, help="further phantoms of each kind")
    parser.add_argument("--numbers", nargs="*", choices=NUMBERS, default=list(NUMBERS))
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    options = parser.parse_args(arguments)

    found = {}
    print("| Number | Now | Found | Value: above the bound, dose |\n|---|---|---|---|")
    for name in options.numbers if options.seeds else ():
        tried, now = outcomes(name, range(options.seeds)), getattr(TUNING, name)
        found[name] = best(tried, now)
        cells = "; ".join(f"{value:g}: {bad} of {n}, {dose:.1%}" for value, (bad, n, dose) in tried.items())
        print(f"| `{name}` | {now:g} | {found[name]:g} | {cells} |", flush=True)

    print(
        "\n| Phantom | Unit | Certified | False stops | Above the bound | Median dose |\n" + "|---" * 6 + "|"
    )
    above = total = 0
    for case in options.cases:
        for unit in BOTH:
            scans = trials([case], [unit], range(_UNUSED, _UNUSED + options.unused), **found)
            counts = [
                sum(getattr(each, name) for each in scans)
                for name in ("certified", "false_stop", "above_bound")
            ]
            above, total = above + counts[2], total + len(scans)
            dose = np.median([each.dose for each in scans])
            print(f"| {case} | {unit} | {' | '.join(map(str, counts))} | {dose:.1%} |", flush=True)
    print(f"\nAbove the bound in {above} of {total} scans.")
    return int(total > 0 and binom.sf(above - 1, total, RISK) < 0.01)


if __name__ == "__main__":
    sys.exit(main())
