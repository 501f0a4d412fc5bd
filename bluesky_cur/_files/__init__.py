"""Cubes and spectra in, results out."""

from ._cube import Cube, read_cube
from ._export import export
from ._references import read_references, reference_array
from ._spectra import read_energies
from ._xarray import to_xarray

__all__ = [
    "Cube",
    "export",
    "read_cube",
    "read_energies",
    "read_references",
    "reference_array",
    "to_xarray",
]
