"""What each pixel was really given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Floats
from .._packing import pack, unpack

_MAPS = ("dose", "stray")


@dataclass(eq=False)
class Tally:
    """Doses are in full dwells. Every exposure counts, whatever it was for and whatever it gave."""

    dose: Floats
    #: The beam between readings, from the times that a plan measured.
    stray: Floats
    #: The largest of `dose` after each closed step.
    peaks: list[float]

    @classmethod
    def empty(cls, n_pixels: int) -> "Tally":
        return cls(np.zeros(n_pixels), np.zeros(n_pixels), [])

    def to_json(self) -> dict[str, Any]:
        return {name: pack(getattr(self, name), "<f8") for name in _MAPS} | {"peaks": list(self.peaks)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Tally":
        dose, stray = (np.array(unpack(stored[name], "<f8", (-1,))) for name in _MAPS)
        return cls(dose, stray, list(stored["peaks"]))
