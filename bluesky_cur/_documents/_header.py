"""The ``cur`` entry of the start document."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..core._settings import Settings
from ._quantity import Quantity

FORMAT = 1
PLAN_NAME = "adaptive_cur_scan"


def is_cur_run(start: Mapping[str, Any]) -> bool:
    """Whether this start document is one of `adaptive_cur_scan`, whatever name an outer plan gave it."""
    return isinstance(start.get("cur"), Mapping) and "format" in start["cur"]


@dataclass(frozen=True, eq=False)
class Header:
    """What a reader needs from the start document."""

    settings: Settings
    quantity: Quantity
    y: Floats
    x: Floats
    units: Mapping[str, str]
    #: The uid of the run that this one carries on, and the retakes made up to its end.
    parent: str | None = None
    parent_retakes: int = 0

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            **self.settings.to_json(),
            "signal": self.quantity.to_json(),
            "y": self.y.tolist(),
            "x": self.x.tolist(),
            "units": dict(self.units),
            "parent": self.parent,
            "parent_retakes": self.parent_retakes,
        }

    @classmethod
    def from_start(cls, start: Mapping[str, Any]) -> "Header":
        cur = start["cur"]
        if cur["format"] != FORMAT:
            raise ValueError(
                f"Run {start['uid']} is in format {cur['format']!r}, but this release of bluesky-cur reads "
                f"only format {FORMAT}. Upgrade bluesky-cur."
            )
        return cls(
            Settings.from_json(cur),
            Quantity.from_json(cur["signal"]),
            np.array(cur["y"], float),
            np.array(cur["x"], float),
            cur["units"],
            cur["parent"],
            cur["parent_retakes"],
        )
