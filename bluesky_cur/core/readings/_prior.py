"""What an earlier scan hands on."""

from dataclasses import dataclass, field

import numpy as np

from .._arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Prior:
    """A guide for a new scan. It can save dose, and has no part in the certificate."""

    #: The earlier cube's leading maps, (map, pixel), NaN where unknown. None if the grid was another.
    maps: Floats | None
    #: Its leading spectra on the new scan's energies, scaled by their strength: (energy, component).
    spectra: Floats
    #: Pixels that have had a whole spectrum already, which are spared another.
    burnt: Ints = field(default_factory=lambda: np.empty(0, np.intp))
