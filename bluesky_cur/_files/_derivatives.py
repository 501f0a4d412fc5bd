"""Telling a derivative from a spectrum, by its name, by its shape, or by the column that it comes from."""

import re

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from ..core._arrays import Floats
from ._columns import Spectrum
from ._edge import can_judge, find_edge, noise_of, tidy
from ._roles import words

_WORD = re.compile(r"d[eé]riv|ableitung|\b(n?der|nsec|grad(ient)?|diff|d2?(x?mu|norm))\d?\b")
_LEIBNIZ = re.compile(r"\bd.*\bd ?(e|energy|x) ?[2²]?\b|\bd\w+de2?\b")  # dmu/dE, d2mu_dE2, dmude
_PRIME = re.compile(r"[^'\"]+['\u2032\u2033]+")
# As a share of a column's range, a step or a dip below this counts as none.
_NEGLIGIBLE = 0.05
_NEAR_ZERO = 0.1  # the same share, for a derivative's ends, where it still oscillates
_DIP_OVER_NOISE = 5.0
# A peak correlates with its own second derivative by up to 0.87.
_SAME_SHAPE = 0.95
_SMOOTHING = 2.0  # points: enough to hide which stencil or filter took the derivative
_PLATEAU = np.linspace(1, 3, 21)  # where the level on either side of an edge is taken, in its widths


def names_derivative(name: str) -> bool:
    """Tell a name such as 'foil.derivative', 'd2mu/dE2' or "mu'"."""
    return bool(_WORD.search(words(name)) or _LEIBNIZ.search(words(name)) or _PRIME.fullmatch(name))


def is_derivative(spectrum: Spectrum, name: str) -> bool:
    """Judge a column alone. The numbers overrule the name, since a 'ferrocene derivative' is a compound."""
    return (names_derivative(name) or _swings_about_zero(spectrum)) and not _keeps_its_rise(spectrum)


def derivatives_among(columns: dict[int, Spectrum], names: list[str]) -> list[int]:
    """Find the columns that are derivatives, on their own showing or as the slope of another."""
    slopes = _slopes_of_others({i: column for i, column in columns.items() if can_judge(column.values)})
    return [i for i, column in columns.items() if i in slopes or is_derivative(column, names[i])]


def _keeps_its_rise(spectrum: Spectrum) -> bool:
    """Absorption stays up beyond its edge, where a derivative returns to the level that it had before."""
    at, values = tidy(spectrum.in_ev, spectrum.values)
    if not (edge := find_edge(at, values)):
        return False
    # Evenly in energy, since a scan's points crowd into the edge itself.
    before, after = (np.interp(edge.energy + side * edge.width * _PLATEAU, at, values) for side in (-1, 1))
    return bool(np.median(after) - np.median(before) > _NEGLIGIBLE * np.ptp(values))


def _swings_about_zero(spectrum: Spectrum) -> bool:
    """Tell whether a curve starts and ends at zero, and between them goes well to either side of it."""
    _, values = tidy(spectrum.in_ev, spectrum.values)
    if not can_judge(values):
        return False
    smooth = median_filter(values, 3, mode="nearest")
    first, *_, last = np.array_split(np.abs(smooth), 10)
    swing = min(smooth.max(), -smooth.min())
    ends_at_zero = max(np.median(first), np.median(last)) < _NEAR_ZERO * np.ptp(smooth)
    return bool(
        ends_at_zero and swing > max(_NEGLIGIBLE * np.ptp(smooth), _DIP_OVER_NOISE * noise_of(values))
    )


def _slopes_of_others(columns: dict[int, Spectrum]) -> set[int]:
    """Find the columns that are another's first or second derivative, but for a scale and an offset."""
    curves = {i: tidy(column.in_ev, column.values) for i, column in columns.items()}
    curves = {i: curve for i, curve in curves.items() if can_judge(curve[1])}
    if len(curves) < 2:
        return set()
    grid = max((at for at, _ in curves.values()), key=len)
    shapes = np.array(
        [_shapes(at, values, grid) for at, values in curves.values()]
    )  # (column, order, energy)
    likeness = np.abs(shapes[:, 1:] @ shapes[:, 0].T).max(axis=1)  # (source, derivative)
    np.fill_diagonal(likeness, 0)
    indices = list(curves)
    pairs = [(indices[source], indices[slope]) for source, slope in np.argwhere(likeness > _SAME_SHAPE)]
    sources = {i for i in {source for source, _ in pairs} if find_edge(*curves[i])}
    return {
        i for i in {slope for source, slope in pairs if source in sources} if not _keeps_its_rise(columns[i])
    }


def _shapes(at: Floats, values: Floats, grid: Floats) -> Floats:
    """Give a curve and its derivatives on a grid, scaled so that their dot products are correlations."""
    first = np.gradient(values, at)
    orders = (values, first, np.gradient(first, at), np.gradient(values))  # the last is by row, not by energy
    smooth = gaussian_filter1d(np.array([np.interp(grid, at, order) for order in orders]), _SMOOTHING)
    centred = smooth - smooth.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(centred, axis=1, keepdims=True)
    return np.divide(centred, sizes, out=np.zeros_like(centred), where=sizes > 0)
