"""The noise model: a reading's variance, from its expected value, its energy and its dwell."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..measurements import Ledger
from ._alignment import current_steps
from ._plateau import plateau

#: The quantiles of the values at which shot noise may begin to rise faster, as an optical density's does.
_BENDS = (0.0, 0.5, 0.85)
#: For each term, the power of the dwell by which it falls: shot noise, read noise, and a floor.
_POWERS = np.array([1] * (len(_BENDS) + 1) + [2, 0, 0])
_MOST_PAIRS, _ROUNDS = 20_000, 4


@dataclass(frozen=True, eq=False)
class Noise:
    """One signal's. Dwells are shares of the full one."""

    #: The size of a typical value, and the bends in units of it.
    unit: float
    bends: Floats
    coefficients: Floats
    #: A factor for each energy, since the flux and the detector's efficiency vary.
    factors: Floats
    #: Whether it can be trusted. If there was nothing to learn from, every variance is zero.
    known: bool = True

    def parts(self, values: Any, energy: Any) -> Floats:
        """The variance's parts along a new first axis: the floor, and those that fall as 1/t and 1/t^2."""
        terms = self._terms(values)
        parts = [
            sum(self.coefficients[at] * terms[at] for at in np.flatnonzero(n == _POWERS)) for n in range(3)
        ]
        return np.array(parts) * self.factors[energy] * self.unit**2

    def variance(self, values: Any, energy: Any, dwell: Any = 1.0) -> Floats:
        return at_dwell(self.parts(values, energy), dwell)

    def against(self, read: Any, expected: Any, energy: Any, dwell: Any) -> Floats:
        """The variance that makes a squared difference Poisson's deviance, so one photon is no outlier."""
        return self.variance((read + 2 * expected) / 3, energy, dwell)

    def _terms(self, values: Any) -> list[Floats]:
        level = np.abs(np.nan_to_num(values, posinf=0)) / self.unit
        flat = np.ones_like(level)
        return [flat, *(np.maximum(level - bend, 0) for bend in self.bends), flat, flat, level**2]


def at_dwell(parts: Floats, dwell: Any) -> Floats:
    return parts[0] + (parts[1] + parts[2] / dwell) / dwell


def noise_of(ledger: Ledger, signal: int, pixels: Ints) -> Noise:
    """Learn it from those entries of these pixels that were read twice."""
    inside = np.zeros(ledger.settings.n_pixels, bool)
    inside[pixels] = True
    pairs = [(block, block.again) for step in ledger.steps for block in step.blocks.values() if block.again]
    table: Floats = np.empty((4, 0))
    if pairs:
        first = np.concatenate([block.at(again.pixels, signal) for block, again in pairs])
        second, at = (
            np.concatenate(each)
            for each in zip(*((again.values[signal], again.pixels) for _, again in pairs), strict=True)
        )
        visits = np.repeat(
            [[block.energy, block.dwell] for block, _ in pairs],
            [each.pixels.size for _, each in pairs],
            axis=0,
        )
        use = np.isfinite(first) & np.isfinite(second) & inside[at]
        table = np.array(
            [(first[use] + second[use]) / 2, (first[use] - second[use]) ** 2 / 2, *visits[use].T]
        )
    trusted = True
    if ledger.settings.dwell is None and not table[1].any():
        table, trusted = _replayed(ledger, signal, inside)
    values, squares, energies, dwells = table[:, :: 1 + table.shape[1] // _MOST_PAIRS]
    noise = learned(values, squares, energies.astype(np.intp), dwells, ledger.settings.ascending)
    return replace(noise, known=noise.known and trusted)


def learned(values: Floats, squares: Floats, energies: Ints, dwells: Floats, ascending: Ints) -> Noise:
    """Fit the model to unbiased estimates of the variance, by reweighted least squares (a gamma model)."""
    known = values.size >= TUNING.fewest_pairs
    noise = Noise(1.0, np.zeros(len(_BENDS)), np.zeros(_POWERS.size), np.ones(ascending.size), known)
    if not (known and squares.any()):
        return noise
    unit = float(np.median(np.abs(values[squares > 0]))) or float(np.sqrt(squares.mean()))
    noise, squares = (
        replace(noise, unit=unit, bends=np.quantile(np.abs(values), _BENDS) / unit),
        squares / unit**2,
    )
    terms = np.transpose(noise._terms(values)) / dwells[:, None] ** _POWERS
    expected = np.median((squares * dwells)[squares > 0]) / dwells * (1 + np.abs(values) / unit)
    for _ in range(_ROUNDS):
        use = squares < TUNING.spike * expected
        design = terms[use] / expected[use, None]
        # Noise is taken for shot noise until the pairs show otherwise: at one dwell, all kinds look alike.
        (shot, misfit), (coefficients, least) = (
            _nonnegative(design * kinds, squares[use] / expected[use]) for kinds in (_POWERS == 1, True)
        )
        if misfit - least <= TUNING.other_noise * least / max(use.sum(), 1):
            coefficients = shot
        fitted = terms @ coefficients
        expected = np.maximum(fitted, np.mean(fitted * dwells) / dwells / TUNING.spike)
    position = np.argsort(ascending)
    found, due = (
        gaussian_filter1d(
            np.bincount(position[energies], use * each / expected, position.size), TUNING.nearby
        )
        + TUNING.fewest_pairs
        for each in (squares, fitted)
    )
    return replace(noise, coefficients=coefficients, factors=(found / due)[position])


def _nonnegative(design: Floats, values: Floats) -> tuple[Floats, float]:
    """Least squares with no negative coefficient, and the sum of squares that it leaves."""
    from scipy.optimize import lsq_linear  # slow to import; `nnls` can fail on collinear columns

    table = np.column_stack([design / (norms := np.linalg.norm(design, axis=0) + 1e-300), values])
    small = np.asarray(np.linalg.qr(np.vstack([table, np.zeros(table.shape[1])]), mode="r"))
    found = lsq_linear(small[:, :-1], small[:, -1], (0, np.inf), method="bvls")
    return np.where(design.any(axis=0), found.x.clip(0), 0) / norms, 2 * found.cost


def _replayed(ledger: Ledger, signal: int, inside: Bools) -> tuple[Floats, bool]:
    """A replay reads the same twice, so its noise is what a few components leave of the whole spectra."""
    settings, steps = ledger.settings, [ledger.steps[index] for index in current_steps(ledger, "sweep")]
    if not steps:
        return np.empty((4, 0)), False
    step = max(steps, key=lambda step: step.request.energies.size * bool(step.request.probes.size))
    pixels = settings.pixels_of(step.request.whole)
    energies = settings.ascending[np.isin(settings.ascending, step.request.energies)]
    spectra = np.array([step.blocks[energy].at(pixels[inside[pixels]], signal) for energy in energies])
    spectra, squares, level = plateau(spectra[:, np.isfinite(spectra).all(axis=0)])
    rows = np.repeat(energies, spectra.shape[1])
    # In a coarse pass, much of the signal is as rough as noise.
    trusted = level and energies.size > settings.energies.size / 3
    return np.array([spectra.ravel(), squares.ravel(), rows, np.ones(rows.size)]), trusted
