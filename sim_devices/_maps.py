"""Where a phantom's species lie. Amounts are arrays (species, y, x), about 1 in all where there is sample."""

import numpy as np
from scipy.special import expit

from ._lazy_cube import Floats

_SUBSTRATE = 0.01  # thickness of the film under the sample
_NEW_SPECIES_AREA = 0.08  # of the sample


def film_or_grains(
    shape: tuple[int, int], species: int, fill: float, grains: int, rare: int, rng: np.random.Generator
) -> Floats:
    """The amount of each species at each pixel. The rare one, if any, is last."""
    outline = smooth_field(shape, 3, rng)
    depth = outline - np.quantile(outline, 1 - fill)
    maps = np.zeros((species + bool(rare), *shape))
    if not grains:
        thickness = np.exp(0.35 * smooth_field(shape, 5, rng) + 0.15 * smooth_field(shape, 16, rng))
        if fill < 1:
            thickness *= np.clip(depth / 0.2, 0, 1)
        for layer in maps[:species]:
            layer[:] = np.exp(1.5 * smooth_field(shape, 7, rng))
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


def particle_outlines(shape: tuple[int, int], count: int, rng: np.random.Generator) -> Floats:
    """1 inside a few ellipses, each about an eighth of the field across, and 0 away from them."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    inside = np.zeros(shape)
    for _ in range(count):
        row, column = rng.uniform(0.15, 0.85, 2) * (np.array(shape) - 1)
        turned = ((y - row) + 1j * (x - column)) * np.exp(1j * rng.uniform(0, np.pi))
        long, short = np.maximum(rng.uniform(0.04, 0.09, 2) * min(shape), 1.5)
        distance = np.minimum(np.hypot(turned.real / long, turned.imag / short), 2)
        inside = np.maximum(inside, np.exp(-(distance**4)) * (distance < 2))
    return inside


def add_layers(maps: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Append a species for each layer, which takes the place of the others along one row."""
    ny, nx = maps.shape[1:]
    maps = np.concatenate([maps, np.zeros((count, ny, nx))])
    for number, row in enumerate(rng.choice(ny, count, replace=False)):
        maps[:, row] = 0
        maps[number - count, row] = np.exp(0.15 * smooth_field((1, nx), 5, rng)[0])
    return maps


def react(maps: Floats, product: int, progress: float, rng: np.random.Generator) -> Floats:
    """Turn the first species into the species `product`, and append one that appears halfway."""
    shape = maps.shape[1], maps.shape[2]
    converted = maps[0] * (1 - np.exp(-2 * progress * np.exp(0.5 * smooth_field(shape, 4, rng))))
    maps = maps.copy()
    maps[0] -= converted
    maps[product] += converted

    total, field = maps.sum(axis=0), smooth_field(shape, 6, rng)
    level = np.quantile(field[total >= 0.2 * total.max()], 1 - _NEW_SPECIES_AREA)
    share = expit((field - level) / 0.1) * (0.4 + 0.5 * progress) * (progress >= 0.5)
    return np.concatenate([maps * (1 - share), [total * share]])


def companion(maps: Floats, rng: np.random.Generator) -> Floats:
    """Another substance in the same sample: it has the same outline, and a pattern of its own."""
    shape = maps.shape[1], maps.shape[2]
    return maps.sum(axis=0) * np.exp(0.5 * smooth_field(shape, 8, rng))


def mixture(shape: tuple[int, int], species: int, rng: np.random.Generator) -> Floats:
    """Smoothly varying shares of `species`, which sum to one."""
    shares = np.exp([1.5 * smooth_field(shape, 7, rng) for _ in range(species)])
    return shares / shares.sum(axis=0)


def smooth_field(shape: tuple[int, int], features: int, rng: np.random.Generator) -> Floats:
    """A random field of mean 0 and variance 1, with about `features` bumps across."""
    centres = np.linspace(0, 1, 2 * features)
    along_y, along_x = (
        np.exp(-((2 * features * (np.linspace(0, 1, n)[:, None] - centres)) ** 2) / 2) for n in shape
    )
    field = along_y @ rng.normal(size=(centres.size, centres.size)) @ along_x.T
    return (field - field.mean()) / (field.std() or 1.0)
