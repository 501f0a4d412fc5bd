"""The fitted CUR model."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from ._maps import Maps


@dataclass(frozen=True, eq=False)
class Model:
    """One signal in one region: its image at energy ``e`` is ``offset[e] + coefficients[:, e] @ maps``."""

    #: C U transposed: a row for each of `Maps.values`, and a column for each energy.
    coefficients: Floats
    #: A spectrum common to all pixels.
    offset: Floats


def exact_at_images(coefficients: Floats, offset: Floats, maps: Maps, signal: int) -> Model:
    coefficients[:, maps.energies], offset[maps.energies] = 0, 0
    coefficients[maps.rows(signal), maps.energies] = np.eye(maps.energies.size)
    return Model(coefficients, offset)


def interpolation(maps: Maps, signal: int, axis: Floats) -> Model:
    """The model before there is any spectrum: straight lines between the images."""
    order = np.argsort(axis[maps.energies])
    coefficients = np.zeros((len(maps.values), axis.size))
    for image in order:
        coefficients[maps.rows(signal)][image] = np.interp(axis, axis[maps.energies][order], order == image)
    return Model(coefficients, np.zeros(axis.size))
