"""Beam time, modelled from four costs."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ._checks import is_number


@dataclass(frozen=True)
class Costs:
    """Seconds for one exposure, one move to a pixel, one turn between lines, and one energy move."""

    dwell: float = 0.0
    point_move: float = 0.0
    line_turnaround: float = 0.0
    energy_move: float = 0.0

    @classmethod
    def checked(cls, given: Any) -> "Costs":
        names = [field.name for field in fields(cls)]
        if not isinstance(given, Mapping):
            raise ValueError(f"costs must be a dict of seconds with keys from {names}, not {given!r}.")
        seconds = {}
        for key, value in given.items():
            name = str(key).replace(" ", "_")
            if name not in names:
                raise ValueError(f"costs has the unknown key {key!r}. Use keys from {names}.")
            if not is_number(value) or value < 0:
                raise ValueError(f"costs[{key!r}] must be seconds, zero or more, not {value!r}.")
            seconds[name] = float(value)
        if not any(seconds.values()):
            raise ValueError("costs are all zero. Give at least one, or None to count dose alone.")
        return cls(**seconds)

    def raster(self, exposures: float, lines: float, energies: float) -> float:
        """Seconds for whole lines, along which the stage moves during the dwell."""
        return exposures * self.dwell + lines * self.line_turnaround + energies * self.energy_move

    def points(self, exposures: float, energies: float) -> float:
        """Seconds for scattered pixels, each of which needs a move."""
        return exposures * (self.dwell + self.point_move) + energies * self.energy_move
