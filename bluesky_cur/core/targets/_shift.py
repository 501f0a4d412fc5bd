"""The energy shift between reference spectra and a sample, as two monochromators' calibrations differ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .._arrays import Floats

#: In eV: the largest shift that is tried either way, and the width of its Cauchy prior.
WIDEST_SHIFT, _USUAL_SHIFT = 15.0, 1.0
#: The first search has this many steps. Each later one is five times as fine, around the best so far.
_STEPS, _REFINEMENTS = 120, 4


@dataclass(frozen=True)
class Shift:
    """What to add to the references' energies, and its standard deviation, in eV."""

    value: float
    error: float
    #: The share of the spectra's squared norm, beyond their straight lines, that the references explain.
    explained: float


def fit_shift(energies: Floats, spectra: Floats, moved: Callable[[Floats], Floats], noise: Floats) -> Shift:
    """The most probable shift, given that each spectrum is a straight line plus amounts of the references.

    `spectra` is (energy, spectrum), and `noise` is their variance at each energy, but for a factor. `moved`
    takes shifts, and gives the references as (shift, energy, reference).

    The mean spectrum's amounts are not negative, or the difference of two references would imitate a shift.
    The scale of the errors is that of the residuals. It is the mean spectrum's if that is the larger: what
    the references fail to describe is alike in all spectra, and at nearby energies, and does not average out.
    """
    weights, count = 1 / np.sqrt(noise)[:, None], spectra.shape[1]
    lines = np.linalg.qr(np.vander(energies - energies.mean(), 2) * weights)[0]

    def curved(columns: Floats) -> Floats:
        return columns * weights - lines @ (lines.T @ (columns * weights))

    values = curved(spectra)
    mean = values.mean(axis=1)
    apart = values - mean[:, None]
    scatter, total = apart @ apart.T, float(np.sum(values**2)) + 1e-200

    def residuals(bases: Floats) -> Floats:
        return np.array([mean - each @ nnls(each, mean, maxiter=100 * each.shape[1])[0] for each in bases])

    def misfits(shifts: Floats) -> Floats:
        """(shift, 3): the squared residuals of the mean and of the rest, and the former's correlation."""
        bases = curved(moved(shifts))
        left, spans = residuals(bases)[:, np.argsort(energies)], np.linalg.qr(bases)[0]
        squares, products = np.sum(left**2, axis=1), np.sum(left[:, 1:] * left[:, :-1], axis=1)
        of_rest = np.trace(scatter) - np.sum(scatter @ spans * spans, axis=(1, 2))
        return np.column_stack([count * squares, of_rest, np.maximum(products, 0) / (squares + 1e-300)])

    shifts = np.linspace(-WIDEST_SHIFT, WIDEST_SHIFT, _STEPS + 1)
    found, step = misfits(shifts), shifts[1] - shifts[0]
    # A line, the amounts and the shift are fitted.
    freedom = max(energies.size - 3 - moved(shifts[:1]).shape[2], 0)

    def posterior() -> Floats:
        squares = found[:, 0] + found[:, 1]
        of_mean, of_rest, alike = found[squares.argmin()]
        scale = max(of_mean * (1 + alike) / (1 - alike), of_rest / max(count - 1, 1), 1e-12 * total)
        return np.exp(-freedom * (squares - squares.min()) / scale / 2) / (1 + (shifts / _USUAL_SHIFT) ** 2)

    for _ in range(_REFINEMENTS):
        step /= 5
        finer = shifts[posterior().argmax()] + step * np.array([-4, -3, -2, -1, 1, 2, 3, 4])
        shifts, found = np.append(shifts, finer), np.vstack([found, misfits(finer)])
    best, order = posterior().argmax(), np.argsort(shifts)
    variance = np.average(
        (shifts[order] - shifts[best]) ** 2, weights=posterior()[order] * np.gradient(shifts[order])
    )
    return Shift(
        float(shifts[best]),
        float(np.sqrt(variance)),
        float(np.sum(values**2) - found[best, :2].sum()) / total,
    )
