"""Measure speed and memory against their targets."""

import argparse

from .measuring import SEED, THRESHOLD, TINY, Sizes, line


def main(argv=None):
    # Imported here because the processes that measure memory load this module too.
    from .decisions import decisions, scaling
    from .large import large
    from .scans import flown, leaks, stepped, storing
    from .starting import demo, imports, limits

    known = (stepped, flown, storing, decisions, large, scaling, leaks, imports, demo, limits)
    parts = {part.__name__: part for part in known}
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--tiny", action="store_true", help="only check that the benchmark runs")
    args = parser.parse_args(argv)
    print(
        f"Phantoms at a threshold of {THRESHOLD:.0%}, seed {SEED}. Time is the CPU time of all threads "
        "unless it says wall.\n"
    )
    print(line("", "measured", "against", "baseline", "ratio", "target", ""))
    for name in args.only:
        for row in parts[name](TINY if args.tiny else Sizes()):
            print(row, flush=True)


if __name__ == "__main__":
    main()
