"""How a motor that reports done can still be in the wrong place."""

from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np


@dataclass(kw_only=True)
class MotorFaults:
    """One motor's faults. Distances are in its own units, and its moves are counted from 1."""

    #: The moves that report done after only `reach` of the way.
    short: Container[int] = ()
    reach: float = 0.0
    #: Each move ends up to this far from its target, and one that is no longer than this is not made.
    deadband: float = 0.0
    #: The standard deviation of the readback about the true position.
    encoder_noise: float = 0.0
    #: Seconds by which the arrival follows the report that the move is done.
    lag: float = 0.0
    moves: int = field(default=0, init=False)
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0), init=False)

    def landing(self, start: float, target: float) -> float:
        """Where the next move really ends."""
        self.moves += 1
        if self.moves in self.short:
            return start + self.reach * (target - start)
        if not self.deadband:
            return target
        if abs(target - start) <= self.deadband:
            return start
        return target + self._rng.uniform(-self.deadband, self.deadband)

    def readback(self, position: float) -> float:
        return position + self._rng.normal(0, self.encoder_noise) if self.encoder_noise else position
