"""What the speed benchmarks share. Unless a row says otherwise, time is the CPU time of all threads."""

import time
from dataclasses import dataclass
from statistics import median

THRESHOLD, SEED = 0.02, 5000
OPTIONS = {"threshold": THRESHOLD, "seed": SEED, "max_fraction": 1.0}
UNITS = ("pixel", "line")


@dataclass(frozen=True)
class Sizes:
    stepped: tuple = (60, 30, 30)
    typical: tuple = (150, 100, 100)
    large: tuple = (300, 1000, 1000)
    repeats: int = 3
    scans: int = 100


# A default TiledWriter refuses a line of 16 pixels or fewer.
TINY = Sizes(stepped=(8, 5, 5), typical=(8, 5, 18), large=(8, 6, 6), repeats=1, scans=2)


@dataclass(frozen=True)
class Row:
    """A figure that should be at most `target` times its baseline."""

    what: str
    measured: float
    against: str
    baseline: float
    unit: str
    target: float = 1.0

    @property
    def ratio(self):
        return self.measured / self.baseline

    def __str__(self):
        verdict = "met" if self.ratio <= self.target else "MISSED"
        figures = (f"{float(f'{value:.3g}'):g} {self.unit}" for value in (self.measured, self.baseline))
        return line(
            self.what, next(figures), self.against, next(figures), f"{self.ratio:.2f}", self.target, verdict
        )


def line(what, measured, against, baseline, ratio, target, verdict):
    return f"{what:<58}{measured:>10}  {against:<30}{baseline:>10}{ratio:>7}{target:>7}  {verdict}"


def spelled(shape):
    return "x".join(map(str, shape))


def seconds(action, clock=time.process_time):
    start = clock()
    action()
    return clock() - start


def interleaved(repeats, *measurements):
    """The median of each measurement, taken in turns so that a busy spell slows them alike."""
    rounds = [[measure() for measure in measurements] for _ in range(repeats)]
    return [median(column) for column in zip(*rounds, strict=True)]
