"""The variance of a reading, learned from entries that were read twice."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ._arrays import Bools, Floats, Ints
from ._tuning import DARK
from .readings import Ledger

#: A square this many times its expectation is a spike or a lost beam, and not noise.
_SPIKE = 30.0
#: One energy's own pairs count for as much as the model does when there are this many.
_PAIRS_OF_ONE_ENERGY = 60
#: Counts agree by chance less than half of the time, so this many pairs that all agree show a replay.
_AGREEING = 10
#: Readings that differ by less than this share differ by rounding, in single precision too.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Noise:
    """``factor * ((a + b * |value| + c * value**2) / dwell + d / dwell**2)``, with a factor for each energy.

    `b` is shot noise, `c` bends it as an optical density's does, and `d` is read noise.
    """

    coefficients: Floats
    factors: Floats
    pairs: int
    #: Whether readings are known to repeat exactly, as a replayed array's do.
    absent: bool = False

    @property
    def known(self) -> bool:
        return self.absent or self.pairs >= _AGREEING

    def variance(self, values: Any, energy: Any, dwell: Any = 1.0) -> Floats:
        """Of readings that give `values` on average. The dwell is a share of the full one."""
        a, b, c, d = self.coefficients
        return self.factors[energy] * (a + b * np.abs(values) + c * values**2 + d / dwell) / dwell

    @property
    def relative_variance(self) -> float:
        """Of a sum of such variances. The pairs weigh unequally in it, so they count as a sixth as many."""
        return 12 / max(self.pairs, 1)


def noise_of(ledger: Ledger, signal: int) -> Noise:
    tables = [np.empty((4, 0))]
    for block in (block for step in ledger.steps for block in step.blocks.values()):
        if (again := block.again) is not None:
            columns = block.at(again.pixels, signal), again.values[signal], block.energy, block.dwell
            tables.append(np.array(np.broadcast_arrays(*columns)))
    table = np.hstack(tables)
    first, second, energy, dwell = table[:, np.isfinite(table).all(axis=0)]
    return learn_noise(first, second, energy.astype(np.intp), dwell, ledger.settings.energies.size)


def learn_noise(first: Floats, second: Floats, energy: Ints, dwell: Floats, n_energies: int) -> Noise:
    """Fit the model to pairs of readings. Half of a pair's squared difference is its variance on average."""
    # Noise leaves either reading of a pair dark as often as the other. A lost beam does not.
    dark = np.array([np.abs(first) < DARK * np.abs(second), np.abs(second) < DARK * np.abs(first)])
    counts = np.array([np.bincount(energy, each, n_energies) for each in dark])
    lit = ~(dark & (counts > 3 * counts[::-1] + 5)[:, energy]).any(axis=0)
    first, second, energy, dwell = first[lit], second[lit], energy[lit], dwell[lit]
    if np.allclose(first, second, rtol=_ROUNDING, atol=0):
        absent = bool(np.count_nonzero(first) >= _AGREEING)
        return Noise(np.zeros(4), np.ones(n_energies), first.size, absent)
    value, squares = np.abs(first + second) / 2, (first - second) ** 2 / 2 * dwell
    # A spike must not pass for a bright entry, whose noise would be large.
    value = np.minimum(value, max(np.minimum(np.abs(first), np.abs(second)).max(), np.quantile(value, 0.95)))
    design = np.column_stack([np.ones(value.size), value, value**2, 1 / dwell])
    glitches: Floats = np.ones(n_energies)
    for _ in range(3):
        coefficients, kept = fit_variance(design, scaled := squares / glitches[energy])
        variances = np.maximum(design @ coefficients, 0.05 * scaled[kept].mean())
        last, glitches = (
            glitches,
            _glitches(np.sign(first - second) * np.sqrt(squares / variances), energy, n_energies),
        )
        if (glitches == last).all():
            break
    ratios, expected = squares / glitches[energy] / variances, design @ coefficients / variances
    found, wanted = (np.bincount(energy, each * kept, n_energies) for each in (ratios, expected))
    factors = np.where(
        glitches > 1, glitches, (found + _PAIRS_OF_ONE_ENERGY) / (wanted + _PAIRS_OF_ONE_ENERGY)
    )
    return Noise(coefficients, factors, int(kept.sum()))


def _glitches(scores: Floats, energy: Ints, n_energies: int) -> Floats:
    """Each energy's factor if its noise is plainly larger, as where a monitor divides out a glitch; or 1.

    Noise goes both ways. A spike or a lost beam does not.
    """
    factors = np.ones(n_energies)
    for each in np.flatnonzero(np.bincount(energy, scores**2) > 2.5 * np.maximum(np.bincount(energy), 4)):
        low, high = np.quantile(own := scores[energy == each], [0.2, 0.8])
        if min(-low, high) > 1:
            factors[each] = np.mean(own.clip(-4 * (high - low), 4 * (high - low)) ** 2)
    return factors


def fit_variance(design: Floats, squares: Floats) -> tuple[Floats, Bools]:
    """Fit ``squares ~ design @ coefficients``, with none negative, by the gamma likelihood.

    The columns after the second are kept near zero until the data ask for them. Also returns which squares
    were fitted, which are all but the spikes.
    """
    units = design.mean(axis=0) + (~design.any(axis=0))
    design, kept = design / units, np.ones(squares.size, bool)
    # The largest square is left out of the start, or a spike would hide itself.
    scale = float(np.sort(squares)[: max(squares.size - 1 - squares.size // 100, 1)].mean() or squares.mean())
    prior = np.diag(np.arange(design.shape[1]) >= 2) * 3.0
    expected = design[:, :2].mean(axis=1)
    for _ in range(4):
        kept = squares / scale <= _SPIKE * np.maximum(expected, 1)
        weights = kept / np.maximum(expected, 0.05 * expected.mean())
        rows = np.vstack([design * weights[:, None], prior])
        coefficients = nnls(rows, np.append(squares / scale * weights, np.zeros(len(prior))))[0]
        expected = design @ coefficients + 1e-9
    return coefficients * scale / units, kept
