"""Which energies a sweep visits when moving the monochromator is dear.

Each pass draws them by chance, so that the estimate still covers every energy. The first draws evenly. Later
ones draw where interpolation is likely to fail.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Bools, Floats, Ints
from .._settings import Settings
from .._tuning import TUNING
from ..measurements import inclusion_probabilities
from ..model import Fit
from ..targets import edge_windows

_FEWEST_ENERGIES = 16


def pays(settings: Settings, seconds_of_exposures: float) -> bool:
    """Whether the moves are a large enough part of a sweep's time to skip some."""
    costs = settings.costs
    dear = costs is not None and costs.energy_move > seconds_of_exposures
    return dear and settings.energies.size >= _FEWEST_ENERGIES


def landmarks(settings: Settings, imaged: Ints) -> Bools:
    """The ends, the references' peaks, and the energies that are or will be imaged."""
    from scipy.signal import find_peaks  # slow to import

    order, certain = settings.ascending, np.zeros(settings.energies.size, bool)
    certain[[order[0], order[-1], *imaged, *settings.included]] = True
    for reference in () if settings.references is None else settings.references[order].T:
        certain[order[find_peaks(reference, prominence=0.02 * np.ptp(reference))[0]]] = True
    return certain


def chances(sizes: Floats, certain: Bools, count: int) -> Floats:
    """Each energy's probability of being visited: `count` are drawn by their sizes, beside those certain."""
    rest = sizes * ~certain
    found = certain + (inclusion_probabilities(rest, count) if rest.any() else rest)
    # Too few drawn by chance could not stand for those left out.
    return found if found[found < 1].sum() > TUNING.fewest_probes - 1.5 else np.ones(found.size)


class Gaps:
    """The squared error of interpolating each skipped energy, as further ones are visited.

    The model shows how far each visited energy lies from the line through its neighbours. That is the error
    of a gap twice as wide as theirs, and it falls as a power of the width.
    """

    def __init__(self, fit: Fit) -> None:
        survey, self._order = fit.survey, fit.survey.settings.ascending
        self._swept = survey.readings.swept
        rows = np.flatnonzero(self._swept[self._order])
        squares = np.ones(rows.size)
        if 3 <= rows.size < self._order.size:
            curves, axis = fit.curves[self._order[rows]], survey.settings.energies[self._order[rows]]
            share = ((axis[1:-1] - axis[:-2]) / (axis[2:] - axis[:-2]))[:, None]
            off = curves[1:-1] - (1 - share) * curves[:-2] - share * curves[2:]
            gram = survey.maps.gram(
                survey.maps.valid / survey.maps.valid.sum(), survey.maps.regressors(fit.signal)
            )
            reach = (np.diff(rows)[1:] * np.diff(rows)[:-1]) ** TUNING.narrow
            squares = np.pad(np.maximum(np.sum(off @ gram * off, axis=1), 0) / reach, 1, mode="edge")
        self._bends = np.interp(np.arange(self._order.size), rows, gaussian_filter1d(squares, TUNING.close))

    def errors(self, visited: Bools) -> Floats:
        """For each unit of size, once these energies have been visited too."""
        steps, known = np.arange(self._order.size), (self._swept | visited)[self._order]
        below = steps - np.maximum.accumulate(np.where(known, steps, -steps.size))
        above = np.minimum.accumulate(np.where(known, steps, 2 * steps.size)[::-1])[::-1] - steps
        return (self._bends * (below * above) ** TUNING.narrow)[np.argsort(self._order)]


def near_edge(fit: Fit, holes: float) -> Bools:
    """The energies that close every gap wider than so many core holes, where bound states make peaks."""
    order = fit.survey.settings.ascending
    axis, left = fit.survey.settings.energies[order], ~fit.survey.readings.swept[order]
    close = np.zeros(axis.size, bool)
    if left.any():
        foot, top = edge_windows(axis, fit.mean_spectrum[order])["edge"]
        unit = fit.survey.settings.electronvolt
        widest, last = TUNING.core_hole * np.sqrt(abs(top) * unit), axis[0]
        for position in range(1, axis.size - 1):
            inside = foot - TUNING.pre_edge * widest <= axis[position] <= (foot + top) / 2
            close[position] = left[position] and inside and axis[position + 1] - last > holes * widest
            last = axis[position] if close[position] or not left[position] else last
    return close[np.argsort(order)]
