"""The phantoms' energy grids and pure spectra."""

import numpy as np
from numpy.typing import ArrayLike

from ._lazy_cube import Floats

# In eV: iron's K edge in an oxide, neodymium's L1 edge and manganese's K edge.
EDGES = {"Fe": 7120.0, "Nd": 7126.0, "Mn": 6539.0}

_EVEN_SPAN = 120.0  # eV
_CORE_HOLE = 1.25  # eV, the full width of iron's K level
# A usual XANES scan: its regions' bounds about the edge, and their steps. It has 162 points.
_BOUNDS, _STEPS = (-100.0, -20.0, 30.0, 210.0), (5.0, 0.5, 4.0)


def energy_grid(energies: str | ArrayLike, count: int, edge: float) -> Floats:
    """The energies that `phantom` was asked for."""
    if not isinstance(energies, str):
        given = np.array(energies, dtype=float)
        if given.shape != (count,) or not np.isfinite(given).all() or (np.diff(given) <= 0).any():
            raise ValueError(f"energies must be {count} finite values in ascending order, to match shape")
        return given
    if energies == "even":
        return EDGES["Fe"] + _EVEN_SPAN * (np.linspace(0, 1, count) - edge)
    if energies != "uneven":
        raise ValueError(f'energies must be "even", "uneven" or an array in eV, not {energies!r}')
    steps = np.cumsum([0, *(np.diff(_BOUNDS) / _STEPS)])
    joins = np.rint(steps / steps[-1] * (count - 1))
    return EDGES["Fe"] + np.interp(np.arange(count), joins, _BOUNDS)


def spectrum(above: Floats, rng: np.random.Generator) -> Floats:
    """A normalised spectrum at energies `above` its edge, in eV."""

    def peak(centre: float, width: float) -> Floats:
        return np.exp(-0.5 * ((above - centre) / width) ** 2)

    step = 0.5 + np.arctan(above / rng.uniform(1.2, 2.2)) / np.pi
    white_line = rng.uniform(0.2, 0.8) * peak(rng.uniform(5, 9), rng.uniform(2.5, 4.5))
    pre_edge = rng.uniform(0.03, 0.12) * peak(rng.uniform(-10, -7), 1.2)
    k = 0.512 * np.sqrt(np.maximum(above, 0))  # the photoelectron's wavenumber, per angstrom
    envelope = rng.uniform(0.1, 0.25) * (1 - np.exp(-((k / 1.8) ** 4))) * np.exp(-0.04 * k**2)
    oscillations = envelope * np.sin(2 * k * rng.uniform(1.8, 3.0) + rng.uniform(0, 2 * np.pi))
    return 0.03 + step * (1 + oscillations) + white_line + pre_edge


def narrow_peak(above: Floats, rng: np.random.Generator) -> Floats:
    """A Lorentzian of height 1 and the core hole's width, somewhere below the edge."""
    return 1 / (1 + (2 * (above - rng.uniform(-14, -5)) / _CORE_HOLE) ** 2)
