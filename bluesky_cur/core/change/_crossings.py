"""Comparing readings of one energy that were taken at different times, or at different doses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._tuning import CONFLICT
from ..model import Fit
from ..readings import Block, Ledger

_FEWEST_PIXELS = 4
#: Readings of which one is this many times the other did not have the same beam.
LOST_BEAM = 1.8
#: Differences that noise explains are within this many of its variances, however poorly it is known.
_BEYOND_NOISE = 4.0
#: Beyond this drift, in pixels, an image cannot say which of its pixels the panel has exposed.
_IN_PLACE = 0.3
#: If the sample moved, misplacement leaves about this share of the signal in a difference.
_MISPLACED = 0.004


@dataclass(frozen=True, eq=False)
class Crossing:
    """A visit against the one before it at its energy, or an image's used pixels against its fresh ones."""

    earlier: Block
    later: Block
    #: The pixels' mean dose at each of the two, in full dwells.
    doses: tuple[float, float]
    #: For a pixel of unit amount: the later reading less the earlier, its variance, and the model's value.
    difference: float
    variance: float
    level: float = 0.0
    #: The standard deviation of that difference from place to place, as far as it is clearly beyond noise.
    scatter: float = 0.0
    #: Whether they differ by more than a change of the whole sample could explain.
    conflict: bool = False
    #: The sums of squares of the differences beyond noise, and of the model's values.
    squares: tuple[float, float] = (0.0, 0.0)


def doses_before(ledger: Ledger) -> Iterator[tuple[Block, Floats]]:
    """Yield each visit, with every pixel's dose by the middle of it. That array is valid until the next."""
    doses = np.zeros(ledger.settings.n_pixels)
    for block in ledger.blocks():
        half = ledger.settings.dose(block.energy, block.dwell) / 2
        for part in block.passes:
            doses[part.pixels] += half
        yield block, doses
        for part in block.passes:
            doses[part.pixels] += half


def crossings(ledger: Ledger, fit: Fit, label: int, signal: int, dark: list[Block]) -> list[Crossing]:
    """Compare each reading with the last one of its entry: at the panel's pixels, and at the others."""
    glances = [each for each in ledger.standing("glance") if each not in dark]
    points = [*glances, *ledger.standing("sweep", label), *ledger.standing("repeat", label)]
    images = ledger.standing("image", label)
    # More images would repeat these two's errors, since they have the same used pixels.
    late = [each for each in images if each.step > images[0].step]
    late = late[:1] + late[-1:]
    standing, read = {*points, *images}, np.zeros(ledger.settings.n_pixels, bool)
    for block in points:
        read[block.pixels] = True
    columns = np.flatnonzero(read[fit.model.pixels])
    in_panel, found = np.isin(columns, fit.panel.columns), []
    earlier: dict[int, list[tuple[Block, Floats]]] = {}
    for block, doses in (each for each in doses_before(ledger) if each[0] in standing):
        table = _readings(fit, block, columns, signal, doses)
        left, own = np.isfinite(table[0]), []
        for before, old in reversed(earlier.setdefault(block.energy, [])):
            both = left & np.isfinite(old[0])
            left &= ~both
            strict = ledger.steps[block.step].request.kind == "repeat" and fit.alignment.moved
            strict &= any(before.step < at <= block.step for at in ledger.breaks)
            own += [
                _compared(fit, (before, block), old[:, use], table[:, use], strict)
                for use in (both & in_panel, both & ~in_panel)
                if use.sum() >= _FEWEST_PIXELS
            ]
        # A check that failed says nothing of how the sample should read.
        failed = block in dark or any(each.conflict for each in own)
        if not (failed and ledger.steps[block.step].request.kind == "repeat"):
            earlier[block.energy].append((block, table))
        # A glance cannot be taken again, so any difference from it is a change.
        found += [replace(each, conflict=False) if each.earlier in glances else each for each in own]
        if block in late and not ledger.steps[block.step].request.spared.size:
            found += _used_against_fresh(ledger, fit, block, doses[fit.model.pixels])
    return found


def _readings(fit: Fit, block: Block, columns: Ints, signal: int, doses: Floats) -> Floats:
    """Rows of residuals, variances, the model's values where the visit saw the sample, amounts and doses."""
    pixels, expected = fit.model.pixels[columns], fit.expected(block, columns)
    values = block.at(pixels, signal)
    residuals = np.where(np.abs(values) < fit.alignment.limit(signal), values - expected, np.nan)
    variances = fit.noise.variance(expected, block.energy, block.dwell) + _rounding(fit)
    return np.array([residuals, variances, expected, fit.model.amount[columns], doses[pixels]])


def _compared(
    fit: Fit, blocks: tuple[Block, Block], earlier: Floats, later: Floats, strict: bool
) -> Crossing:
    """If `strict`, no gain is forgiven: a sample that moved in a pause may be another one."""
    differences, noise, expected, amount = later[0] - earlier[0], earlier[1] + later[1], later[2], later[3]
    variances = noise + 0.2 * noise.mean()
    information = float(np.sum((amount**2 + 1e-12) / variances))
    weights = amount / variances / information
    difference, moved = float(weights @ differences), fit.alignment.moved
    residuals = differences - difference * amount
    variance = (
        _variance(weights, residuals, 1 / information) + moved * (_MISPLACED * (weights @ expected)) ** 2
    )
    excess = (residuals**2 - noise * (1 + fit.noise.relative_variance**0.5)) / variances / information
    doses = [float(weights * amount @ each[4]) for each in (earlier, later)]

    shapes = np.column_stack([amount, expected]) * (not strict)
    misfits = (differences - shapes @ np.linalg.lstsq(shapes, differences, rcond=1e-3)[0]) ** 2
    misfit = misfits.sum() - misfits.max()  # One reading alone may be a lone count in a short dwell.
    # Readings that were placed by interpolation miss some of the sample's contrast.
    allowed = CONFLICT**2 * (expected @ expected) + CONFLICT * expected.size * expected.var() * moved
    dim, bright = sorted(abs(np.sum(each[0] + expected)) for each in (earlier, later))
    lost = bright > LOST_BEAM * dim and (bright - dim) ** 2 > 25 * noise.sum()
    return Crossing(
        *(*blocks, (doses[0], doses[1]), difference, variance, float(weights @ expected)),
        scatter=float(max(excess.sum() - 3 * np.linalg.norm(excess), 0) ** 0.5),
        conflict=bool(lost or misfit > _BEYOND_NOISE * noise.sum() + allowed),
        squares=(float(np.sum(differences**2 - noise)), float(expected @ expected)),
    )


def _rounding(fit: Fit) -> float:
    """No reading is trusted to better than this variance."""
    return float(1e-4 * np.abs(fit.model.mean_spectrum).max() or 1.0) ** 2


def _variance(weights: Floats, residuals: Floats, of_noise: float) -> float:
    """Of a weighted sum of readings: what noise gives it, and whatever the residuals show beyond that.

    Neighbours share a misplaced line, a wandering beam or a layer, so that part averages out slowly.
    """
    terms = weights * residuals
    shared = max(float(terms[1:] @ terms[:-1]), 0) / float(terms @ terms or 1.0)
    return of_noise + max(float(terms @ terms) - of_noise, 0) * (1 + shared) / (1 - shared)


def _used_against_fresh(ledger: Ledger, fit: Fit, block: Block, doses: Floats) -> list[Crossing]:
    """How the panel's pixels differ in an image from what their neighbours and the first images foretell.

    This shows damage that was over before the panel reached the edge.
    """
    motion = fit.alignment.motion
    images, first = fit.images, ledger.standing("image")[0].step
    early = np.isin(images.energies, [each.energy for each in ledger.standing("image") if each.step == first])
    if block.energy in images.energies[early] or (motion and motion.extent > _IN_PLACE):
        return []
    used: Bools = np.isin(np.arange(doses.size), fit.panel.columns)
    columns = np.union1d(fit.panel.columns, np.arange(0, doses.size, 1 + doses.size // 2000))
    above, below = fit.neighbours(columns)[0]
    use = (above != columns) & (below != columns) & ~used[above] & ~used[below]
    columns, around = columns[use], np.array([above[use], below[use]])
    if min(used[columns].sum(), (~used[columns]).sum() / 4) < _FEWEST_PIXELS:
        return []
    own, amount = images.energies == block.energy, fit.model.amount[around].mean(axis=0)
    design = np.vstack(
        [
            amount * used[columns],
            np.ones(columns.size),
            images.values[:, columns][early],
            images.values[:, around].mean(axis=1)[early | own],
        ]
    ).T
    solver, values = np.linalg.pinv(design, 1e-8), images.values[:, columns][own][0]
    difference, residuals = float(solver[0] @ values), values - design @ (solver @ values)
    variance = _variance(solver[0], residuals, solver[0] @ solver[0] * residuals.var())
    pair = float(np.median(doses[columns])), float(doses[used].mean())
    return [Crossing(block, block, pair, difference, 2 * variance + _rounding(fit))]
