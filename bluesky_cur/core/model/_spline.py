"""Spectra between the visited energies, and how wrong they may be there.

Each pixel's spectrum is a Gaussian process: a line, plus a curve whose slope takes a random step at each
energy, plus any known spectra, plus a part that is white in energy. A replay's noise is white, and so is a
beam that wanders. All variances are learned by restricted maximum likelihood, pooled over the panel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from .._arrays import Floats, Ints
from .._tuning import ROUGHNESS_FLOOR, ROUGHNESS_WIDTH, SPLINE_SMOOTHING

_ITERATIONS = 12
#: The share of the energies over which a slope lasts.
_MEMORY = 0.2
#: The sum of the sizes of the weights that an interpolated value may put on the visited ones.
_AMPLIFICATION = 4.0
#: The most columns that a factor of the covariance has. Errors far apart are independent, and share one.
_COLUMNS = 160


@dataclass(frozen=True, eq=False)
class Spline:
    #: (energy, visited energy). It keeps the visited values as they are.
    interpolation: Floats
    #: Factors F, (energy, column), of the covariance F @ F.T of its error in the weighted mean pixel.
    smooth: Floats
    white: Floats
    #: The white part's variance at each energy.
    white_variance: Floats
    #: (visited, visited): row i of it, over its diagonal, is value i less what the others predict of it.
    precision: Floats
    #: The mean square of that difference less its noise, or zero where noise could hide it.
    surprises: Floats


def straight_lines(energies: Floats, visited: Ints) -> Spline:
    """For too few energies to learn from. `visited` is in ascending order of energy."""
    lines = [np.interp(energies, energies[visited], row) for row in np.eye(visited.size)]
    nothing = np.zeros((energies.size, 0))
    return Spline(
        np.transpose(lines),
        nothing,
        nothing,
        np.zeros(energies.size),
        np.eye(visited.size),
        np.zeros(visited.size),
    )


def fit_spline(energies: Floats, visited: Ints, moments: Floats, noise: Floats, known: Floats) -> Spline:
    """Learn the process from the panel's second `moments`, (visited, visited), which hold `noise`, (visited).

    `visited` is in ascending order of energy, and `known` is (energy, spectrum).
    """
    if not (3 <= visited.size < energies.size and moments.any()):
        return straight_lines(energies, visited)
    order = np.argsort(energies)
    position = np.argsort(order)
    axis, at, known = energies[order], position[visited], known[order]
    unit = np.diag(moments).max()
    ramps = _ramps(axis, at)
    line = np.vander((axis - axis.mean()) / np.ptp(axis), 2)
    # The white variance may be level, or follow the signal as shot noise does, or its square as a gain does.
    profiles = np.interp(np.arange(axis.size), at, np.sqrt(np.diag(moments) / unit)) ** np.arange(3)[:, None]

    contrasts = np.linalg.svd(line[at])[0][:, 2:].T
    bends = contrasts @ ramps
    parts = [(contrasts * each[at]) @ contrasts.T for each in profiles]
    parts.append(contrasts @ known[at] @ known[at].T @ contrasts.T)
    of_noise = (contrasts * (noise / unit + 1e-12)) @ contrasts.T
    roughness, sizes, precision = _variances(
        bends, np.array(parts), of_noise, contrasts @ moments @ contrasts.T / unit, at
    )
    roughness, white, known = (
        roughness + ROUGHNESS_FLOOR * roughness.mean() * profiles[1],
        sizes[:3] @ profiles,
        known * sizes[3] ** 0.5,
    )

    kernel = _integrated(axis, (ramps * roughness).T) + known @ known[at].T
    # Visited values are noisy, so the curve between them need not pass through them.
    kernel[at, np.arange(at.size)] += white[at]
    smoothing = np.diag(SPLINE_SMOOTHING * noise / unit)
    scale = np.abs(kernel).max()
    system = np.block([[(kernel[at] + smoothing) / scale, line[at]], [line[at].T, np.zeros((2, 2))]])
    interpolation = np.linalg.solve(system, np.hstack([kernel / scale, line]).T)[: at.size].T
    interpolation[at] = np.eye(at.size)
    # Across a very wide gap a spline overshoots, so there it gives way to a straight line.
    trusted = (
        np.minimum((_AMPLIFICATION - 1) / np.maximum(np.abs(interpolation).sum(axis=1) - 1, 1e-9), 1) ** 2
    )
    interpolation += (1 - trusted[:, None]) * (straight_lines(axis, at).interpolation - interpolation)

    smooth = np.hstack([_integrated(axis, _root(roughness)), known])
    errors = [(each - interpolation @ each[at])[position] * unit**0.5 for each in (smooth, _root(white))]
    # However wide a gap, a spectrum is not expected to leave its range by much.
    spread = np.sqrt(np.sum(errors[0] ** 2, axis=1, keepdims=True))
    errors[0] *= np.minimum(np.ptp(np.sqrt(np.diag(moments))) / 2 / np.maximum(spread, 1e-300), 1)
    precision = contrasts.T @ precision @ contrasts
    apart = precision / np.maximum(np.diag(precision), 1e-300)[:, None]
    squares, of_noise = np.sum(apart @ moments * apart, axis=1), apart**2 @ noise
    surprises = np.where(squares > 2 * of_noise, squares - of_noise, 0)
    return Spline(interpolation[position], errors[0], errors[1], white[position] * unit, precision, surprises)


def _variances(
    bends: Floats, parts: Floats, noise: Floats, moments: Floats, at: Ints
) -> tuple[Floats, Floats, Floats]:
    """MacKay's fixed point for a covariance ``bends @ diag(roughness) @ bends.T + sizes @ parts + noise``.

    Each variance is multiplied by the square that it explains, over its share of the degrees of freedom.
    Returns the roughness, the sizes and the covariance's inverse.
    """
    places = np.arange(bends.shape[1])
    apart = np.arange(at.size)[:, None] - np.interp(places, at, np.arange(at.size))
    nearby = np.exp(-0.5 * (apart / ROUGHNESS_WIDTH) ** 2)
    start = max(np.trace(np.linalg.solve(bends @ bends.T, moments)) / len(bends), 1e-14)
    roughness, sizes = np.full(places.size, start), np.array([0.3 * start] * 3 + [1.0])
    for _ in range(_ITERATIONS):
        precision = np.linalg.inv((bends * roughness) @ bends.T + np.tensordot(sizes, parts, 1) + noise)
        explained = precision @ moments @ precision
        squares, freedom = (np.sum(bends * (each @ bends), axis=0).clip(0) for each in (explained, precision))
        local = nearby @ (roughness**2 * squares) / (nearby @ (roughness * freedom) + 1e-300)
        roughness = np.interp(places, at, local) + 1e-4 * local.mean() + 1e-16
        squares, freedom = (np.tensordot(parts, each, 2).clip(0) for each in (explained, precision))
        sizes = sizes * squares / (freedom + 1e-300)
    return roughness, sizes, precision


def _integrated(axis: Floats, steps: Floats) -> Floats:
    """The curves whose slopes, per spacing of the grid, change by `steps`, (energy, curve)."""
    slopes = _fading(steps / np.gradient(axis)[:, None])
    return np.vstack([np.zeros(steps.shape[1]), np.cumsum(slopes[:-1] * np.diff(axis)[:, None], axis=0)])


def _ramps(axis: Floats, at: Ints) -> Floats:
    """``_integrated(axis, identity)[at]``, without that square matrix."""
    below = (np.arange(axis.size)[:, None] < at) * np.append(np.diff(axis), 0)[:, None]
    return _fading(below[::-1])[::-1].T / np.gradient(axis)


def _fading(steps: Floats) -> Floats:
    """Running sums, in which each step fades. Without that, a slope would run on across a wide gap."""
    memory = np.exp(-1 / max(_MEMORY * len(steps), 8))
    return solve_banded((1, 0), np.outer([1, -memory], np.ones(len(steps))), steps)


def _root(variances: Floats) -> Floats:
    """A factor of a diagonal covariance: exact up to `_COLUMNS` energies, and a count sketch beyond."""
    rows = np.arange(variances.size)
    root = np.zeros((rows.size, min(rows.size, _COLUMNS)))
    root[rows, rows % _COLUMNS] = np.sqrt(variances) * np.random.default_rng(0).choice([-1, 1], rows.size)
    return root
