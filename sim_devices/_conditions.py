"""The options that all the simulated beamlines take."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The ways a beamline falls short of the ideal. `SimBeamline` describes them."""

    move_time: float = 0.0
    energy_move_time: float = 0.0
    dwell: float = 0.0
    seed: int = 0
    noise: float = 0.0
    flicker: float = 0.0
    dumps: Sequence[int] = ()
    dump_time: float = 0.2
    drift: tuple[float, float] = (0.0, 0.0)
    damage: float = 0.0
    shift: ArrayLike | None = None
    nan_rate: float = 0.0
    dead_pixels: Sequence[tuple[int, int]] = ()
    failing_move: int | None = None

    clock: tuple[float, float] = (0.01, 1.0)
    runout: ArrayLike = (0.0, 0.0)
    creep: tuple[float, float] = (0.0, 0.0)
    jitter: float = 0.0
    margin: int = 0
    interpolation: str | None = None
    counts: float | None = None
    full_dwell: float = 0.01
    read_noise: float = 0.0
    top_up: float = 0.0
    top_up_period: float = 30.0
    dips: Sequence[tuple[int, int, float]] = ()
    flown_gain: float = 1.0
    backlash: float = 0.0
    hot_readings: Sequence[int] = ()
    hot_rate: float = 0.0
    hot_value: float | None = None
    reduction: float = 0.0
    reduction_dose: float = 100.0
    warming: float = 0.0
    reaction: float = 0.0
    reaction_time: float = 120.0
    lag: float = 0.0
    glitches: int = 0
    glitch_value: float = 1.0

    def __post_init__(self) -> None:
        times = ("move_time", "energy_move_time", "dwell", "dump_time")
        for name in (*times, "noise", "flicker", "damage", "jitter", "reduction", "read_noise"):
            if not 0 <= getattr(self, name) < np.inf:
                raise ValueError(f"{name} must be finite and not negative")
        for name in ("top_up_period", "flown_gain", "reduction_dose", "reaction_time", "full_dwell"):
            if not 0 < getattr(self, name) < np.inf:
                raise ValueError(f"{name} must be finite and positive")
        for name in ("nan_rate", "hot_rate", "top_up"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be a fraction from 0 to 1")
        rules = {
            "drift must be (dy, dx), in pixels per exposure": _is_pair(self.drift),
            "creep must be (dy, dx), in pixels per minute": _is_pair(self.creep),
            "clock must be the seconds of (an exposure, an energy move)": (
                _is_pair(self.clock) and min(self.clock) >= 0
            ),
            "margin must be a whole number of pixels": isinstance(self.margin, Integral) and self.margin >= 0,
            'interpolation must be "linear" or "cubic"': self.interpolation in (None, "linear", "cubic"),
            "counts must be positive, or None for no shot noise": self.counts is None
            or 0 < self.counts < np.inf,
            "read_noise is in photons, so it needs counts": self.counts or not self.read_noise,
            "dips must be a list of (first exposure, how many, share of the beam left)": all(
                np.shape(dip) == (3,) and min(dip) >= 0 and dip[2] <= 1 for dip in self.dips
            ),
            "glitches must be a whole number": isinstance(self.glitches, Integral) and self.glitches >= 0,
            **{
                f"{name} must be finite": np.isfinite(getattr(self, name))
                for name in ("backlash", "warming", "reaction", "lag", "glitch_value")
            },
            "hot_readings must be a list of exposure numbers": np.ndim(self.hot_readings) == 1,
        }
        for rule, met in rules.items():
            if not met:
                raise ValueError(rule)

    @property
    def cubic(self) -> bool:
        """Whether readings between pixels come from a cubic spline."""
        moves = bool(np.any(self.runout) or np.any(self.creep) or self.jitter or self.lag)
        return moves if self.interpolation is None else self.interpolation == "cubic"


def _is_pair(values: ArrayLike) -> bool:
    return np.shape(values) == (2,) and bool(np.isfinite(values).all())
