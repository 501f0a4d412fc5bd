"""The fitted CUR model."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from ._denoising import Denoising
from ._maps import Maps


@dataclass(frozen=True, eq=False)
class Model:
    """One signal in one region: its image at energy ``e`` is ``offset[e] + coefficients[:, e] @ maps``."""

    #: C U transposed: a row for each of `Maps.values`, and a column for each energy.
    coefficients: Floats
    #: A spectrum common to all pixels.
    offset: Floats
    #: With a free dwell, how the signal's images in `maps` follow from those that were read.
    denoising: Denoising | None = None


def interpolation(maps: Maps, signal: int, axis: Floats, denoising: Denoising | None) -> Model:
    """The model before there is any spectrum: straight lines between the images."""
    order = np.argsort(axis[maps.energies])
    coefficients = np.zeros((len(maps.values), axis.size))
    for image in order:
        coefficients[maps.rows(signal)][image] = np.interp(axis, axis[maps.energies][order], order == image)
    return Model(coefficients, np.zeros(axis.size), denoising)
