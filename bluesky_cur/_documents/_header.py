"""The ``cur`` entry of the start document."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import ERROR_AGAINST
from ..core._arrays import Floats
from ..core._settings import Settings
from ._quantity import Quantity, Signals

FORMAT = 4
PLAN_NAME = "adaptive_cur_scan"

#: What the plan and the RunEngine put in a start document.
_NOT_THE_USERS = {
    "uid", "time", "scan_id", "versions", "plan_name", "plan_type", "plan_args", "detectors", "motors",
    "shape", "extents", "hints", "cur",
}  # fmt: skip


def is_cur_run(start: Mapping[str, Any]) -> bool:
    """Whether this start document is one of `adaptive_cur_scan`, whatever name an outer plan gave it."""
    return isinstance(start.get("cur"), Mapping) and "format" in start["cur"]


def user_metadata(start: Mapping[str, Any]) -> dict[str, Any]:
    """What was given as `md`, or through the RunEngine."""
    return {key: value for key, value in start.items() if key not in _NOT_THE_USERS}


@dataclass(frozen=True, eq=False)
class Header:
    """What a reader needs from the start document."""

    settings: Settings
    #: How the values follow from raw readings.
    signals: Signals
    y: Floats
    x: Floats
    units: Mapping[str, str]
    offsets: Floats | None = None
    #: The uid of the run that this one carries on, and the retakes made and the time taken up to its end.
    parent: str | None = None
    parent_retakes: int = 0
    parent_seconds: float = 0.0
    format: int = FORMAT
    error_against: str = ERROR_AGAINST

    @property
    def derivations(self) -> list[dict[str, Any]]:
        return [quantity.to_json() for quantity in self.signals.quantities]

    def to_json(self) -> dict[str, Any]:
        first, *others = self.derivations
        return {
            "format": self.format,
            **self.settings.to_json(),
            "error_against": self.error_against,
            "signal": first,
            "other_signals": others,
            "y": self.y.tolist(),
            "x": self.x.tolist(),
            "units": dict(self.units),
            "offsets": None if self.offsets is None else self.offsets.tolist(),
            "parent": self.parent,
            "parent_retakes": self.parent_retakes,
            "parent_seconds": self.parent_seconds,
        }

    @classmethod
    def from_start(cls, start: Mapping[str, Any]) -> "Header":
        cur = start["cur"]
        if cur["format"] not in range(1, FORMAT + 1):
            raise ValueError(
                f"Run {start['uid']} is in format {cur['format']!r}, but this release of bluesky-cur reads "
                f"only formats 1 to {FORMAT}. Upgrade bluesky-cur."
            )
        derivations = cur["signal"], *cur.get("other_signals", ())
        return cls(
            Settings.from_json(cur),
            Signals([Quantity.from_json(each, cur["format"]) for each in derivations]),
            np.array(cur["y"], float),
            np.array(cur["x"], float),
            cur["units"],
            None if cur.get("offsets") is None else np.array(cur["offsets"], float),
            cur["parent"],
            cur["parent_retakes"],
            cur.get("parent_seconds", 0.0),
            cur["format"],
            cur.get("error_against", "full scan"),
        )
