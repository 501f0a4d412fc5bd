"""A cube's values between its pixels and between its energies."""

from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from ._lazy_cube import Floats

_CACHED_PIXELS = 2**24


class Interpolator:
    """Exact on the grid. Between pixels it is bilinear or a cubic spline, and between energies linear.

    A NaN reaches no further than the next pixel.
    """

    def __init__(self, cube: Any, energies: Floats, cubic: bool) -> None:
        self._cube, self._cubic = cube, cubic
        self._order = np.argsort(energies, kind="stable")
        self._ascending = energies[self._order]
        images = max(_CACHED_PIXELS // (cube.shape[1] * cube.shape[2]), 2)
        self._spline = lru_cache(images)(self._fit_spline)

    def in_image(self, e: int, rows: Floats, columns: Floats) -> Floats:
        """The image `e` at fractional indices inside the cube."""
        linear = _bilinear(self._cube, e, rows, columns)
        between = ((rows % 1 > 0) | (columns % 1 > 0)) & np.isfinite(linear)
        if self._cubic and between.any():
            where = [rows[between], columns[between]]
            linear[between] = ndimage.map_coordinates(self._spline(e), where, mode="mirror", prefilter=False)
        return linear

    def at_energies(self, energies: Floats, rows: Floats, columns: Floats) -> Floats:
        """Each place at its own energy; beyond the cube's range, at the nearest end."""
        rank = np.interp(energies, self._ascending, np.arange(len(self._order)))
        values = np.zeros(len(rank))
        for near in range(int(rank.min()), int(np.ceil(rank.max())) + 1):
            weight = 1 - np.abs(rank - near)
            if (used := weight > 0).any():
                values[used] += weight[used] * self.in_image(self._order[near], rows[used], columns[used])
        return values

    def _fit_spline(self, e: int) -> Floats:
        image = np.asarray(self._cube[e], dtype=float)
        if (missing := ~np.isfinite(image)).any():
            nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
            image = image[tuple(nearest)]
        return ndimage.spline_filter(image, mode="mirror")


def _bilinear(cube: Any, e: int, rows: Floats, columns: Floats) -> Floats:
    """Bilinear values that touch only the pixels they need, so a NaN spreads no further."""
    top, left = rows.astype(np.intp), columns.astype(np.intp)
    down, right = rows - top, columns - left
    if not (down.any() or right.any()):
        return np.array(cube[e, top, left], dtype=float)
    values = np.zeros(len(rows))
    for dy, dx in product((0, 1), repeat=2):
        weight = (down if dy else 1 - down) * (right if dx else 1 - right)
        used = weight > 0
        values[used] += weight[used] * cube[e, top[used] + dy, left[used] + dx]
    return values
