"""Model the wall-clock time of a full raster, CURISS and this plan."""

import argparse
from functools import cache

from bluesky_cur.core._costs import Costs
from sim_devices import phantom

from .trials import FIRST_SEED, curiss_ladder, first_reliable, raster_seconds, scans, show

THRESHOLD, DWELL, TURNAROUND = 0.02, 0.01, 0.5
PRICES = [
    Costs(dwell=DWELL, point_move=point_move, line_turnaround=TURNAROUND, energy_move=energy_move)
    for energy_move in (1.0, 10.0)
    for point_move in (0.02, 0.2)
]


def cell(trials, column):
    if trials is None:
        return "not met"
    return f"{trials[column].median() / 60:.0f} min, {trials.dose.median():.1%}"


def rows(shape, count):
    @cache
    def sample_for(seed):
        sample = phantom(shape, seed=seed)
        return sample.cube, sample.energies

    curiss = {
        unit: first_reliable(curiss_ladder(sample_for, count, PRICES, unit=unit), THRESHOLD)
        for unit in ("pixel", "line")
    }
    for index, costs in enumerate(PRICES):
        ours = {
            unit: scans(sample_for, count, [costs], steer=costs, threshold=THRESHOLD, unit=unit)
            for unit in curiss
        }
        right = sum((trials.certified & ~trials.false_stop).sum() for trials in ours.values())
        yield {
            "energy move": f"{costs.energy_move:g} s",
            "point move": f"{costs.point_move:g} s",
            "full raster": f"{raster_seconds(shape, costs, shape[0]) / 60:.0f} min",
            **{f"CURISS, {unit}s": cell(trials, index) for unit, trials in curiss.items()},
            **{f"this plan, {unit}s": cell(trials, 0) for unit, trials in ours.items()},
            "rightly stopped": f"{right}/{2 * count}",
        }


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.beam_time", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--shape", type=int, nargs=3, default=(150, 100, 100))
    args = parser.parse_args(argv)
    show(
        f"Median modelled time and dose to reach {THRESHOLD:.0%} on {args.seeds} phantoms of "
        f"{' x '.join(map(str, args.shape))}, seeds from {FIRST_SEED}.\n"
        f"Dwell {DWELL:g} s, line turnaround {TURNAROUND:g} s. "
        "CURISS has the smallest fixed budget that meets the threshold 19 times in 20.",
        list(rows(tuple(args.shape), args.seeds)),
    )


if __name__ == "__main__":
    main()
