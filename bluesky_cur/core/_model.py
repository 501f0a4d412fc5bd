"""The fitted CUR model."""

from dataclasses import dataclass

from ._arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Model:
    """Every image of the cube as a combination of the measured ones.

    The image at energy ``e`` is ``offset[e] + sum(coefficients[k, e] * image[energies[k]])``.
    """

    #: Indices of the imaged energies, (k,).
    energies: Ints
    #: C U transposed, (k, n_energies).
    coefficients: Floats
    #: A spectrum common to all pixels, (n_energies,).
    offset: Floats
