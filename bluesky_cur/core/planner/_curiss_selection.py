"""The choice of images and spectra in CURISS, the published baseline.

From M. Meier, L. Lazzarino, B. Shustin, H. Al-Daas and P. Quinn, "Reducing acquisition time and
radiation damage: data-driven subsampling for spectro-microscopy", arXiv:2602.03744.
"""

import math

import numpy as np

from .._arrays import Floats, Ints

# Keeps a budget that buys a whole number of images or units from being rounded the wrong way.
_SLACK = 1e-9


def budget_split(fraction: float, n_energies: int, n_units: int) -> tuple[int, int]:
    """Return how many images and skeleton units to measure, within ``fraction`` of a full scan.

    The two numbers are about equal. Where an image crosses a spectrum, the entry is paid for once. Too
    small a budget still gets one of each.
    """
    budget = fraction * n_energies * n_units
    balanced = budget / (n_energies + n_units)
    rounded_up = max(math.ceil(balanced - _SLACK), 1)
    for n_images in (rounded_up, rounded_up - 1):
        if 0 < n_images < n_energies:
            n_skeleton = math.floor((budget - n_images * n_units) / (n_energies - n_images) + _SLACK)
            if n_skeleton > 0:
                return n_images, n_skeleton
    return 1, 1


def energy_order(references: Floats | None, n_energies: int, rng: np.random.Generator) -> Ints:
    """Return every energy index, drawn one after another in proportion to its leverage score.

    The first k are therefore a draw of k. ``references`` has a column per spectrum; without it the
    draw is uniform. Energies with no leverage come last, in random order.
    """
    waits = rng.exponential(size=n_energies)
    if references is None:
        return np.argsort(waits)
    leverage = np.sum(_left_singular_vectors(references) ** 2, axis=1)
    # A race of exponential clocks finishes in the order of successive weighted draws.
    return np.lexsort((waits, -leverage / waits))


def pivot_units(rows: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return ``count`` units, in the order drawn, by adaptive randomised pivoting.

    ``rows`` has a row per unit: its values in the images, side by side. Once the units drawn span
    all the rows, the images prefer no other, and the rest are drawn uniformly.
    """
    basis = np.ascontiguousarray(_left_singular_vectors(rows)[:, :count])
    rank = basis.shape[1]
    weights = np.einsum("ij,ij->i", basis, basis)
    directions = np.zeros((rank, rank))
    pivots = np.empty(rank, dtype=np.intp)
    for step in range(rank):
        pivots[step] = pivot = rng.choice(len(rows), p=weights / weights.sum())
        direction = basis[pivot] - directions.T @ (directions @ basis[pivot])
        directions[step] = direction / np.linalg.norm(direction)
        weights = np.maximum(weights - (basis @ directions[step]) ** 2, 0)
        weights[pivot] = 0
    others = np.delete(np.arange(len(rows)), pivots)
    return np.concatenate([pivots, rng.choice(others, count - rank, replace=False)])


def _left_singular_vectors(matrix: Floats) -> Floats:
    """Return the left singular vectors, leading first, as far as the numerical rank."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > values.max(initial=0) * max(matrix.shape) * np.finfo(float).eps]
