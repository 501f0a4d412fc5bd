"""Images between their pixels."""

import numpy as np
from scipy import ndimage

from .._arrays import Bools, Floats


def filled(image: Floats) -> Floats:
    """Give each pixel that is not finite the value of the nearest one that is."""
    bad = ~np.isfinite(image)
    if bad.all():
        return np.zeros_like(image)
    if not bad.any():
        return image
    return image[tuple(ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True))]


def interpolated(image: Floats, holes: Bools) -> Floats:
    """Fill holes so that the image bends least: Jacobi's iteration for the squared Laplacian."""
    found = filled(np.where(holes, np.nan, image))
    found = np.where(holes, ndimage.uniform_filter(found, 3, mode="nearest"), found)
    for _ in range(12):  # The operator's largest eigenvalue is 64, so a step under 1/32 is stable.
        found -= holes * ndimage.laplace(ndimage.laplace(found)) / 40
    return np.where(holes, found, image)


def nearest(image: Floats, places: Floats) -> Floats:
    """The value of the pixel in which each place, (y or x, ...), lies. It is NaN outside the grid."""
    return ndimage.map_coordinates(image, places, order=0, mode="grid-constant", cval=np.nan)


def resampled(image: Floats, motion: Floats) -> Floats:
    """Put an image on the sample's grid: NaN where it did not see the sample.

    Its pixel (y, x) saw the sample at (y, x) + motion[:2] + motion[2:] * (y / (ny - 1) - 1/2).
    """
    if not motion.any():
        return image
    along = np.linspace(-0.5, 0.5, len(image))[:, None]
    places = np.indices(image.shape) - motion[:2, None, None] - motion[2:, None, None] * along
    near = nearest(image, places)
    # Beyond its border, an image goes on with the slope that it has there.
    values = ndimage.map_coordinates(
        np.pad(filled(image), 3, "reflect", reflect_type="odd"), places + 3, mode="nearest"
    )
    return np.where(np.isfinite(near), values, near)
