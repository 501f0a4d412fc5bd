"""Chemical maps and the spectra of regions, from a record."""

from ._map import ChemicalMap, chemical_map, map_warnings
from ._mean import mean_of_map
from ._region import RegionSpectrum, region_spectrum

__all__ = [
    "ChemicalMap",
    "RegionSpectrum",
    "chemical_map",
    "map_warnings",
    "mean_of_map",
    "region_spectrum",
]
