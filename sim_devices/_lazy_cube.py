"""A noisy mixture of species whose entries are computed when they are asked for."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates
from scipy.special import ndtri

Floats = NDArray[np.floating[Any]]

# Above this mean, a skew-corrected normal quantile stands in for the Poisson quantile.
_FEW_PHOTONS = 20.0


class LazyCube:
    """A read-only (energy, y, x) array that is never held whole.

    ``cube[e]`` is an image. ``cube[e, ys, xs]`` takes integers or index arrays that broadcast.
    An entry's noise depends on its index alone, so it is the same however it is reached.
    """

    ndim = 3
    dtype = np.dtype(np.float64)

    def __init__(
        self,
        spectra: Floats,
        maps: Floats,
        shifts: Floats,
        gain: float | None,
        key: int,
        transmission: bool = False,
    ) -> None:
        self.shape = (len(spectra), *maps.shape[1:])
        self._spectra, self._maps, self._shifts = spectra, maps, shifts
        self._gain, self._key, self._transmission = gain, np.uint64(key), transmission

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, tuple):
            index = (index, *np.ogrid[: self.shape[1], : self.shape[2]])
        if len(index) != 3 or any(np.asarray(part).dtype.kind not in "iu" for part in index):
            raise IndexError("a lazy cube takes cube[e] or cube[e, ys, xs], with integers or integer arrays")
        parts = np.broadcast_arrays(*(np.arange(n)[part] for n, part in zip(self.shape, index, strict=True)))
        e, y, x = (part.ravel() for part in parts)
        values = self._expected(e, y, x)
        if self._gain is not None:
            uniform = _hash_to_uniform(np.ravel_multi_index((e, y, x), self.shape), self._key)
            if self._transmission:
                photons = _poisson_quantile(uniform, np.exp(-values) * self._gain)
                values = -np.log(np.maximum(photons, 0.5) / self._gain)
            else:
                values = _poisson_quantile(uniform, values * self._gain) / self._gain
        return values.reshape(parts[0].shape)[()]

    def _expected(self, e: NDArray[np.intp], y: NDArray[np.intp], x: NDArray[np.intp]) -> Floats:
        if self._shifts.any():
            where = [y - self._shifts[e, 0], x - self._shifts[e, 1]]
            amounts = (map_coordinates(layer, where, order=1, mode="nearest") for layer in self._maps)
        else:
            amounts = (layer[y, x] for layer in self._maps)
        total = np.zeros(len(e))
        for amount, spectrum in zip(amounts, self._spectra.T, strict=True):
            total += amount * spectrum[e]
        return total


def _hash_to_uniform(counter: NDArray[np.intp], key: np.uint64) -> Floats:
    """The `counter`-th outputs of the SplitMix64 generator, inside (0, 1)."""
    bits = counter.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return ((bits >> np.uint64(16)) + 0.5) / 2.0**48


def _poisson_quantile(uniform: Floats, mean: Floats) -> Floats:
    z = ndtri(uniform)
    photons = np.maximum(np.rint(mean + np.sqrt(mean) * z + (z * z - 1) / 6), 0)
    pending = np.flatnonzero(mean < _FEW_PHOTONS)
    mass = np.exp(-mean[pending])
    left = uniform[pending] - mass
    count = 0
    while pending.size:
        photons[pending] = count
        count += 1
        more = (left > 0) & (mass > 0)
        pending = pending[more]
        mass = mass[more] * mean[pending] / count
        left = left[more] - mass
    return photons
