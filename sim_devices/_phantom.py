"""A seeded sample of several iron-like species, as a XANES map would see it."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _maps
from ._lazy_cube import Floats, LazyCube
from ._spectra import EDGES, energy_grid, narrow_peak, spectrum

_PIXEL = 0.5  # um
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
        The pure spectra: the mixed species, then those of the layers, the new one and the rare one.
    shifts : array (n_energies, 2)
        How far each image is displaced, as (dy, dx) in pixels.
    amounts : array (n_species, y, x)
        How much of each of `references` a pixel holds.
    background : array (y, x) or None
        What is added at every energy.
    transmission : bool
        Whether `cube` is an optical density.
    """

    cube: Any
    energies: Floats
    y: Floats
    x: Floats
    references: Floats
    shifts: Floats
    _: KW_ONLY
    amounts: Floats | None = None
    background: Floats | None = None
    transmission: bool = False

    @property
    def fractions(self) -> Floats:
        """The share of each of `references`, as (n_species, y, x). NaN where the field is empty."""
        amounts = self._known_amounts()
        with np.errstate(invalid="ignore"):
            return amounts / amounts.sum(axis=0)

    @cached_property
    def clean(self) -> Any:
        """`cube` without its noise; lazy if that is."""
        parts = _with_background(self.references, self._known_amounts(), self.background)
        cube = LazyCube(*parts, self.shifts, gain=None, key=0)
        return cube if isinstance(self.cube, LazyCube) else _dense(cube)

    def _known_amounts(self) -> Floats:
        if self.amounts is None:
            raise ValueError("this Sample was made without amounts, so its composition is not known")
        return self.amounts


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
    energies: str | ArrayLike = "even",
    layers: int = 0,
    particles: int = 0,
    peak: float = 0.0,
    transmission: bool = False,
    progress: float | None = None,
    element: str = "Fe",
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
        Where the absorption edge lies, as a fraction of the range of even energies.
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
    energies : "even", "uneven" or array
        "uneven" is coarse, fine and coarse, in steps of 5, 0.5 and 4 eV if there are 162 energies.
        An array is in eV; the edge is at 7120.
    layers : int
        How many rows are each of a species found nowhere else, like a coating along the fast axis.
    particles : int
        If positive, only this many particles are left of the sample, on a field with no edge.
    peak : float
        The height, in edge steps, of a peak 1.25 eV wide below the edge of the last mixed species.
    transmission : bool
        Give an optical density: matter without an edge absorbs too, and has a pattern of its own.
        `counts` is then the photons in the open beam, so the empty field is noisy as well.
    progress : float, optional
        How far a reaction has gone, from 0 to 1. The first species turns into the last mixed one, and
        from 0.5 on a new one appears in patches. Each value has its own noise.
    element : {"Fe", "Nd", "Mn"}
        Which element of the same sample is seen. The other two are dimmer, and are plain mixtures
        with iron's outline. Neodymium's L1 edge is in the range; manganese's edge is far below it.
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
        "layers must be from 0 to the number of rows": len(shape) == 3 and 0 <= layers <= shape[1],
        "particles must not be negative": particles >= 0,
        "particles cannot be combined with grains or fill": not particles or (not grains and fill == 1),
        "peak must be finite and not negative": 0 <= peak < np.inf,
        "progress must be a fraction from 0 to 1": progress is None or 0 <= progress <= 1,
        f"element must be one of {', '.join(EDGES)}": element in EDGES,
    }
    for rule, met in rules.items():
        if not met:
            raise ValueError(rule)

    n_energies, ny, nx = shape
    # Each part has its own stream, so that an option changes nothing but what it names.
    streams = np.random.default_rng(seed).spawn(10 + len(EDGES))
    for_spectra, for_maps, for_shifts, for_noise, for_extras, for_peak = streams[:6]
    for_particles, for_layers, for_reaction, for_background = streams[6:10]
    grid = energy_grid(energies, n_energies, edge)
    above = grid - EDGES[element]

    maps = _maps.film_or_grains((ny, nx), species, fill, grains, rare_grains, for_maps)
    if particles:
        maps *= _maps.particle_outlines((ny, nx), particles, for_particles)
    maps, rare = maps[:species], maps[species:]
    if layers:
        maps = _maps.add_layers(maps, layers, for_layers)
    if progress is not None:
        maps = _maps.react(maps, species - 1, progress, for_reaction)
    extras = len(maps) - species
    maps = np.concatenate([maps, rare])
    background = None
    if transmission or particles:
        background = 0.3 * _maps.companion(maps, for_background) if transmission else np.full((ny, nx), 0.02)

    if element != "Fe":
        for_spectra = for_noise = streams[10 + list(EDGES).index(element)]
        maps = 0.4 * _maps.companion(maps, for_spectra) * _maps.mixture((ny, nx), species, for_spectra)
        extras = rare_grains = 0
    columns = [spectrum(above - eV, for_spectra) for eV in np.linspace(-3, 3, species)]
    columns += [spectrum(above - (-1) ** n * for_extras.uniform(-7, -5), for_extras) for n in range(extras)]
    columns += [spectrum(above - 7.0, for_spectra)] if rare_grains else []
    if peak:
        columns[species - 1] += peak * narrow_peak(above, for_peak)
    spectra = np.column_stack(columns)

    shifts = for_shifts.normal(0, jitter, (n_energies, 2))
    key = int(for_noise.integers(2**63))
    if progress is not None:
        key = int(np.random.default_rng([key, round(progress * 1e9)]).integers(2**63))
    parts = _with_background(spectra, maps, background)
    gain = counts if counts is None or transmission else counts / _typical_value(*parts)
    cube = LazyCube(*parts, shifts, gain, key, transmission)
    y, x = _PIXEL * np.arange(ny), _PIXEL * np.arange(nx)
    values = cube if lazy else _dense(cube)
    return Sample(
        values, grid, y, x, spectra, shifts, amounts=maps, background=background, transmission=transmission
    )


def _dense(cube: LazyCube) -> Floats:
    images = (cube[e] for e in range(len(cube)))
    return np.fromiter(images, dtype=np.dtype((np.float64, cube.shape[1:])), count=len(cube))


def _with_background(spectra: Floats, maps: Floats, background: Floats | None) -> tuple[Floats, Floats]:
    if background is None:
        return spectra, maps
    return np.column_stack([spectra, np.ones(len(spectra))]), np.concatenate([maps, [background]])


def _typical_value(spectra: Floats, maps: Floats) -> float:
    """The cube's sum of squares over its sum, found without forming it."""
    amounts = maps.reshape(len(maps), -1)
    squares = np.sum((spectra.T @ spectra) * (amounts @ amounts.T))
    return float(squares / (spectra.sum(axis=0) @ amounts.sum(axis=1)))
