"""Chemical maps and the spectra of regions, from a record."""

from ._map import ChemicalMap, chemical_map, map_warnings
from ._mean_error import half_width, mean_error
from ._region import RegionSpectrum, region_spectrum

__all__ = [
    "ChemicalMap",
    "RegionSpectrum",
    "chemical_map",
    "half_width",
    "map_warnings",
    "mean_error",
    "region_spectrum",
]
