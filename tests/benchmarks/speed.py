"""Measure speed and memory, as ratios within one run. Exits 1 if one is above its limit. Linux only."""

import argparse
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from math import prod, sqrt
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import numpy as np

from bluesky_cur import simulate
from sim_devices import phantom

from .real import goals
from .real.beamline import DWELL, NANOPROBE
from .real.table import Table
from .trials import FIRST_SEED

STEPPED, SMALL, LARGE = (60, 30, 30), (150, 100, 100), (300, 1000, 1000)
OPTIONS = {"threshold": 0.02, "seed": FIRST_SEED, "max_fraction": 1.0}
WAYS = {"pixels": {}, "lines": {"unit": "line"}, "a free dwell": {"dwell": DWELL}}
_PHOTONS = 10_000


@dataclass(frozen=True)
class Figure:
    """Measurements in one or several ways, each of which should be at most `limit` times its baseline."""

    what: str
    measured: list
    unit: str
    baselines: list
    against: str
    limit: float


class TimedSource:
    """Replays a phantom or, given a dwell, counts its photons. `seconds` is what its own reading took."""

    def __init__(self, sample, seed):
        self.shape, self.seconds = sample.cube.shape, 0.0
        self._sample, self._rng = sample, np.random.default_rng(seed)

    def read(self, energy, y, x, dwell=None):
        start, at = time.process_time(), (energy, y.astype(int), x.astype(int))
        if dwell is None:
            values = self._sample.cube[at]
        else:
            photons = _PHOTONS * dwell / DWELL["full"]
            values = self._rng.poisson(photons * np.maximum(self._sample.clean[at], 0)) / photons
        self.seconds += time.process_time() - start
        return values


def _seconds(action):
    start = time.process_time()
    action()
    return time.process_time() - start


def _medians(repeats, measurements):
    """They are taken in turns, so that a busy spell slows them alike."""
    rounds = [[measure() for measure in measurements] for _ in range(repeats)]
    return [median(column) for column in zip(*rounds, strict=True)]


def _scan(samples, options):
    """The result of scanning each sample as a signal, and the seconds of computing."""
    sources = {f"s{seed}": TimedSource(sample, seed) for seed, sample in enumerate(samples)}
    start = time.process_time()
    result = simulate(sources, samples[0].energies, **OPTIONS | options)
    return result, time.process_time() - start - sum(source.seconds for source in sources.values())


def edge(repeats):
    """It counts the simulated photons and the final map too."""
    goal = goals.edge()
    scans = [partial(goal.scan, FIRST_SEED, NANOPROBE, unit=unit) for unit in ("pixel", "line")]
    spent = _medians(repeats, [partial(_seconds, scan) for scan in scans])
    yield Figure(
        "All the computing for the edge map of DS4, by pixels / lines", spent, "s", [3, 3], "of 3 s", 1
    )


def stepped(repeats):
    # The processes that measure memory load this module, and need no Bluesky.
    from bluesky import RunEngine
    from bluesky.plans import grid_scan
    from bluesky.utils import DuringTask

    from bluesky_cur import adaptive_cur_scan
    from sim_devices import SimBeamline

    sample, engine = phantom(STEPPED), RunEngine(context_managers=[], during_task=DuringTask())
    beamline = SimBeamline(sample.cube, sample.energies)
    detectors, mono, energies, *grid = beamline.scan_args

    def per_point(plan):
        before = beamline.exposure_count
        return 1e3 * _seconds(lambda: engine(plan())) / (beamline.exposure_count - before)

    plans = [
        partial(adaptive_cur_scan, *beamline.scan_args, **OPTIONS),
        partial(grid_scan, detectors, mono, energies[0], energies[-1], 2, *grid),
    ]
    ours, theirs = _medians(repeats, [partial(per_point, plan) for plan in plans])
    yield Figure("A stepped point, through a RunEngine", [ours], "ms", [theirs], "of `grid_scan`'s", 1)


def scaling(repeats):
    energies, ny, nx = SMALL
    cases = {
        "": [phantom(SMALL, lazy=True)],
        "pixels": [phantom((energies, round(ny * sqrt(10)), round(nx * sqrt(10))), lazy=True)],
        "energies": [phantom((10 * energies, ny, nx), lazy=True)],
        "signals": [phantom(SMALL, seed=seed, lazy=True) for seed in range(10)],
    }

    def computing(samples, options):
        return _scan(samples, options)[1]

    by_way = [
        _medians(repeats, [partial(computing, each, way) for each in cases.values()]) for way in WAYS.values()
    ]
    small, *larger = np.transpose(by_way)
    for axis, spent in zip(list(cases)[1:], larger, strict=True):
        yield Figure(f"A small scan with ten times the {axis}", spent, "s", small, "times as long", 12)


def memory(_):
    """Each scan has a new process, so that its peak is its own."""
    peaks = []
    for options in WAYS.values():
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            peaks.append(pool.submit(_peaks, LARGE, options).result())
    dense = [8e-6 * prod(LARGE)] * len(WAYS)
    names = "Peak memory of a large scan", "The same, after a map and an export"
    for what, peak in zip(names, np.transpose(peaks), strict=True):
        yield Figure(what, peak, "MB", dense, "of the dense cube", 0.4)


def _peaks(shape, options):
    result = _scan([phantom(shape, lazy=True)], options)[0]
    scanned = _peak_megabytes()
    result.map("edge")
    with tempfile.TemporaryDirectory() as folder:
        result.export(Path(folder, "cube.hdf5"))
    return scanned, _peak_megabytes()


def _peak_megabytes():
    """It counts Python and the phantom too. `ru_maxrss` would add the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024e-6


def _listed(values):
    return " / ".join(f"{value:.0f}" if value >= 10 else f"{value:#.2g}" for value in values)


PARTS = {part.__name__: part for part in (edge, stepped, scaling, memory)}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3, help="how often each time is taken, for its median")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="also put the table at its marker in this")
    args, table = parser.parse_args(argv), Table("speed")
    for figure in (figure for name in args.only for figure in PARTS[name](args.repeats)):
        ratios = np.divide(figure.measured, figure.baselines)
        row = {
            "What": figure.what,
            "Measured": f"{_listed(figure.measured)} {figure.unit}",
            "Ratio": f"{_listed(ratios)} {figure.against}",
        }
        table.add(row, {f"the ratio is at most {figure.limit}": np.all(ratios <= figure.limit)})
    print(table, *(f"MISSED {miss}" for miss in table.misses), sep="\n\n")
    if args.write:
        args.write.write_text(table.placed_in(args.write.read_text()))
    return int(bool(table.misses))


if __name__ == "__main__":
    sys.exit(main())
