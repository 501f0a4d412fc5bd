"""Measure speed and memory against their targets. Exits 1 on a miss."""

import argparse
import sys
from dataclasses import replace

from .measuring import SEED, THRESHOLD, TINY, Sizes, line


def main(argv=None):
    # Imported here because the processes that measure memory load this module too.
    from .drift import registering, tracking
    from .large import large, large_flown
    from .scaling import scaling
    from .scans import flown, leaks, stepped, storing
    from .starting import demo, imports, limits

    known = (
        stepped,
        flown,
        storing,
        scaling,
        large,
        large_flown,
        tracking,
        registering,
        leaks,
        imports,
        demo,
        limits,
    )
    parts = {part.__name__: part for part in known}
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--tiny", action="store_true", help="only check that the benchmark runs")
    parser.add_argument("--repeats", type=int, help="how often each time is taken, for its median")
    args = parser.parse_args(argv)
    print(
        f"Phantoms at a threshold of {THRESHOLD:.0%}, seed {SEED}. Time is the CPU time of all threads "
        "unless it says wall.\n"
    )
    print(line("", "measured", "against", "baseline", "ratio", "target", ""))
    sizes, missed = TINY if args.tiny else Sizes(), False
    sizes = replace(sizes, repeats=args.repeats or sizes.repeats)
    for name in args.only:
        for row in parts[name](sizes):
            print(row, flush=True)
            missed |= row.missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
