"""Simulated scans of one cube, at several thresholds or tolerances."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import nan
from typing import Any

import numpy as np

from sim_devices import SimSource

from .._result import CURResult
from .._simulate import simulate
from ..core._arrays import Floats
from ..core.readings import visit_durations
from ._goals import Goal
from ._noiseless import Noiseless
from ._parser import FULL_DWELL
from ._truth import FullScan, Truth

#: The suggested limit costs at most this many times the dose of the cheapest one.
AFFORDABLE = 2
#: The limits that are tried span these multiples of the bound at which a scan with no goal ends.
_SPAN = 0.7, 3.0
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

    Given `noiseless`, photons are counted from that, and `cube` is its cube. Otherwise `cube` is replayed.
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
        """Return one scan and its beam time, at the costs that were given or else assumed."""
        microscope: Callable[..., SimSource] = partial(SimSource, self.cube, self.energies)
        if self.noiseless:
            dwell, costs = self.options.get("dwell"), self.options["costs"] or {}
            full = dwell["full"] if dwell else costs.get("dwell") or FULL_DWELL
            microscope = partial(self.noiseless.source, full_dwell=full)
        source = microscope(seed=seed, **self.conditions)
        result = simulate(source, self.energies, seed=seed, **{**self.options, **options})
        return result, sum(visit_durations(result._record.ledger))

    def trial(self, goal: Goal, limit: float | None, seeds: int) -> Trial:
        reasons, figures = [], []
        for seed in range(seeds):
            result, seconds = self.scan(seed, **goal.options(limit))
            truth = Truth(result, self._full, steady=not self.conditions)
            reasons.append(str(result.stop_reason))
            figures.append((result.fraction, seconds, *goal.figures(result, truth), np.nanmax(result.dose)))
        return Trial(limit, reasons, *np.array(figures).T)


def tally(reasons: Sequence[str]) -> str:
    counts = Counter(reasons).most_common()
    return counts[0][0] if len(counts) == 1 else ", ".join(f"{n} {reason}" for reason, n in counts)


def typical(values: Floats) -> float:
    """The median of those that are known."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else nan


def choose_limits(goal: Goal, converged: Trial) -> list[float]:
    """Span the useful range, from a little below where more beam no longer pays."""
    bound = typical(converged.bound)
    if not bound > 0:
        raise ValueError(
            f"no {goal.name} can be chosen, because no scan gave a bound (they ended "
            f"{tally(converged.reasons)}). The cube may be blank, or too small for --max-fraction. "
            f"Raise that, or give --{goal.name}s."
        )
    low = np.clip(_SPAN[0] * bound, goal.lowest, goal.highest / 2)
    high = np.clip(_SPAN[1] * bound, 1.5 * low, goal.highest)
    return [float(f"{value:.2g}") for value in np.geomspace(low, high, _STEPS)]


def suggest(trials: Sequence[Trial]) -> Trial | None:
    """The lowest limit that every scan met, before the dose climbs."""
    met = [trial for trial in trials if trial.met]
    cheapest = min((typical(trial.dose) for trial in met), default=nan)
    affordable = [trial for trial in met if typical(trial.dose) <= AFFORDABLE * cheapest]
    return min(affordable, key=lambda trial: trial.limit or 0, default=None)
