"""One region's closed steps, arranged for fitting."""

from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats
from ..instrument import Alignment
from ..measurements import Ledger
from ._maps import Maps
from ._readings import Readings


class Survey:
    """Arrays with an entry for each pixel run over `maps.pixels`."""

    def __init__(self, ledger: Ledger, alignment: Alignment, label: int) -> None:
        self.settings, self.registered = ledger.settings, alignment.registered
        self.shift_variance = alignment.variance
        self.maps = Maps(ledger, alignment, label)
        self.readings = Readings(ledger, alignment, self.maps)
        #: The pixels at which a whole spectrum has been measured.
        self.sampled: Bools = np.zeros(self.maps.pixels.size, bool)
        self.sampled[self.readings.place[self.readings.columns[0]]] = True
        #: The pixels whose spectra the model supplies. Readings off the grid do not stand in the cube.
        self.predicted: Bools = self.maps.valid & (self.registered | ~self.sampled)

    @property
    def complete(self) -> bool:
        imaged = self.maps.energies.size == self.settings.energies.size
        sampled = bool(self.readings.swept.all()) and not self.predicted.any()
        return not self.registered and (imaged or sampled)

    def brightness(self, signal: int) -> Floats:
        total = np.zeros(self.maps.pixels.size)
        for image in self.maps.values[self.maps.rows(signal)]:
            total += np.abs(image)
        return total / max(self.maps.energies.size, 1)

    @cached_property
    def sizes(self) -> Floats:
        """Each pixel's expected share of the residual, (signal, pixel), with mean 1.

        Four causes count alike: detector noise is constant, shot noise grows with the signal, a wrong
        spectrum scales with the square of the amount present, and a shift acts on gradients.
        """
        valid, sizes = self.maps.valid, np.ones((len(self.settings.signals), self.maps.pixels.size))
        for signal, size in enumerate(sizes if valid.any() else ()):
            brightness = self.brightness(signal)
            amount = brightness - np.median(brightness[valid])
            for term in brightness, amount**2, self.steepness(brightness):
                mean = term.mean(where=valid)
                size += term / mean if mean > 0 else 1.0
        return sizes / np.where(valid.any(), 4, 1)

    def steepness(self, image: Floats) -> Floats:
        """The squared gradient at each pixel."""
        grid = np.full(self.settings.n_pixels, np.nan)
        grid[self.maps.pixels] = np.where(self.maps.valid, image, np.nan)
        along_y, along_x = np.gradient(grid.reshape(self.settings.shape))
        return (np.fmax(along_y**2, 0) + np.fmax(along_x**2, 0)).ravel()[self.maps.pixels]
