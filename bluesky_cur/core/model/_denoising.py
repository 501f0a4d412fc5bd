"""Taking the noise out of images whose dwell was short.

Each image is regressed on all of them, as read and smoothed. The noise model says how much of each
covariance is noise, so the regression is that of the image without its noise (Stein's identity): a Wiener
filter across energy and place. Stored runs depend on `Denoising.removed`: do not change its sums.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import chdtri

from .._arrays import Floats, Ints
from .._packing import pack, unpack
from .._tuning import TUNING
from ..instrument import Alignment, Noise, resampled
from ._maps import Maps, shares

#: The widths of the Gaussians, in pixels. The first leaves an image as it was read.
WIDTHS = (0.0, 0.7, 2.0, 6.0)
_MOST_PIXELS = 40_000


@dataclass(frozen=True, eq=False)
class Denoising:
    #: (image, regressor): the weights of the images at each width in turn, and of a constant 1.
    mix: Floats
    #: The columns of the maps that are left as they were read: grains that smoothing would wipe out.
    sharp: Ints

    def removed(self, maps: Maps, signal: int) -> Floats:
        """What is to be taken from the signal's images as they were read, (image, pixel)."""
        count, removed = len(self.mix), np.repeat(self.mix[:, -1:], maps.pixels.size, axis=1)
        for index, images in enumerate(_smoothed(maps, signal)):
            for row, weights in zip(removed, self.mix[:, index * count : (index + 1) * count], strict=True):
                row += weights @ images
        removed[:, self.sharp] = removed[:, ~maps.valid] = 0
        return removed

    def smoothed_away(self, *, line: bool) -> Floats:
        """How much of a change in one pixel, or in one line, is taken out there: (image, changed image)."""
        impulse = np.pad([1.0], int(3 * WIDTHS[-1]) + 1)
        centres = np.array([gaussian_filter(impulse, width, truncate=3).max() for width in WIDTHS])
        return centres ** (1 if line else 2) @ self.mix[:, :-1].reshape(len(self.mix), len(WIDTHS), -1)

    def to_json(self) -> dict[str, Any]:
        return {"images": len(self.mix), "mix": pack(self.mix, "<f8"), "sharp": pack(self.sharp, "<i8")}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Denoising":
        mix = np.array(unpack(stored["mix"], "<f8", (stored["images"], -1)))
        return cls(mix, np.array(unpack(stored["sharp"], "<i8", (-1,)), np.intp))


def denoise(maps: Maps, signal: int, noise: Noise, alignment: Alignment) -> tuple[Denoising, Floats]:
    """Denoise a signal's images in place. Return how, and the covariance of the error left in them."""
    images, valid = maps.values[maps.rows(signal)], np.flatnonzero(maps.valid)
    some = valid[:: 1 + valid.size // _MOST_PIXELS]

    def variance(row: int, read: Floats, expected: Floats) -> Any:
        stack = shares(maps.stacks[row])
        return sum(noise.against(read, expected, at.energy, at.dwell) * share**2 for at, share in stack)

    levels = np.array([np.mean(variance(row, image[some], image[some])) for row, image in enumerate(images)])
    # The noise's covariance among the regressors, (width, image, width, image).
    of_noise = np.zeros((len(WIDTHS), len(images)) * 2)
    for row, blocks in enumerate(maps.stacks):
        fractions = (tuple((alignment.motion(block)[:2] % 1).round(1)) for block in blocks)
        of_noise[:, row, :, row] = levels[row] * np.mean([_passed(each) for each in fractions], axis=0)
    regressors = np.vstack([each[:, some] for each in _smoothed(maps, signal)])
    mix, left = wiener(regressors, of_noise.reshape(len(regressors), -1), len(images))

    found = Denoising(mix, valid[:0])
    removed, apart = found.removed(maps, signal), np.zeros(maps.pixels.size)
    for row in np.flatnonzero(levels).tolist():
        allowed = variance(row, images[row], images[row] - removed[row])
        apart += removed[row] ** 2 / np.maximum(allowed, levels[row])
    sharp = np.flatnonzero(apart > chdtri(len(images), min(TUNING.sharp / valid.size, 1)))
    removed[:, sharp] = 0
    images -= removed
    return replace(found, sharp=sharp), left


def wiener(regressors: Floats, of_noise: Floats, count: int) -> tuple[Floats, Floats]:
    """The best linear estimate of the noise in the first `count` regressors, and its error's covariance.

    A direction that varies no more than noise would is taken for noise alone, which reduces the rank.
    """
    mean = regressors.mean(axis=1, keepdims=True)
    roots = np.sqrt(np.diag(of_noise))
    inverse = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    powers, vectors = np.linalg.eigh(of_noise * np.outer(inverse, inverse))
    whitening = (vectors[:, powers > 1e-9] / np.sqrt(powers[powers > 1e-9])).T * inverse
    white = whitening @ (regressors - mean)
    powers, vectors = np.linalg.eigh(white @ white.T / white.shape[1])
    directions = vectors.T @ whitening
    mix = of_noise[:count] @ (directions.T / np.maximum(powers, 1)) @ directions
    return np.hstack([mix, -mix @ mean]), of_noise[:count, :count] - mix @ of_noise[:, :count]


def _smoothed(maps: Maps, signal: int) -> Iterator[Floats]:
    """Yield the images at each width, in one array that is used again. Only valid pixels are averaged."""
    images, (y, x) = maps.values[maps.rows(signal)], np.divmod(maps.pixels, maps.shape[1])
    grid = np.zeros((np.ptp(y) + 1, np.ptp(x) + 1))
    places, found = (y - y.min()) * grid.shape[1] + x - x.min(), np.empty_like(images)

    def blurred(values: Any, width: float) -> Floats:
        grid.ravel()[places] = values
        return gaussian_filter(grid, width, truncate=3).ravel()[places]

    yield images
    for width in WIDTHS[1:]:
        weights = np.maximum(blurred(maps.valid, width), 1e-9)
        for row, image in zip(found, images, strict=True):
            row[:] = blurred(image, width) / weights
        yield found


@cache
def _passed(fraction: tuple[float, float]) -> Floats:
    """The covariance between the widths of white noise that was resampled by this fraction of a pixel."""
    reach = int(3 * WIDTHS[-1]) + 4
    impulse = np.nan_to_num(resampled(np.pad([[1.0]], reach), np.array([*fraction, 0, 0])))
    kernels = np.array([gaussian_filter(impulse, width, truncate=3).ravel() for width in WIDTHS])
    return kernels @ kernels.T
