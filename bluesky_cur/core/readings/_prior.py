"""What an earlier scan hands on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from .._packing import pack, unpack


@dataclass(frozen=True, eq=False)
class Prior:
    """A guide for a new scan. It can save dose, and has no part in the certificate."""

    #: The earlier cube's leading maps, (map, pixel), NaN where unknown. None if the grid was another.
    maps: Floats | None
    #: Its leading spectra on the new scan's energies, scaled by their strength: (energy, component).
    spectra: Floats
    #: Pixels that have had a whole spectrum already, which are spared another.
    burnt: Ints = field(default_factory=lambda: np.empty(0, np.intp))

    def to_json(self) -> dict[str, Any]:
        return {
            "components": self.spectra.shape[1],
            "maps": pack(self.maps, "<f8"),
            "spectra": pack(self.spectra, "<f8"),
            "burnt": pack(self.burnt, "<i8"),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], n_pixels: int) -> "Prior":
        return cls(
            unpack(stored["maps"], "<f8", (-1, n_pixels)),
            np.array(unpack(stored["spectra"], "<f8", (-1, stored["components"]))),
            np.array(unpack(stored["burnt"], "<i8", (-1,)), np.intp),
        )
