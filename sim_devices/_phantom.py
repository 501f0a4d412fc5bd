"""A seeded sample of several iron-like species, as a XANES map would see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._lazy_cube import Floats, LazyCube

_ENERGY_SPAN = 120.0  # eV
_EDGE_ENERGY = 7120.0  # eV
_PIXEL = 0.5  # um
_SUBSTRATE = 0.01  # thickness of the film under the sample
_MAX_DENSE_ENTRIES = 250_000_000


@dataclass(frozen=True)
class Sample:
    """A phantom and its axes.

    Attributes
    ----------
    cube : array (energy, y, x)
        Absorption, with an edge step of about 1 where the sample is of typical thickness.
    energies : array
        In eV, ascending.
    y, x : array
        Pixel centres in micrometres.
    references : array (n_energies, n_species)
        The pure spectra. The rare species, if there is one, comes last.
    shifts : array (n_energies, 2)
        How far each image is displaced, as (dy, dx) in pixels.
    """

    cube: Any
    energies: Floats
    y: Floats
    x: Floats
    references: Floats
    shifts: Floats


def phantom(
    shape: tuple[int, int, int] = (120, 40, 40),
    *,
    seed: int = 0,
    species: int = 4,
    counts: float | None = 10_000,
    edge: float = 0.3,
    fill: float = 1.0,
    grains: int = 0,
    rare_grains: int = 0,
    jitter: float = 0.0,
    lazy: bool = False,
) -> Sample:
    """Make a sample whose thickness and chemistry vary across the field.

    Parameters
    ----------
    shape : (n_energies, ny, nx)
    seed : int
        Fixes the spectra, the maps and the noise.
    species : int
        How many species are mixed, not counting the rare one.
    counts : float or None
        Photons in a typical reading: shot noise is ``1 / sqrt(counts)`` of the cube's norm.
        None gives the same cube without noise.
    edge : float
        Where the absorption edge lies, as a fraction of the energy range.
    fill : float
        The fraction of the field that the sample covers.
    grains : int
        If positive, the sample is this many grains, a few pixels wide, instead of a film.
    rare_grains : int
        How many of the grains are of a species found nowhere else. On a film they are inclusions.
    jitter : float
        Standard deviation of each image's random shift along each axis, in pixels.
    lazy : bool
        Give a cube that computes ``cube[e]`` and ``cube[e, ys, xs]`` on demand, for shapes too large
        to hold. Its values are those of the dense cube, which is limited to 250 million entries.
    """
    rules = {
        "shape must be three positive integers": len(shape) == 3 and min(shape) >= 1,
        "the cube would exceed 2 GB; pass lazy=True": lazy or np.prod(shape) <= _MAX_DENSE_ENTRIES,
        "species must be at least 1": species >= 1,
        "counts must be positive, or None for no noise": counts is None or 0 < counts < np.inf,
        "edge must be a fraction from 0 to 1": 0 <= edge <= 1,
        "fill must be a fraction above 0, at most 1": 0 < fill <= 1,
        "grains and rare_grains must not be negative": min(grains, rare_grains) >= 0,
        "rare_grains must not exceed grains": grains == 0 or rare_grains <= grains,
        "jitter must be finite and not negative": 0 <= jitter < np.inf,
    }
    for rule, met in rules.items():
        if not met:
            raise ValueError(rule)

    n_energies, ny, nx = shape
    for_spectra, for_maps, for_shifts, for_noise = np.random.default_rng(seed).spawn(4)
    energies = _EDGE_ENERGY + _ENERGY_SPAN * (np.linspace(0, 1, n_energies) - edge)
    edge_shifts = [*np.linspace(-3, 3, species), *([7.0] if rare_grains else [])]
    spectra = np.column_stack([_spectrum(energies - _EDGE_ENERGY - eV, for_spectra) for eV in edge_shifts])
    maps = _maps((ny, nx), species, fill, grains, rare_grains, for_maps)
    shifts = for_shifts.normal(0, jitter, (n_energies, 2))
    gain = None if counts is None else counts / _typical_value(spectra, maps)

    cube: Any = LazyCube(spectra, maps, shifts, gain, key=int(for_noise.integers(2**63)))
    if not lazy:
        images = (cube[e] for e in range(n_energies))
        cube = np.fromiter(images, dtype=np.dtype((np.float64, (ny, nx))), count=n_energies)
    return Sample(cube, energies, _PIXEL * np.arange(ny), _PIXEL * np.arange(nx), spectra, shifts)


def _spectrum(above: Floats, rng: np.random.Generator) -> Floats:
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


def _maps(
    shape: tuple[int, int], species: int, fill: float, grains: int, rare: int, rng: np.random.Generator
) -> Floats:
    """The amount of each species at each pixel."""
    outline = _smooth_field(shape, 3, rng)
    depth = outline - np.quantile(outline, 1 - fill)
    maps = np.zeros((species + bool(rare), *shape))
    if not grains:
        thickness = np.exp(0.35 * _smooth_field(shape, 5, rng) + 0.15 * _smooth_field(shape, 16, rng))
        if fill < 1:
            thickness *= np.clip(depth / 0.2, 0, 1)
        for layer in maps[:species]:
            layer[:] = np.exp(1.5 * _smooth_field(shape, 7, rng))
        maps *= thickness / maps.sum(axis=0)

    covered = np.flatnonzero(depth >= 0)
    for number, pixel in enumerate(rng.choice(covered, max(grains, rare))):
        row, column = divmod(pixel, shape[1])
        layer = maps[-1 if number < rare else rng.integers(species)]
        rows, columns = np.ogrid[
            max(row - 4, 0) : min(row + 5, shape[0]), max(column - 4, 0) : min(column + 5, shape[1])
        ]
        distance = np.hypot(rows - row, columns - column) / rng.uniform(0.8, 1.8)
        layer[rows, columns] += rng.uniform(0.6, 1.6) * np.exp(-(distance**4))
    maps[0] += _SUBSTRATE
    return maps


def _smooth_field(shape: tuple[int, int], features: int, rng: np.random.Generator) -> Floats:
    """A random field of mean 0 and variance 1, with about `features` bumps across."""
    centres = np.linspace(0, 1, 2 * features)
    along_y, along_x = (
        np.exp(-((2 * features * (np.linspace(0, 1, n)[:, None] - centres)) ** 2) / 2) for n in shape
    )
    field = along_y @ rng.normal(size=(centres.size, centres.size)) @ along_x.T
    return (field - field.mean()) / (field.std() or 1.0)


def _typical_value(spectra: Floats, maps: Floats) -> float:
    """The cube's sum of squares over its sum, found without forming it."""
    amounts = maps.reshape(len(maps), -1)
    squares = np.sum((spectra.T @ spectra) * (amounts @ amounts.T))
    return float(squares / (spectra.sum(axis=0) @ amounts.sum(axis=1)))
