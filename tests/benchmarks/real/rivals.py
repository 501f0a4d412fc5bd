"""What a beamline does today: an even list of energies, or the full raster. Both get our denoiser."""

from bisect import bisect_left
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from bluesky_cur.core.model import denoise

from .beamline import DWELL, NANOPROBE, Beamline

LENGTHS = (*range(3, 12), *range(12, 30, 2), 30, 35, 40, 50, 64, 80)
#: Where each image lies within its part of a window. One placing alone can hit an integral by luck.
PLACINGS = (0.25, 0.5, 0.75)


def full_raster(goal, beamline=NANOPROBE):
    source, energies = Beamline(goal.sample, beamline, 0), np.arange(len(goal.spectra))
    error = goal.error(_denoised(goal, source, energies, DWELL["full"]))
    return source.spent | {"error": error}


def even_list(goal, beamline=NANOPROBE, fixed_dwell=False):
    """The quickest list that meets the goal, over its length, dwell and filling. None if no list does."""
    dwells = [DWELL["full"]] if fixed_dwell else np.geomspace(DWELL["min"], DWELL["max"], 49)
    (_, ny, nx), best = goal.sample.cube.shape, None
    for length in LENGTHS:
        if best:
            seconds = 60 * best["minutes"] / spread(goal, length, 0.5).size
            counting = seconds - beamline["energy_move"] - ny * beamline["line_turnaround"]
            dwells = [dwell for dwell in dwells if dwell * ny * nx < counting]
        found = _at_shortest(goal, beamline, length, dwells) if len(dwells) else None
        if found and (not best or found["minutes"] < best["minutes"]):
            best = found
    return best


def _at_shortest(goal, beamline, length, dwells):
    tried = cache(partial(_tried, goal, beamline, length))

    def meets(dwell):
        return tried(dwell)["error"] <= goal.limit

    return tried(dwells[bisect_left(dwells, True, key=meets)]) if meets(dwells[-1]) else None


def _tried(goal, beamline, length, dwell):
    """What a list spends, and its root-mean-square error over the placings with the best filling."""
    errors, spent = [], []
    for seed, placing in enumerate(PLACINGS):
        source, energies = Beamline(goal.sample, beamline, seed), spread(goal, length, placing)
        images = _denoised(goal, source, energies, dwell)
        errors.append([goal.error(filling @ images) for filling in _fillings(goal, energies)])
        spent.append(source.spent | {"images": energies.size})
    return dict(pd.DataFrame(spent).median()) | {"error": np.sqrt(np.mean(np.square(errors), axis=0).min())}


def spread(goal, length, placing):
    """About this many energies, even within each window, and shared out as the map leans on the windows."""
    axis, chosen = goal.sample.energies, []
    ranges = goal.windows.values() or [(axis[0], axis[-1])]
    windows = [np.flatnonzero((low <= axis) & (axis <= high)) for low, high in ranges]
    leanings = np.array([_slopes(goal)[window].sum() for window in windows])
    for window, count in zip(windows, np.rint(length * leanings / leanings.sum()).clip(1), strict=True):
        chosen += list(window[((np.arange(count) + placing) * window.size / count).astype(int)])
    return np.unique(chosen)


@cache
def _slopes(goal):
    """The size of the map's derivative at each energy, about the mean spectrum."""
    if not goal.target:
        return np.ones(len(goal.spectra))
    mean = goal.spectra[:, goal.present].mean(axis=1, keepdims=True)
    changes = goal.mapped(mean + 1e-3 * np.ptp(mean) * np.eye(mean.size)) - goal.mapped(mean)
    return np.linalg.norm(changes, axis=0)


def _denoised(goal, source, energies, dwell):
    """The filter knows the true noise, and which pixels matter most to the map."""
    weights = np.ones(goal.spectra.shape[1])
    if goal.target:
        weights = np.where(goal.present, goal.amount, np.inf) ** -2.0
        weights += 0.02 * weights.mean()
    images = source.images(energies, dwell)
    variances = goal.sample.variance(goal.spectra[energies]) * DWELL["full"] / dwell
    pixels = np.arange(weights.size)
    return denoise(images, variances, weights / weights.sum(), pixels, source.shape[2], images[:0])[0]


def _fillings(goal, energies):
    """Matrices (energy, image): straight lines, a spline, one in each window, and a fit of the references."""
    axis, knots = goal.sample.energies, goal.sample.energies[energies]
    yield np.transpose([np.interp(axis, knots, row) for row in np.eye(knots.size)])
    yield _spline(knots, axis.clip(knots[0], knots[-1]))
    if goal.windows:
        apart = np.zeros((axis.size, knots.size))
        for low, high in goal.windows.values():
            inside = (low <= axis) & (axis <= high)
            apart[np.ix_(inside, inside[energies])] = _spline(knots[inside[energies]], axis[inside])
        yield apart
    if goal.target and goal.target["kind"] == "fractions":
        species = np.column_stack([goal.target["references"], np.ones(axis.size)])
        noise = np.sqrt(goal.sample.variance(goal.spectra[energies]).mean(axis=1))
        yield species @ np.linalg.pinv(species[energies] / noise[:, None]) / noise


def _spline(knots, axis):
    if knots.size == 1:
        return np.ones((axis.size, 1))
    return CubicSpline(knots, np.eye(knots.size), bc_type="natural")(axis)
