"""What the speed benchmarks share. Unless a row says otherwise, time is the CPU time of all threads."""

import time
from dataclasses import dataclass
from statistics import median

import numpy as np

from bluesky_cur import simulate

THRESHOLD, SEED = 0.02, 5000
OPTIONS = {"threshold": THRESHOLD, "seed": SEED, "max_fraction": 1.0}
DWELL, _PHOTONS = {"full": 0.01, "min": 1e-4, "max": 0.1}, 10_000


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
    """Replays a phantom or, given a dwell, counts its photons. `marks` gets the times about each read."""

    def __init__(self, sample, marks, seed):
        self.shape, self._sample, self._marks = sample.cube.shape, sample, marks
        self._rng = np.random.default_rng(seed)

    def read(self, energy, y, x, dwell=None):
        self._marks.append(time.process_time())
        at = energy, y.astype(int), x.astype(int)
        if dwell is None:
            values = self._sample.cube[at]
        else:
            photons = _PHOTONS * dwell / DWELL["full"]
            values = self._rng.poisson(photons * np.maximum(self._sample.clean[at], 0)) / photons
        self._marks.append(time.process_time())
        return values


def timed_scan(*samples, **options):
    """The result of scanning each sample as a signal, and each stretch of computing between two reads."""
    marks = [time.process_time()]
    sources = {f"s{seed}": TimedSource(sample, marks, seed) for seed, sample in enumerate(samples)}
    result = simulate(
        sources if len(samples) > 1 else sources["s0"], samples[0].energies, **OPTIONS | options
    )
    return result, np.diff([*marks, time.process_time()])[::2]


def interleaved(repeats, *measurements):
    """The median of each measurement, taken in turns so that a busy spell slows them alike."""
    rounds = [[measure() for measure in measurements] for _ in range(repeats)]
    return [median(column) for column in zip(*rounds, strict=True)]
