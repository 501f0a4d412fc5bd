"""Array type aliases, and look-ups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]


def on_grid(values: Floats, pixels: Ints, shape: tuple[int, int]) -> Floats:
    """An image with these values at these pixels, and NaN elsewhere."""
    grid = np.full(shape, np.nan)
    grid.flat[pixels] = values
    return grid


def locate(ascending: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """Each wanted number's place in an ascending list, and whether it is there at all."""
    if not ascending.size:
        return np.zeros_like(wanted), np.zeros(wanted.size, bool)
    places = np.minimum(np.searchsorted(ascending, wanted), ascending.size - 1)
    return places, ascending[places] == wanted
