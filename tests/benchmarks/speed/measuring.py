"""What the speed benchmarks share. Unless a row says otherwise, time is the CPU time of all threads."""

import time
from dataclasses import dataclass
from statistics import median

import numpy as np

from bluesky_cur import simulate

THRESHOLD, SEED = 0.02, 5000
OPTIONS = {"threshold": THRESHOLD, "seed": SEED, "max_fraction": 1.0}


@dataclass(frozen=True)
class Sizes:
    stepped: tuple = (60, 30, 30)
    typical: tuple = (150, 100, 100)
    large: tuple = (300, 1000, 1000)
    moving: tuple = (150, 100, 100)
    repeats: int = 3
    scans: int = 100


# A default TiledWriter refuses a line of 16 pixels or fewer.
TINY = Sizes(
    stepped=(8, 5, 5), typical=(8, 5, 18), large=(30, 32, 32), moving=(20, 24, 24), repeats=1, scans=2
)


@dataclass(frozen=True)
class Row:
    """A figure that should be at most `target` times its baseline. With no target it is only shown."""

    what: str
    measured: float
    against: str
    baseline: float
    unit: str
    target: float | None = 1.0

    @property
    def ratio(self):
        return self.measured / self.baseline

    @property
    def missed(self):
        return self.target is not None and not self.ratio <= self.target

    def __str__(self):
        verdict = "MISSED" if self.missed else "met" if self.target else "shown"
        figures = (f"{float(f'{value:.3g}'):g} {self.unit}" for value in (self.measured, self.baseline))
        ratio, target = f"{self.ratio:.2f}", self.target or "-"
        return line(self.what, next(figures), self.against, next(figures), ratio, target, verdict)


def line(what, measured, against, baseline, ratio, target, verdict):
    return f"{what:<58}{measured:>10}  {against:<30}{baseline:>10}{ratio:>7}{target:>7}  {verdict}"


def spelled(shape):
    return "x".join(map(str, shape))


def seconds(action, clock=time.process_time):
    start = clock()
    action()
    return clock() - start


class TimedSource:
    """Replays a cube, and keeps the seconds that the scan spent before each read."""

    def __init__(self, cube):
        self.shape, self.waits, self._cube, self._since = cube.shape, [], cube, time.process_time()

    def read(self, energy, y, x):
        self.pause()
        values = self._cube[energy, y.astype(int), x.astype(int)]
        self._since = time.process_time()
        return values

    def pause(self):
        self.waits.append(time.process_time() - self._since)


def timed_scan(sample, **options):
    """The result, and each stretch of computing between two reads."""
    source = TimedSource(sample.cube)
    result = simulate(source, sample.energies, **OPTIONS | options)
    source.pause()
    return result, np.array(source.waits)


def interleaved(repeats, *measurements):
    """The median of each measurement, taken in turns so that a busy spell slows them alike."""
    rounds = [[measure() for measure in measurements] for _ in range(repeats)]
    return [median(column) for column in zip(*rounds, strict=True)]
