"""Which energies a sweep visits when moving the monochromator is dear.

A coarse pass comes first. The next visits the gaps that matter for certain, and others at random, so that
the estimate still covers every energy.
"""

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._settings import Settings
from ..certificate import CubeError
from ..measurements import draw, inclusion_probabilities
from ..targets import edge_windows

_FEWEST_ENERGIES = 16
#: The widest gap near the edge, as a share of the energy. The core hole makes no K-edge peak much narrower.
_WIDEST_GAP = 1.6e-4


def pays(settings: Settings, seconds_of_exposures: float) -> bool:
    """Whether the moves are a large enough part of a sweep's time to skip some."""
    costs = settings.costs
    dear = costs is not None and costs.energy_move > seconds_of_exposures
    return dear and settings.energies.size >= _FEWEST_ENERGIES


def stride(visits_per_image: float) -> int:
    """The coarse pass's step. Where an image costs many visits, a closer pass pays by saving one."""
    return 3 if visits_per_image > 8 else 4


def drawn(settings: Settings) -> int:
    """How many skipped energies a pass draws by chance."""
    # Against the clock, the error counts for more than a narrow bound on it.
    return int(np.clip(settings.energies.size // 6, 4, 20 if settings.max_time is None else 12))


def coarse(settings: Settings, stride: int, imaged: Ints) -> Ints:
    """Every few energies, the ends, the references' peaks and those that are or will be imaged."""
    from scipy.signal import find_peaks  # slow to import

    visit = np.zeros(settings.energies.size, bool)
    visit[::stride] = visit[-1] = True
    for reference in () if settings.references is None else settings.references[settings.ascending].T:
        visit[find_peaks(reference, prominence=0.02 * np.ptp(reference))[0]] = True
    return _in_order(settings, np.concatenate([settings.ascending[visit], imaged, settings.included]))


def fill(
    cubes: list[CubeError], goal: float, most: int, needed: Bools, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Up to `most` energies that no sweep has visited, and their probabilities.

    `goal` is the relative error aimed at, and `needed` marks energies that a chemical target leans on.
    """
    settings = cubes[0].survey.settings
    order = settings.ascending
    left = np.any([~cube.survey.readings.swept for cube in cubes], axis=0)[order]
    bends, sizes = np.max([_bends(cube) for cube in cubes], axis=0)
    urgency = np.where(needed[order] | _near_edge(cubes[0], left), np.inf, bends / goal**2) * 1.0
    candidates = np.flatnonzero(left)
    ranked = candidates[np.argsort(-urgency[candidates], kind="stable")]
    certain = ranked[: min(np.count_nonzero(urgency[candidates] > 1), max(most - drawn(settings), 0))]
    probabilities, rest = np.zeros(order.size), np.setdiff1d(candidates, certain)
    probabilities[certain] = 1
    if rest.size:
        weights = sizes[rest] + bends[rest] + sizes[rest].mean() / 2
        probabilities[rest] = inclusion_probabilities(
            weights, max(min(drawn(settings), most - certain.size), 3)
        )
    energies = _in_order(settings, order[draw(probabilities, rng, np.arange(order.size))])
    return energies, probabilities[np.argsort(order)][energies]


def _bends(cube: CubeError) -> Floats:
    """For each ascending energy: the squared error that interpolation may make there, and the noise's.

    Both are over the cube's mean square. The whole spectra show how far each visited energy lies from the
    line through its neighbours; halfway between two, a narrow peak can be as far off again.
    """
    survey, readings = cube.survey, cube.survey.readings
    order = survey.settings.ascending
    values = np.where(readings.good[cube.signal], readings.values[cube.signal], np.nan)
    spectra = readings.spectra(values / np.sqrt(cube.sizes[readings.place]))[order]
    rows = np.flatnonzero(np.isfinite(spectra).any(axis=1))
    if rows.size < 5:
        return np.ones((2, order.size))
    spectra, axis = spectra[rows], survey.settings.energies[order][rows]
    share = ((axis[1:-1] - axis[:-2]) / (axis[2:] - axis[:-2]))[:, None]
    off = np.nan_to_num(spectra[1:-1] - (1 - share) * spectra[:-2] - share * spectra[2:])
    bends = np.pad(np.mean(off**2, axis=1), 1, mode="edge")
    gap = np.clip(np.searchsorted(rows, np.arange(order.size)), 1, rows.size - 1)
    level = np.abs(cube.mean_spectrum[order]) / (np.abs(cube.mean_spectrum).mean() or 1.0)
    found = np.array([np.maximum(bends[gap - 1], bends[gap]) / 16, np.median(bends) * level])
    return found / (cube.norm / cube.gram[-1, -1] / order.size or 1.0)


def _near_edge(cube: CubeError, left: Bools) -> Bools:
    """The energies that close every gap wider than a core hole, where bound states make narrow peaks."""
    order = cube.survey.settings.ascending
    axis = cube.survey.settings.energies[order]
    foot, top = edge_windows(axis, cube.mean_spectrum[order])["edge"]
    widest, close = _WIDEST_GAP * abs(top), np.zeros(axis.size, bool)
    last = axis[0]
    for position in range(1, axis.size - 1):
        inside = foot - max((top - foot) / 2, 8 * widest) <= axis[position] <= (foot + top) / 2
        close[position] = left[position] and inside and axis[position + 1] - last > widest
        last = axis[position] if close[position] or not left[position] else last
    return close


def _in_order(settings: Settings, energies: np.ndarray) -> Ints:
    return settings.sweep_order[np.isin(settings.sweep_order, energies)]
