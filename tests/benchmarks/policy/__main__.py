"""Compare this policy with CURISS and the hindsight limit, or count its false stops on hard samples."""

import argparse
import sys

from ..trials import FIRST_SEED, describe, raster_seconds, show
from . import cubes, hard, plot
from .comparison import COSTS, Comparison


def compare(samples, count, picture):
    fewer = max(count // 10, 1)
    print(
        f"Medians over {count} seeds from {FIRST_SEED} ({fewer} for CURISS). Minutes: {describe(COSTS)}.\n"
        "CURISS has reference spectra where there are any, and this policy has none. 'rounds' grows the "
        "budget until our bound\nmeets the threshold; 'fixed' is the smallest single budget that meets it 19 "
        "times in 20. The last three columns\nare coverage at the stop: of our one-sided 95% bound, and of "
        "the paper's two-sided 95% intervals.\n"
    )
    comparisons = []
    for name, sample in samples.items():
        comparisons.append(one := Comparison.run(name, sample, count, fewer))
        full = raster_seconds(one.shape, COSTS, one.shape[0]) / 60
        show(f"{name}, {' x '.join(map(str, one.shape))}; a full raster takes {full:.0f} minutes", one.rows())
    if comparisons:
        plot.save(comparisons, picture)
        print(f"Saved {picture}")


def stress(samples, count):
    rows = []
    for row in hard.rows(samples, count):
        rows.append(row)
        print(*row.values(), sep=" | ", file=sys.stderr, flush=True)
    show(
        f"{count} seeds from {FIRST_SEED}, each with a new phantom of {' x '.join(map(str, hard.SHAPE))}. "
        "A case is missed when a one-sided\nbinomial test rejects its risk, for false stops or for true "
        "errors above the bound.",
        rows,
    )
    if "ALS" in samples:
        show("A threshold below the noise", hard.noise_floor_rows(samples["ALS"], count))


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.policy", description=__doc__)
    parser.add_argument("--hard", action="store_true", help="count false stops on hard samples")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--plot", default="error-against-dose.png", help="where to save the picture")
    args = parser.parse_args(argv)
    if args.hard:
        stress(cubes.present(), args.seeds)
    else:
        compare(cubes.present(), args.seeds, args.plot)


if __name__ == "__main__":
    main()
