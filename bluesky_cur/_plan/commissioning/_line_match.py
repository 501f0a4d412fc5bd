"""How far one scan of some lines is displaced from another."""

from dataclasses import dataclass
from itertools import product
from math import nan

import numpy as np

from ...core._arrays import Floats

#: In pixels: the largest shift, and the largest stretch at a line's end, that are looked for.
_MOST_SHIFT, _MOST_STRETCH = 32, 16
#: Lines that leave more of their variance unexplained do not show the same thing.
_WORST_MISFIT = 0.2
#: Lines that fit nearly as well when turned round cannot show the direction.
_SYMMETRIC = 0.01
#: In pixels: a shift with a larger standard error counts as unknown.
_WORST_ERROR = 0.1
#: Smoothing leaves about one independent value in three pixels.
_PIXELS_PER_VALUE = 3


@dataclass(frozen=True)
class LineMatch:
    """Pixel ``i`` shows the reference's ``middle + shift + gain * (i - middle)``. NaN if that is unknown."""

    shift: float = nan
    gain: float = nan
    #: Whether that holds only once the lines are turned round.
    mirrored: bool = False


def match_lines(lines: Floats, reference: Floats) -> LineMatch:
    """Fit (line, pixel) values to a reference by correlation, so that their scale and zero do not matter."""
    lines, reference = _smoothed(lines), _smoothed(reference)
    fits = [_fit(each, reference) for each in (lines, lines[:, ::-1])]
    mirrored = fits[1][0] < fits[0][0]
    misfit, shift, stretch = fits[mirrored]
    if fits[not mirrored][0] < 2 * misfit + _SYMMETRIC:
        return LineMatch()
    lines = lines[:, ::-1] if mirrored else lines
    rise = min(_misfit((shift + off, stretch), lines, reference) for off in (-1, 1)) - misfit
    values = np.isfinite(lines).sum() / _PIXELS_PER_VALUE
    if misfit > _WORST_MISFIT or rise * values * _WORST_ERROR**2 <= max(misfit, 1e-9):
        return LineMatch()
    return LineMatch(shift, 1 + 2 * stretch / (lines.shape[1] - 1), mirrored)


def _smoothed(lines: Floats) -> Floats:
    """Interpolating lessens raw noise, which would draw the fit to half a pixel."""
    padded = np.pad(np.where(np.isfinite(lines), lines, nan), ((0, 0), (1, 1)), constant_values=nan)
    return (padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]) / 4


def _fit(lines: Floats, reference: Floats) -> tuple[float, float, float]:
    """Return the least misfit, with its shift and stretch."""
    from scipy.optimize import minimize

    num = lines.shape[1]
    shifts, stretches = min(num // 4, _MOST_SHIFT), min(num // 8, _MOST_STRETCH)
    grid = product(range(-shifts, shifts + 1), range(-stretches, stretches + 1))
    start = np.array(min(grid, key=lambda point: _misfit(point, lines, reference)), float)
    options = {
        "initial_simplex": start + np.array([[0, 0], [0.5, 0], [0, 0.5]]),
        "xatol": 1e-3,
        "fatol": 1e-9,
    }
    best = minimize(_misfit, start, (lines, reference), "Nelder-Mead", options=options)
    return float(best.fun), float(best.x[0]), float(best.x[1])


def _misfit(point: tuple[float, float], lines: Floats, reference: Floats) -> float:
    """The share of the variance along the lines that the displaced reference does not explain."""
    pixels = np.arange(lines.shape[1])
    places = pixels + point[0] + point[1] * np.linspace(-1, 1, pixels.size)
    moved = np.array([np.interp(places, pixels, row, nan, nan) for row in reference])
    both = np.isfinite(lines + moved)
    if both.sum() < max(np.isfinite(lines).sum() / 2, 4):
        return 1.0
    counts = both.sum(axis=1, keepdims=True).clip(1)
    first, second = (np.where(both, each, 0.0) for each in (lines, moved))
    first, second = ((each - each.sum(axis=1, keepdims=True) / counts)[both] for each in (first, second))
    overlap = first @ second
    return float(1 - overlap**2 / (first @ first) / (second @ second)) if overlap > 0 else 1.0
