"""Simulated scans of one cube at several thresholds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np

from .._files import Cube
from .._simulate import simulate
from ..core._arrays import Floats
from ..core._costs import Costs
from ._truth import true_error

_STEPS = 7
#: No threshold is tried outside these, however clean or noisy the cube.
_LOWEST, HIGHEST = 1e-4, 0.9
#: The suggested threshold costs at most this many times the dose of the cheapest one.
AFFORDABLE = 2


@dataclass(frozen=True, eq=False)
class Trial:
    """Scans at one threshold. The arrays have an entry for each seed."""

    threshold: float | None
    reasons: list[str]
    dose: Floats
    seconds: Floats
    error: Floats
    bound: Floats
    noise_floor: Floats

    @classmethod
    def run(
        cls, cube: Cube, threshold: float | None, seeds: int, options: Mapping[str, Any], costs: Costs
    ) -> "Trial":
        reasons, figures = [], []
        for seed in range(seeds):
            result = simulate(cube.values, cube.energies, threshold=threshold, seed=seed, **options)
            seconds = sum(step.seconds(result._ledger.settings, costs) for step in result._ledger.steps)
            reasons.append(str(result.stop_reason))
            figures.append(
                (result.fraction, seconds, true_error(result, cube.values), result.upper, result.noise_floor)
            )
        return cls(threshold, reasons, *np.array(figures).T)

    @property
    def false_stops(self) -> int:
        """Scans that stopped at the threshold with their true error above it."""
        stopped = np.array(self.reasons) == "threshold"
        return int(np.count_nonzero(stopped & ~(self.error <= (self.threshold or 0))))

    @property
    def met(self) -> bool:
        """Whether every scan stopped at the threshold, and rightly."""
        return set(self.reasons) == {"threshold"} and not self.false_stops

    @property
    def outcome(self) -> str:
        counts = Counter(self.reasons).most_common()
        text = counts[0][0] if len(counts) == 1 else ", ".join(f"{n} {reason}" for reason, n in counts)
        return f"{text} ({self.false_stops} too early)" if self.false_stops else text


def typical(values: Floats) -> float:
    """The median of those that are known."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else nan


def choose_thresholds(cheapest: Trial, converged: Trial) -> list[float]:
    """Span the useful range, highest first: from what the cheapest scan meets down to near the noise."""
    bound = typical(converged.bound)
    if not bound > 0:
        raise ValueError(
            "no threshold can be chosen: this cube is too small to estimate its error within --max-fraction, "
            "or it is blank. Raise --max-fraction, or give --thresholds."
        )
    low = np.fmax(1.1 * typical(converged.noise_floor), 0.5 * bound)
    low = np.clip(low, _LOWEST, HIGHEST / 2)
    high = np.clip(np.fmax(1.05 * cheapest.bound.max(), bound), 1.5 * low, HIGHEST)
    return sorted({float(f"{value:.2g}") for value in np.geomspace(low, high, _STEPS)}, reverse=True)


def suggest(trials: Sequence[Trial]) -> Trial | None:
    """The lowest threshold that every scan met, before the dose climbs."""
    met = [trial for trial in trials if trial.met]
    cheapest = min((typical(trial.dose) for trial in met), default=nan)
    affordable = [trial for trial in met if typical(trial.dose) <= AFFORDABLE * cheapest]
    return min(affordable, key=lambda trial: trial.threshold or 0, default=None)
