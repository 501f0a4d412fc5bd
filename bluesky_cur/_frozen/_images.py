"""The sums that finish an image: resampling, filling in what saturated, and denoising."""

import numpy as np
from scipy import ndimage

from ..core._arrays import Bools, Floats, Ints
from ._layout import unpacked
from ._stored import Json

#: How far beyond its outermost pixels an image is trusted, in pixels.
_SLACK = 0.15
#: The widths of the denoising's Gaussians, in pixels.
_WIDTHS = 0.7, 2.0, 6.0


def filled(image: Floats) -> Floats:
    """Give each pixel that is not finite the value of the nearest one that is."""
    bad = ~np.isfinite(image)
    if bad.all():
        return np.zeros_like(image)
    return image[tuple(ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True))]


def resampled(image: Floats, motion: Floats) -> Floats:
    """Put an image on the sample's grid: NaN where it did not see the sample.

    Its pixel (y, x) saw the sample at (y, x) + motion[:2] + motion[2:] * (y / (ny - 1) - 1/2).
    """
    if not motion.any():
        return image
    (ny, nx), (y, x) = image.shape, np.indices(image.shape)
    y = (y - motion[0] + motion[2] / 2) / (1 + motion[2] / (ny - 1))
    x = x - (motion[1] + motion[3] * (y / (ny - 1) - 0.5))

    def at(rows: Floats, columns: Floats) -> Floats:
        return image[rows.astype(int).clip(0, ny - 1), columns.astype(int).clip(0, nx - 1)]

    nearest = at(np.rint(y), np.rint(x))
    values = ndimage.map_coordinates(filled(image), [y, x], mode="nearest")
    inside = (y >= -_SLACK) & (y <= ny - 1 + _SLACK) & (x >= -_SLACK) & (x <= nx - 1 + _SLACK)
    for rows in np.floor(y + _SLACK), np.ceil(y - _SLACK):
        for columns in np.floor(x + _SLACK), np.ceil(x - _SLACK):
            inside &= ~np.isnan(at(rows, columns))
    return np.where(inside, np.where(np.isfinite(nearest), values, nearest), np.nan)


def patch(images: Floats, valid: Bools) -> None:
    """Replace each infinite value in place, by least squares on the pixel's other images."""
    infinite = np.isinf(images) & valid
    whole, columns = images[:, valid & ~infinite.any(axis=0)], np.flatnonzero(infinite.any(axis=0))
    gram = whole @ whole.T
    for lost in np.unique(infinite[:, columns], axis=1).T if columns.size else ():
        part = columns[(infinite[:, columns] == lost[:, None]).all(axis=0)]
        weights = gram[np.ix_(lost, ~lost)] @ np.linalg.pinv(gram[np.ix_(~lost, ~lost)], 1e-10)
        images[np.ix_(lost, part)] = weights @ images[np.ix_(~lost, part)]


def noise(images: Floats, valid: Bools, pixels: Ints, nx: int, denoising: Json) -> Floats:
    """The stored mix of the images as read, as smoothed over the valid pixels at each width, and of 1."""
    y, x = (each - each.min() for each in np.divmod(pixels, nx))
    box = np.zeros((len(images) + 1, y.max() + 1, x.max() + 1))
    box[:, y, x] = np.vstack([valid, images])
    mix = unpacked(denoising["mix"]).reshape(len(images), -1)
    as_read, *mixes = np.split(mix[:, :-1], 1 + len(_WIDTHS), axis=1)
    removed = mix[:, -1:] + as_read @ images
    for width, weights in zip(_WIDTHS, mixes, strict=True):
        smoothed = ndimage.gaussian_filter(box, (0, width, width), truncate=3)[:, y, x]
        removed += weights @ smoothed[1:] / np.maximum(smoothed[0], 1e-9)
    removed[:, unpacked(denoising["sharp"], "<i8")] = 0
    return removed
