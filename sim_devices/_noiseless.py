"""A measured cube, told apart into a sample and the shot noise of so many photons."""

from numbers import Integral
from typing import Any

import numpy as np

from ._lazy_cube import Floats, LazyCube

_FILLING_ROUNDS = 8
_LAZY_IMAGES = 16


def leading_components(cube: Floats, count: int) -> Floats:
    """The nearest cube of this rank. Gaps are filled from it, but a pixel with no value at all stays NaN."""
    if cube.ndim != 3 or not np.isfinite(cube).any():
        raise ValueError(f"cube must be an (energy, y, x) array with values, not one of shape {cube.shape}")
    if not isinstance(count, Integral) or count < 1:
        raise ValueError("components must be a whole number from 1, or None for a cube without noise")
    spectra = cube.reshape(len(cube), -1)
    known = np.isfinite(spectra)
    fit = np.sum(spectra, axis=1, where=known, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    for _ in range(1 if known.all() else _FILLING_ROUNDS):
        filled = np.where(known, spectra, fit)
        basis = np.linalg.eigh(filled @ filled.T)[1][:, -count:]
        fit = basis @ (basis.T @ filled)
    fit[:, ~known.any(axis=0)] = np.nan
    return fit.reshape(cube.shape)


def photons_of(noisy: Any, clean: Any, transmission: bool, components: int) -> float:
    """The photons, per unit or in the open beam, whose shot noise is as large as `noisy` less `clean`.

    `components` is how many were fitted to `noisy` to get `clean`. Each has taken a little of the noise.
    """
    n_energies, ny, nx = clean.shape
    step = -(-n_energies // _LAZY_IMAGES) if isinstance(clean, LazyCube) else 1
    at_one_photon = squares = signal = 0.0
    for energy in range(0, n_energies, step):
        expected = clean[energy]
        noise = noisy[energy] - expected
        known = np.isfinite(noise)
        at_one_photon += np.sum(np.exp(expected[known]) if transmission else expected[known])
        squares += np.sum(noise[known] ** 2)
        signal += np.sum(expected[known] ** 2)
    left = max(1 - components / n_energies, 0) * max(1 - components / (ny * nx), 0)
    if not (left and at_one_photon > 0 and squares > 1e-14 * signal):
        raise ValueError("the cube shows no noise from which to tell its photons; give photons")
    return float(left * at_one_photon / squares)
