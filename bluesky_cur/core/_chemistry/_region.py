"""The mean spectrum of some pixels."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats
from .._record import Record


@dataclass(frozen=True, eq=False)
class RegionSpectrum:
    """The mean spectrum of some pixels, with a two-sided band at each energy.

    Attributes
    ----------
    energies, value, lower, upper : numpy.ndarray
        The band is at the scan's confidence, and NaN if the scan has no bound.
    measured : int
        The pixels among them whose whole spectrum was measured. With none, the spectrum is the model's, which
        pulls an unusual grain toward the rest; the band allows for that as far as the images show.
    pixels : int
        The pixels among them that have a value.
    """

    energies: Floats
    value: Floats
    lower: Floats
    upper: Floats
    measured: int
    pixels: int = 0

    def __repr__(self) -> str:
        half = np.median(self.upper - self.lower) / 2
        return (
            f"<RegionSpectrum of {self.pixels} pixels ({self.measured} measured) at {self.energies.size} "
            f"energies: {'no band' if np.isnan(half) else f'typically +/-{half:.2g}'}>"
        )


def region_spectrum(record: Record, where: Bools, signal: int) -> RegionSpectrum:
    raise NotImplementedError
