"""Simulated scans of one cube, at several thresholds or tolerances."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import isfinite, nan
from typing import Any

import numpy as np

from sim_devices import SimSource

from .._result import CURResult
from .._simulate import simulate
from ..core._arrays import Floats
from ..core._costs import Costs
from ._goals import Goal
from ._noiseless import Noiseless
from ._truth import FullScan, Truth

#: What the times are for when the user gives no costs.
EXAMPLE_COSTS = Costs(dwell=0.01, point_move=0.05, line_turnaround=0.2, energy_move=1.0)
#: The suggested limit costs at most this many times the dose of the cheapest one.
AFFORDABLE = 2
#: With a free dwell, the highest limit that is tried is so many times the lowest.
_FREE_SPAN = 3
_STEPS = 7


@dataclass(frozen=True, eq=False)
class Trial:
    """Scans at one `limit`, which is a threshold or a tolerance. The arrays have an entry for each seed."""

    limit: float | None
    reasons: list[str]
    dose: Floats
    seconds: Floats
    error: Floats
    bound: Floats
    noise_floor: Floats
    #: The dose of the pixel that got most.
    peak: Floats

    @property
    def false_stops(self) -> int:
        """Scans that stopped at the limit with their true error above it."""
        stopped = (np.array(self.reasons) == "threshold") & (self.limit is not None)
        return int(np.count_nonzero(stopped & ~(self.error <= (self.limit or 0))))

    @property
    def met(self) -> bool:
        """Whether every scan stopped at the limit, and rightly."""
        return set(self.reasons) == {"threshold"} and not self.false_stops

    @property
    def outcome(self) -> str:
        text = tally(self.reasons)
        return f"{text} ({self.false_stops} too early)" if self.false_stops else text


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """A cube in a simulated microscope. `options` are `simulate`'s, and `conditions` the microscope's.

    Given `noiseless`, as a free dwell needs, photons are counted from that, and `cube` is its cube.
    """

    cube: Any
    energies: Floats
    options: Mapping[str, Any]
    conditions: Mapping[str, Any]
    noiseless: Noiseless | None = None

    @cached_property
    def _full(self) -> FullScan:
        return FullScan(self.cube)

    def scan(self, seed: int, **options: Any) -> tuple[CURResult, float]:
        """Return one scan and its beam time."""
        microscope: Callable[..., SimSource] = partial(SimSource, self.cube, self.energies)
        if self.noiseless:
            full = (
                self.options["dwell"]["full"] if "dwell" in self.options else self.options["costs"]["dwell"]
            )
            microscope = partial(self.noiseless.source, full_dwell=full)
        source = microscope(seed=seed, **self.conditions)
        stopwatch = Stopwatch(source, flies_spectra=self.options["unit"] == "line")
        result = simulate(stopwatch, self.energies, seed=seed, **{**self.options, **options})
        return result, result.seconds if isfinite(result.seconds) else stopwatch.seconds

    def trial(self, goal: Goal, limit: float | None, seeds: int) -> Trial:
        reasons, figures = [], []
        for seed in range(seeds):
            result, seconds = self.scan(seed, **goal.options(limit))
            truth = Truth(result, self._full, steady=not self.conditions)
            reasons.append(str(result.stop_reason))
            figures.append((result.fraction, seconds, *goal.figures(result, truth), np.nanmax(result.dose)))
        return Trial(limit, reasons, *np.array(figures).T)


class Stopwatch:
    """A source that times a scan at these costs. Given to the scan itself, they would steer it."""

    def __init__(self, source: SimSource, flies_spectra: bool, costs: Costs = EXAMPLE_COSTS) -> None:
        self.shape, self.seconds, self._costs = source.shape, 0.0, costs
        self._source, self._flies_spectra, self._energy = source, flies_spectra, -1

    def read(self, energy: int, y: Floats, x: Floats, **counting: float) -> Floats:
        """`counting` is the `dwell` of a scan that chooses it."""
        costs = replace(self._costs, **counting)  # type: ignore[arg-type]
        moves, self._energy = energy != self._energy, energy
        if self._flies_spectra or 2 * y.size > self.shape[1] * self.shape[2]:
            self.seconds += costs.raster(y.size, np.unique(y).size, moves)
        else:
            self.seconds += costs.points(y.size, moves)
        return self._source.read(energy, y, x, **counting)


def tally(reasons: Sequence[str]) -> str:
    counts = Counter(reasons).most_common()
    return counts[0][0] if len(counts) == 1 else ", ".join(f"{n} {reason}" for reason, n in counts)


def typical(values: Floats) -> float:
    """The median of those that are known."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else nan


def choose_limits(goal: Goal, cheapest: Trial, converged: Trial, free_dwell: bool) -> list[float]:
    """Span the useful range: from what the cheapest scan meets down to near the noise.

    With a free dwell neither end holds: a scan can count for next to nothing, or below a full scan's noise.
    """
    bound, loosest = typical(converged.bound), np.fmax.reduce(cheapest.bound)
    bound = bound if bound > 0 else loosest
    if not bound > 0:
        raise ValueError(
            f"no {goal.name} can be chosen, because no scan gave a bound (they ended "
            f"{tally(converged.reasons)}). The cube may be blank, or too small for --max-fraction. "
            f"Raise that, or give --{goal.name}s."
        )
    low = np.fmax(1.1 * typical(converged.noise_floor), 0.5 * bound)
    if free_dwell:
        low, loosest = bound, _FREE_SPAN * bound
    low = np.clip(low, goal.lowest, goal.highest / 2)
    high = np.clip(np.fmax(1.05 * loosest, bound), 1.5 * low, goal.highest)
    return [float(f"{value:.2g}") for value in np.geomspace(low, high, _STEPS)]


def suggest(trials: Sequence[Trial]) -> Trial | None:
    """The lowest limit that every scan met, before the dose climbs."""
    met = [trial for trial in trials if trial.met]
    cheapest = min((typical(trial.dose) for trial in met), default=nan)
    affordable = [trial for trial in met if typical(trial.dose) <= AFFORDABLE * cheapest]
    return min(affordable, key=lambda trial: trial.limit or 0, default=None)
