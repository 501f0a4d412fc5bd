"""One region's closed steps, arranged for fitting."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats, Ints
from ..instrument import Alignment, Noise, current_steps, expected_drift, key
from ..measurements import Ledger
from ._denoising import Denoising, denoise
from ._maps import Maps, shares
from ._readings import Readings


class Survey:
    """Arrays with an entry for each pixel run over `maps.pixels`."""

    def __init__(self, ledger: Ledger, alignment: Alignment, label: int, noises: Sequence[Noise]) -> None:
        settings = self.settings = ledger.settings
        self.registered = alignment.registered
        self.maps, self.noises = Maps(ledger, alignment, label), noises
        maps, count = self.maps, self.maps.energies.size
        #: Each image's shift, and its variance along one axis.
        self.shifts, self.shift_variances = np.zeros((count, 2)), np.zeros(count)
        for row, stack in enumerate(maps.stacks):
            for block, share in shares(stack):
                self.shifts[row] += share * alignment.drift(block)[:2]
                self.shift_variances[row] += share * alignment.variances.get(key(block), 0.0)
        #: The shift at each energy, as the first sweep found it.
        self.runout = expected_drift(ledger, alignment.drifts, next(current_steps(ledger, "sweep"), -1) + 1)
        #: For each signal: how its images were denoised, and the covariance of the noise left in them.
        self.denoised: list[tuple[Denoising | None, Floats]] = [
            denoise(maps, signal, noise, alignment)
            if settings.dwell and count and maps.valid.any()
            else (None, np.zeros((count, count)))
            for signal, noise in enumerate(noises)
        ]
        self.readings = Readings(ledger, alignment, maps, noises)
        #: Whether readings stand in the cube. Those off the grid do not, nor those of a short dwell.
        self.keeps_readings = not self.registered and settings.dwell is None
        #: The pixels at which a whole spectrum has been measured.
        self.sampled: Bools = np.zeros(maps.pixels.size, bool)
        self.sampled[self.readings.place[self.readings.columns[0]]] = True

    @cached_property
    def units(self) -> int:
        """How many pixels or lines there are to draw from."""
        units = self.maps.pixels[self.maps.valid] // self.settings.unit_width
        return max(int(np.count_nonzero(np.diff(units, prepend=-1))), 1)

    @cached_property
    def width(self) -> float:
        """The mean number of pixels in one of them."""
        return max(int(self.maps.valid.sum()), 1) / self.units

    @cached_property
    def inferred(self) -> Bools:
        """The energies at which the cube is the model's."""
        return ~(self.keeps_readings & np.isin(np.arange(self.settings.energies.size), self.maps.energies))

    @cached_property
    def unread(self) -> Floats:
        """The share of each pixel's spectrum that the model supplies, the images aside."""
        readings, inferred = self.readings, self.inferred
        read = readings.place[readings.whole][inferred[readings.energy[readings.whole]]]
        counts = np.bincount(read, minlength=self.sampled.size) * self.keeps_readings
        return np.maximum(1 - counts / max(inferred.sum(), 1), 0) * self.maps.valid

    def absorbed(self, chosen: Ints) -> Floats:
        """By how much these readings' squared residuals are too small: a visit's shift takes up two."""
        counts = np.bincount(self.readings.visit)[self.readings.visit[chosen]]
        return counts / np.maximum(counts - 2 * self.registered, 1)

    @property
    def complete(self) -> bool:
        return self.keeps_readings and not (self.inferred.any() and self.unread.any())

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

    def gradient(self, image: Floats) -> Floats:
        """Along y and x at each pixel, or zero beside one that has no value."""
        grid = np.full(self.settings.n_pixels, np.nan)
        grid[self.maps.pixels] = np.where(self.maps.valid, image, np.nan)
        found = np.reshape(np.gradient(grid.reshape(self.settings.shape)), (2, -1))[:, self.maps.pixels]
        return np.nan_to_num(found, copy=False)

    def steepness(self, image: Floats) -> Floats:
        return np.sum(self.gradient(image) ** 2, axis=0)
