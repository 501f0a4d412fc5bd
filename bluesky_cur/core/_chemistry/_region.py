"""The mean spectrum of some pixels."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._cube import Cube
from .._record import Record
from ._mean_error import half_width, mean_error

_CHUNK = 2**22
#: A replayed image is exact but for this share of the signal.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class RegionSpectrum:
    """The mean spectrum of some pixels, with a two-sided band at each energy.

    Attributes
    ----------
    energies, value, lower, upper : numpy.ndarray
        The band is at the scan's confidence, and NaN if the scan has no bound.
    measured : int
        The pixels among them whose spectra were read. With none, the spectrum is the cube's, which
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
    """The stored cube's mean, corrected by the panel's readings among these pixels.

    The band is that of today's fit. If another release made the run, their distance adds to it.
    """
    settings, cube, count, measured = record.settings, record.cubes[signal], 0, 0
    total, variance, distance = np.zeros((3, settings.energies.size))
    for part in record.analysis.of(signal):
        model, panel = part.fit.model, part.fit.panel
        inside = where.ravel()[model.pixels]
        if not (size := int(inside.sum())):
            continue
        probes = int(inside[panel.columns].sum())
        count, measured = count + size, measured + probes
        correction, factor = mean_error(part, inside / size)
        today = model.spectra @ (model.images @ inside) / size
        # The measured pixels follow their readings, whatever the stored cube has there.
        apart = np.nan_to_num(_mean(cube, model.pixels[inside]) - today) * (1 - probes / size)
        total += size * (today + correction + apart)
        variance += size**2 * np.sum(factor**2, axis=1)
        distance += size * np.abs(apart)
    if not count:
        raise ValueError("The region holds no pixel that the scan has a value for.")
    value, width = total / count, (half_width(variance, settings.confidence) + distance) / count
    width += _ROUNDING * np.abs(value).max()
    if record.withheld(signal):
        width *= np.nan
    return RegionSpectrum(settings.energies.copy(), value, value - width, value + width, measured, count)


def _mean(cube: Cube, pixels: Ints) -> Floats:
    """NaN at an energy at which a pixel has no value."""
    parts = np.array_split(pixels, 1 + pixels.size * cube.settings.energies.size // _CHUNK)
    return np.sum([cube.spectra(part).sum(axis=1) for part in parts], axis=0) / pixels.size
