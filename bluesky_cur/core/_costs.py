"""Beam time, modelled from a few costs."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ._checks import is_number, numbers

_ALWAYS = ("dwell", "point_move", "line_turnaround", "energy_move")


@dataclass(frozen=True)
class Costs:
    """Seconds for one exposure, one move to a pixel, one turn between lines, and one energy move."""

    dwell: float = 0.0
    point_move: float = 0.0
    line_turnaround: float = 0.0
    energy_move: float = 0.0
    #: What a detector takes to read out, which a free dwell does not include.
    dead_time: float = 0.0
    #: The dwell at each energy, if it varies. `dwell` is then their mean.
    dwells: Sequence[float] | None = None

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value or name in _ALWAYS}

    @classmethod
    def checked(cls, given: Any, n_energies: int = 0) -> "Costs":
        names = [field.name for field in fields(cls)[:-1]]
        if not isinstance(given, Mapping):
            raise ValueError(f"costs must be a dict of seconds with keys from {names}, not {given!r}.")
        seconds: dict[str, Any] = {}
        for key, value in given.items():
            name = str(key).replace(" ", "_")
            if name not in names:
                raise ValueError(f"costs has the unknown key {key!r}. Use keys from {names}.")
            if name == "dwell" and (isinstance(value, range) or np.ndim(value) == 1):
                dwells = numbers("costs['dwell']", value)
                if dwells.size != n_energies or not (np.isfinite(dwells) & (dwells > 0)).all():
                    raise ValueError(
                        f"costs['dwell'] takes seconds: one value, or one for each of {n_energies} energies."
                    )
                seconds["dwells"], value = dwells.tolist(), dwells.mean()
            if not is_number(value) or value < 0:
                raise ValueError(f"costs[{key!r}] must be seconds, zero or more, not {value!r}.")
            seconds[name] = float(value)
        if not any(seconds.values()):
            raise ValueError("costs are all zero. Give at least one, such as the dwell.")
        return cls(**seconds)

    def raster(self, exposures: float, lines: float, energies: float) -> float:
        """Seconds for whole lines, along which the stage moves during the dwell."""
        return exposures * self.dwell + lines * self.line_turnaround + energies * self.energy_move


#: What steers a scan that was given no costs: about those of a nanoprobe.
ASSUMED = Costs(dwell=0.01, point_move=0.05, line_turnaround=0.3, energy_move=5.0)
