"""Maps between their pixels."""

import numpy as np
from scipy import ndimage

from .._arrays import Bools, Floats

_PAD = 3
_SWEEPS = 12
#: The four cubic B-splines that cover a pixel, and their slopes, as polynomials in the fraction.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SLOPES = _BASIS[1:] * np.array([[1], [2], [3]])
_CHUNK = 16384
#: How far beyond its outermost pixels an image is trusted, in pixels.
_SLACK = 0.15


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
    for _ in range(_SWEEPS):  # The operator's largest eigenvalue is 64, so a step under 1/32 is stable.
        found -= holes * ndimage.laplace(ndimage.laplace(found)) / 40
    return np.where(holes, found, image)


class Splines:
    """Cubic splines through a stack of maps, (map, y, x). A pixel that any map lacks is outside."""

    def __init__(self, maps: Floats) -> None:
        self.known: Bools = np.asarray(np.isfinite(maps).all(axis=0))
        self._width = maps.shape[2] + 2 * _PAD
        self._knots = np.empty(((maps.shape[1] + 2 * _PAD) * self._width, len(maps)))
        for index, one in enumerate(maps):
            padded = np.pad(filled(one), _PAD, mode="edge")
            self._knots[:, index] = ndimage.spline_filter(padded, mode="nearest").ravel()
        self._around = (np.arange(-1, 3)[:, None] * self._width + np.arange(-1, 3)).ravel()

    def covers(self, y: Floats, x: Floats, slack: float = _SLACK) -> Bools:
        """Whether places lie among known pixels, or within `slack` of the outermost."""
        return among(self.known, y, x, slack)

    def at(self, y: Floats, x: Floats, *, slopes: bool = False) -> Floats:
        """Return (place, map); with `slopes`, (place, 3, map) for the value and its slopes along y and x."""
        found = np.empty((y.size, 3 if slopes else 1, self._knots.shape[1]))
        for start in range(0, y.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            (row, down, d_down), (column, along, d_along) = (
                _weights(at[part], size) for at, size in zip((y, x), self.known.shape, strict=True)
            )
            pairs = [(down, along), (d_down, along), (down, d_along)][: found.shape[1]]
            weights = np.stack([(a[:, :, None] * b[:, None]).reshape(-1, 16) for a, b in pairs], axis=1)
            found[part] = weights @ self._knots.take(
                (row * self._width + column)[:, None] + self._around, axis=0
            )
        return found if slopes else found[:, 0]


def among(known: Bools, y: Floats, x: Floats, slack: float = _SLACK) -> Bools:
    """Whether places lie among the `known` pixels, (y, x), or within `slack` of the outermost."""
    ny, nx = known.shape
    inside = (y >= -slack) & (y <= ny - 1 + slack) & (x >= -slack) & (x <= nx - 1 + slack)
    if not known.all():
        for rows in np.floor(y + slack), np.ceil(y - slack):
            for columns in np.floor(x + slack), np.ceil(x - slack):
                inside &= known[rows.astype(np.intp).clip(0, ny - 1), columns.astype(np.intp).clip(0, nx - 1)]
    return inside


def _weights(at: Floats, size: int) -> tuple[np.ndarray, Floats, Floats]:
    at = np.clip(at, -0.5, size - 0.5) + _PAD
    first = at.astype(np.intp)
    powers = np.vander(at - first, 4, increasing=True)
    return first, powers @ _BASIS, powers[:, :3] @ _SLOPES


def resampled(image: Floats, motion: Floats) -> Floats:
    """Put an image on the sample's grid: NaN where it did not see the sample.

    Its pixel (y, x) saw the sample at (y, x) + motion[:2] + motion[2:] * (y / (ny - 1) - 1/2).
    """
    if not motion.any():
        return image
    ny, nx = image.shape
    y = (np.arange(ny) - motion[0] + motion[2] / 2) / (1 + motion[2] / (ny - 1))
    x = np.arange(nx) - (motion[1] + motion[3] * (y / (ny - 1) - 0.5))[:, None]
    y = np.broadcast_to(y[:, None], x.shape)
    values = ndimage.map_coordinates(filled(image), [y, x], mode="nearest")
    nearest = image[np.rint(y).astype(np.intp).clip(0, ny - 1), np.rint(x).astype(np.intp).clip(0, nx - 1)]
    values = np.where(np.isfinite(nearest), values, nearest)
    return np.where(among(~np.isnan(image), y, x, _SLACK), values, np.nan)
