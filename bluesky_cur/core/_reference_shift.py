"""The energy shift between reference spectra and a sample, as two monochromators' calibrations differ."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar, nnls

from ._arrays import Floats

_STEPS = 121
_GROUPS = 12
_MAX_SPECTRA = 20_000
# The references must explain this share of what a straight line leaves, or the best shift means nothing.
_LEAST_EXPLAINED = 0.5


def fit_shift(
    energies: ArrayLike, spectra: ArrayLike, references: Sequence[tuple[Floats, Floats]], *, limit: float
) -> float:
    """Find the shift that, added to the references' energies, best explains the sample's spectra.

    Each spectrum is fitted by a straight line plus non-negative amounts of the references. With signed
    amounts, the difference of two references would imitate a shift. The fit cannot tell a calibration
    from a chemical shift that no reference accounts for.

    Parameters
    ----------
    energies : array_like, shape (n,)
    spectra : array_like, shape (n, ...)
        Absorption. Energies with no finite value are left out, and then spectra that lack one.
    references : list of (energies, values)
        Each on its own ascending energies, in the same unit.
    limit : float
        The largest shift to try, either way.

    Raises
    ------
    ValueError
        If the data do not settle the shift.
    """
    at, values = np.asarray(energies, dtype=float), np.asarray(spectra, dtype=float)
    if values.shape[:1] != at.shape:
        raise ValueError(
            f"The sample has shape {values.shape}, but its first axis must be {at.size} energies."
        )
    values = values.reshape(at.size, -1)
    read = np.isfinite(values).any(axis=1)
    # Beyond its ends a reference keeps its end values, so use only energies that each is near.
    first, last = max(grid[0] for grid, _ in references), min(grid[-1] for grid, _ in references)
    inside = (at >= first - limit) & (at <= last + limit) & read
    at, values = at[inside], values[inside, :: 1 + values.shape[1] // _MAX_SPECTRA]
    values = values[:, np.isfinite(values).all(axis=0)]
    if not (read.any() and values.shape[1]):
        raise ValueError("The sample has no complete spectrum to fit a shift to.")
    if at.size < len(references) + 4:
        raise ValueError("The sample and the references share too few energies to fit a shift.")
    lines = np.linalg.qr(np.column_stack([np.ones_like(at), at - at.mean()]))[0]

    def curved(columns: Floats) -> Floats:
        return columns - lines @ (lines.T @ columns)

    means = _group_means(curved(values))

    def misfit(shift: float) -> float:
        basis = curved(np.column_stack([np.interp(at - shift, *reference) for reference in references]))
        return float(sum(nnls(basis, mean, maxiter=100 * len(references))[1] ** 2 for mean in means.T))

    shifts = np.linspace(-limit, limit, _STEPS)
    misfits = [misfit(shift) for shift in shifts]
    best = int(np.argmin(misfits))
    if not misfits[best] < (1 - _LEAST_EXPLAINED) * np.sum(means**2):
        raise ValueError(
            "The references do not resemble the sample's spectra at any shift; give it yourself."
        )
    if best in (0, _STEPS - 1):
        raise ValueError(f"The references fit best at a shift of {limit:g} or more; give it yourself.")
    bounds = (shifts[best - 1], shifts[best + 1])
    return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-4 * limit}).x)


def _group_means(spectra: Floats) -> Floats:
    """Average like spectra, ordered by the main way in which their shapes differ, to keep that variety."""
    component = np.linalg.eigh(spectra @ spectra.T)[1][:, -2]
    groups = np.array_split(np.argsort(component @ spectra), min(_GROUPS, spectra.shape[1]))
    return np.column_stack([spectra[:, group].mean(axis=1) for group in groups])
