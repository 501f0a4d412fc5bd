"""The range from which a scan may choose its dwell."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ._checks import positive

_EXAMPLE = "{'full': 0.01, 'min': 0.0001, 'max': 0.1}"
#: The furthest that either end may lie from the full dwell, as a factor.
_WIDEST = 1e9


@dataclass(frozen=True)
class Dwell:
    """In seconds. `full` is the dwell of the raster that the scan replaces: the unit of dose."""

    full: float
    min: float
    max: float

    def to_json(self) -> dict[str, float]:
        return asdict(self)

    @classmethod
    def checked(cls, given: Any) -> "Dwell":
        if not isinstance(given, Mapping) or set(given) != {"full", "min", "max"}:
            raise ValueError(f"dwell must be a dict of seconds such as {_EXAMPLE}, not {given!r:.80}.")
        dwell = cls(**{key: positive(f"dwell[{key!r}]", value, "seconds") for key, value in given.items()})
        if dwell.min > dwell.max:
            raise ValueError(f"dwell['min'] is {dwell.min:g}, more than dwell['max'], {dwell.max:g}.")
        if not dwell.full / _WIDEST <= dwell.min <= dwell.max <= dwell.full * _WIDEST:
            raise ValueError(f"dwell's 'min' and 'max' must lie within a factor {_WIDEST:g} of 'full'.")
        return dwell

    def allowed(self, shares: Any) -> Any:
        """The nearest dwells within the range. Both are shares of the full dwell."""
        return np.clip(shares, self.min / self.full, self.max / self.full)

    def seconds(self, share: float) -> float:
        return min(max(share * self.full, self.min), self.max)
