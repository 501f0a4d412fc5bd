"""Gaps between the visited energies that physics says are too wide, whatever the spline has seen so far."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._tuning import STANDS_OUT, WIDEST_GAP, WIDEST_STEP_IN_K
from ..model import straight_lines
from ._aims import Aim
from ._situation import Situation

#: Narrow peaks lie from this many widths of the core hole below the steepest rise, to this many above it;
#: and bound states up to this many eV above it, however narrow the core hole is.
_BELOW, _ABOVE, _BOUND_STATES = 12, 20, 9.0
#: The photoelectron's wave number in inverse angstroms, over the root of its energy in eV.
_WAVE_NUMBER = 0.512
#: A reference's peak is visited if it is at least this share of the reference's range.
_KNOWN_PEAK = 0.1


def steepest(now: Situation, aim: Aim) -> float:
    """The energy at which the mean spectrum changes fastest, which is taken for the edge."""
    order = now.settings.ascending
    axis, mean = now.settings.energies[order], aim.part.fit.model.mean_spectrum[order]
    return float(axis[np.argmax(np.abs(np.diff(mean)) / np.diff(axis))])


def wide_gaps(now: Situation, aim: Aim, edge: float, visited: Iterable[int]) -> list[int]:
    """Energies that leave no gap, where the goal looks, which could hide a narrow peak or a wiggle."""
    order, (gauge, _), looks = now.settings.ascending, _gauge(now, aim, edge), _looks(now, aim)
    found: list[int] = []
    for low, high in pairwise(np.flatnonzero(np.isin(order, list(visited)))):
        inside = low + 1 + np.flatnonzero(looks[low + 1 : high])
        for run in np.split(inside, 1 + np.flatnonzero(np.diff(inside) > 1)) if inside.size else ():
            found += order[run[0] - 1 + _dividing(gauge[run[0] - 1 : run[-1] + 2])].tolist()
    return found


def beside_peaks(now: Situation, aim: Aim) -> list[int]:
    """A visited energy that surprises far more than those around it may be on the flank of a narrow peak.

    Returns the middles of the gaps beside those near the edge whose peak would matter to the goal.
    """
    fit, goal, order = aim.part.fit, aim.certificate.goal, now.settings.ascending
    at, surprises = np.flatnonzero(np.isin(order, fit.panel.energies)), fit.spline.surprises
    near = _gauge(now, aim, steepest(now, aim))[1] & _looks(now, aim)
    # What a peak would add to the error, were it five times as high as its flank.
    errors = 25 * surprises * goal.sensitivity(order.size)[order[at]] * goal.weights.sum()
    found = []
    for row in range(1, at.size - 1):
        # A peak shows at the next visited energy too, so the comparison is with those beyond.
        sides = surprises[max(row - 4, 0) : row - 1], surprises[row + 2 : row + 5]
        usual = max((np.median(each) for each in sides if each.size), default=np.inf)
        if (
            near[at[row - 1] + 1 : at[row + 1]].all()
            and surprises[row] > STANDS_OUT * usual
            and errors[row] > aim.limit
        ):
            found += [(at[row - 1] + at[row] + 1) // 2, (at[row] + at[row + 1]) // 2]
    return order[np.setdiff1d(found, at).astype(np.intp)].tolist()


def known_peaks(now: Situation, aim: Aim) -> list[int]:
    """Where each of the user's references lies furthest from lines between the visited energies, if far."""
    settings, visited = now.settings, aim.part.fit.panel.energies
    if (references := settings.references) is None:
        return []
    missed = np.abs(
        references - straight_lines(settings.energies, visited).interpolation @ references[visited]
    )
    missed[settings.ascending[~_looks(now, aim)]] = 0
    return missed.argmax(axis=0)[missed.max(axis=0) > _KNOWN_PEAK * np.ptp(references, axis=0)].tolist()


def _gauge(now: Situation, aim: Aim, edge: float) -> tuple[Floats, Bools]:
    """The energies, lowest first, on a scale on which the widest gap is 1; and which are near the edge."""
    settings = now.settings
    above = (settings.energies[settings.ascending] - edge) / settings.electronvolt
    # The width of a K or L3 level grows about as the root of its energy: 0.26 eV at carbon, 1.3 eV at iron.
    hole = 0.0155 * np.sqrt(abs(edge) / settings.electronvolt)
    low = min([-_BELOW * hole, *((first - edge) / settings.electronvolt for first, _ in aim.survey)])
    high = max(_ABOVE * hole, _BOUND_STATES)
    gauge = (
        above.clip(low, high) / (WIDEST_GAP * hole)
        + _WAVE_NUMBER * np.sqrt(above.clip(high)) / WIDEST_STEP_IN_K
    )
    return gauge, (above > low) & (above < high)


def _looks(now: Situation, aim: Aim) -> Bools:
    """The energies, lowest first, that lie in a map's windows. A goal with no windows may lean on any."""
    axis = now.settings.energies[now.settings.ascending]
    return np.any(
        [(axis >= low) & (axis <= high) for low, high in aim.windows or [[-np.inf, np.inf]]], axis=0
    )


def _dividing(gauge: Floats) -> Ints:
    """The fewest evenly spread inner points that leave no gap wider than 1, but between neighbours."""
    for count in range(max(int(np.ceil(np.ptp(gauge))), 1), 2 * gauge.size):
        wanted = np.linspace(gauge[0], gauge[-1], count + 1)[1:-1]
        at = np.unique([0, *np.abs(gauge[:, None] - wanted).argmin(axis=0), gauge.size - 1])
        if ((np.diff(gauge[at]) <= 1) | (np.diff(at) == 1)).all():
            return at[1:-1]
    return np.arange(1, gauge.size - 1)
