"""The sample behind a full scan, from which a simulated scan counts fresh photons."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sim_devices import PhotonSource, Sample

from .._files import Cube
from ..core._arrays import Floats
from ._align import straightened

_COMPONENTS = 5
#: The note of a scan that counts no photons.
REPLAYED = (
    "A replayed entry reads the same each time, so errors are against this cube, its noise included. "
    "At a beamline, and with --free-dwell, they are against the sample without noise."
)


@dataclass(frozen=True, eq=False)
class Noiseless:
    """`photons` are those of the full dwell: where `cube` is 1, or in transmission in the open beam."""

    cube: Any
    energies: Floats
    photons: float
    transmission: bool

    @classmethod
    def of_scan(cls, scan: Cube, photons: float | None = None) -> "Noiseless":
        """Its leading components. Small shifts would fill those, and taking them out smooths the noise.

        So the sample comes from the straightened stack, and the photons from the stack as it is.
        """
        cube, energies, transmission = scan.values, scan.energies, scan.quantity == "optical density"
        options: dict[str, Any] = {"transmission": transmission, "components": _COMPONENTS}
        try:
            photons = photons or PhotonSource(cube, energies, **options).photons
        except ValueError:
            raise ValueError("this cube shows no noise to tell its photons from. Give --photons.") from None
        clean = PhotonSource(straightened(cube), energies, photons=photons, **options).clean
        return cls(clean, energies, photons, transmission)

    @classmethod
    def of_phantom(cls, sample: Sample, photons: float | None = None) -> "Noiseless":
        source = PhotonSource(sample, photons=photons)
        return cls(source.clean, source.energies, source.photons, source.transmission)

    def source(self, **conditions: Any) -> PhotonSource:
        counting: dict[str, Any] = {"photons": self.photons, "transmission": self.transmission}
        return PhotonSource(self.cube, self.energies, components=None, **counting, **conditions)

    def variance(self, values: Floats) -> Floats:
        """That of readings of these values, at the full dwell."""
        return (np.exp(values) if self.transmission else values) / self.photons

    @property
    def note(self) -> str:
        where = "in the open beam" if self.transmission else "per unit of signal"
        photons = f"{self.photons:,.0f}" if self.photons >= 100 else f"{self.photons:.3g}"
        return (
            f"Every reading counts fresh photons, {photons} {where} at the full dwell. "
            "Errors are against the sample without noise."
        )
