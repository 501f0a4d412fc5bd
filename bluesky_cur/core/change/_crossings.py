"""Comparing two visits to one energy, at the pixels that both read."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats
from .._tuning import CONFLICT
from ..instrument import Key, key
from ..model import Fit
from ..readings import Block, Ledger, visit_durations

_FEWEST_PIXELS = 4
#: Readings of which one is this many times the other did not have the same beam.
LOST_BEAM = 1.8
#: Differences that noise explains are within this many of its variances, however poorly it is known.
BEYOND_NOISE = 4.0


@dataclass(frozen=True, eq=False)
class History:
    """When each visit was made, and what the sample had had by then. Doses are in full dwells."""

    #: At the middle of each visit, as a share of the scan's time so far.
    times: dict[Key, float]
    #: The pixels that spectra or checks have read, as columns of the images, and which are the panel's.
    columns: np.ndarray
    in_panel: Bools
    #: Their doses at the middle of each visit, and the whole region's mean.
    doses: dict[Key, Floats]
    mean_doses: dict[Key, float]


@dataclass(frozen=True, eq=False)
class Crossing:
    """A visit against the one before it at its energy: at the panel's pixels, or at the others."""

    earlier: Block
    later: Block
    #: For a pixel of unit amount: the later reading less the earlier, its variance, and the model's value.
    difference: float
    variance: float
    level: float
    #: The pixels' mean dose at each of the two.
    doses: tuple[float, float]
    #: Whether they differ by more than a change of the whole sample could explain.
    conflict: bool
    #: The sums of squares of the differences beyond noise, and of the model's values.
    squares: tuple[float, float]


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


def history_of(ledger: Ledger, fit: Fit, label: int) -> History:
    pixels = fit.model.pixels
    checked = np.concatenate([pixels[:0], *(block.pixels for block in ledger.standing("repeat", label))])
    columns = np.union1d(fit.panel.columns, np.flatnonzero(np.isin(pixels, checked)))
    durations = np.array(visit_durations(ledger)) + 1e-9
    middles = (np.cumsum(durations) - durations / 2) / durations.sum()
    times, doses, means = {}, {}, {}
    spread = pixels[:: 1 + pixels.size // 1000]
    for (block, had), time in zip(doses_before(ledger), middles, strict=True):
        times[key(block)], doses[key(block)], means[key(block)] = (
            time,
            had[pixels[columns]],
            float(np.median(had[spread])),
        )
    return History(times, columns, np.isin(columns, fit.panel.columns), doses, means)


def crossings(
    ledger: Ledger, fit: Fit, history: History, label: int, signal: int, limit: float
) -> list[Crossing]:
    """Compare each reading with the last one of its entry. Readings from `limit` up are left out."""
    by_energy: dict[int, list[Block]] = {}
    for kind in "image", "sweep", "repeat":
        for block in ledger.standing(kind, label):
            by_energy.setdefault(block.energy, []).append(block)
    found = []
    for blocks in (sorted(each, key=key) for each in by_energy.values() if len(each) > 1):
        tables = [_readings(fit, block, history.columns, signal, limit) for block in blocks]
        last = np.full(history.columns.size, -1)
        for index, (block, table) in enumerate(zip(blocks, tables, strict=True)):
            read, ours = np.isfinite(table[0]), []
            for before in np.unique(last[read & (last >= 0)]):
                for group in history.in_panel, ~history.in_panel:
                    use = read & (last == before) & group
                    if use.sum() >= _FEWEST_PIXELS:
                        pair = tables[before][:, use], table[:, use]
                        strict = _forgives_no_gain(ledger, fit, blocks[before], block)
                        ours.append(_compared(fit, history, (blocks[before], block), pair, use, strict))
            found += ours
            # A check that failed says nothing of how the sample should read.
            if ledger.steps[block.step].request.kind != "repeat" or not any(each.conflict for each in ours):
                last[read] = index
    # A visit that lost the beam conflicts with itself. A real feature reads the same again, and is believed.
    dark = [*_with_dark_lines(ledger, fit, label), *_dark_where_lent(ledger, fit, label)]
    dark = [block for block in dark if not ledger.steps[block.step].request.replaces]
    dark += _before_dark_checks(ledger, fit, found, label, signal)
    return found + [Crossing(block, block, 0.0, np.inf, 0.0, (0.0, 0.0), True, (0.0, 0.0)) for block in dark]


def _forgives_no_gain(ledger: Ledger, fit: Fit, earlier: Block, later: Block) -> bool:
    """Two retakes must agree outright. So must a moved sample after a pause, as it may be another one."""
    paused = any(earlier.step < at <= later.step for at in ledger.breaks)
    retaken = all(ledger.steps[each.step].request.replaces for each in (earlier, later))
    return retaken or (paused and fit.placed.moved)


def _before_dark_checks(
    ledger: Ledger, fit: Fit, found: list[Crossing], label: int, signal: int
) -> list[Block]:
    """The visits from the last one that had the beam up to a check that had none."""
    blocks, spoilt = [block for block in ledger.blocks() if block.read.any()], set()
    for each in found:
        is_check = ledger.steps[each.later.step].request.kind == "repeat"
        if is_check and each.conflict and abs(each.level + each.difference) < CONFLICT * abs(each.level):
            for block in reversed([block for block in blocks if block.step < each.later.step]):
                spoilt.add(key(block))
                if np.mean(np.abs(block.values[signal, block.read])) > CONFLICT * abs(each.level):
                    break
    return [
        block for kind in ("sweep", "image") for block in ledger.standing(kind, label) if key(block) in spoilt
    ]


def _with_dark_lines(ledger: Ledger, fit: Fit, label: int) -> Iterator[Block]:
    """The images with a line that is all but dark, though one no brighter shows it. The panel may miss it."""
    images, settings = fit.images, ledger.settings
    _, lines, counts = np.unique(images.pixels // settings.shape[1], return_inverse=True, return_counts=True)
    means = np.abs([np.bincount(lines, each) / counts for each in images.values])
    usual = np.median(means, axis=1)
    shown = means * (LOST_BEAM * means > usual[:, None]) * (2 * counts > counts.max())
    for block in ledger.standing("image", label):
        row = int(np.argmax(images.energies == block.energy))
        elsewhere = shown[usual < LOST_BEAM * usual[row]].max(axis=0, initial=0)
        dark = (means[row] < CONFLICT * np.minimum(elsewhere, usual[row])) & (
            elsewhere > CONFLICT * usual[row]
        )
        if dark[lines[np.isin(images.pixels, block.pixels)]].any():
            yield block


def _dark_where_lent(ledger: Ledger, fit: Fit, label: int) -> Iterator[Block]:
    """The visits whose readings fill an image's holes, and are far below what the other images foretell."""
    images = fit.images
    for image in ledger.standing("image", label):
        lent = np.isin(images.pixels // ledger.settings.unit_width, ledger.steps[image.step].request.spared)
        ours = images.energies == image.energy
        if not lent.any() or lent.all() or ours.all():
            continue
        values, others = images.values[ours][0], images.values[~ours].T
        expected = others @ np.linalg.lstsq(others[~lent], values[~lent], rcond=None)[0]
        squares = (values - expected) ** 2
        missing = np.mean((squares * (LOST_BEAM * np.abs(values) < np.abs(expected)))[lent])
        if missing > BEYOND_NOISE * squares[~lent].mean() + CONFLICT**2 * np.mean(expected[lent] ** 2):
            yield from (each for each in ledger.standing("sweep", label) if each.energy == image.energy)


def _readings(fit: Fit, block: Block, columns: np.ndarray, signal: int, limit: float) -> Floats:
    """Rows of a visit's residuals, their variances, and the model's values where it saw the sample."""
    values = block.at(fit.model.pixels[columns], signal)
    expected = fit.model.spectra[block.energy] @ fit.placed.at(block, columns)
    variances = fit.noise.variance(expected, block.energy, block.dwell)
    return np.array([np.where(np.abs(values) < limit, values - expected, np.nan), variances, expected])


def _compared(
    fit: Fit,
    history: History,
    blocks: tuple[Block, Block],
    tables: tuple[Floats, Floats],
    use: Bools,
    strict: bool,
) -> Crossing:
    earlier, later = tables
    differences, expected = later[0] - earlier[0], later[2]
    noise, amount = earlier[1] + later[1], fit.model.amount[history.columns[use]]
    rounding = (1e-4 * np.abs(fit.model.mean_spectrum).max()) ** 2 + 1e-300
    variances = noise + 0.2 * noise.mean() + rounding
    information = float(np.sum(amount**2 / variances)) + 1e-300
    weights = amount / variances / information
    difference, level = float(weights @ differences), float(weights @ expected)
    variance = (
        _inflation((differences - difference * amount) / np.sqrt(variances), fit.placed.moved) / information
    )

    shapes = np.column_stack([amount, expected]) * (not strict)
    misfits = (differences - shapes @ np.linalg.lstsq(shapes, differences, rcond=1e-3)[0]) ** 2
    misfit = misfits.sum() - misfits.max()  # One reading alone may be a lone count in a short dwell.
    # Readings that were placed by interpolation miss some of the sample's contrast.
    norm, contrast = float(expected @ expected), expected.size * expected.var()
    allowed = CONFLICT**2 * norm + CONFLICT * contrast * fit.placed.moved
    first, second = (abs(np.sum(each[0] + expected)) for each in tables)
    lost = max(first, second) > LOST_BEAM * min(first, second) and (first - second) ** 2 > 25 * noise.sum()
    conflict = bool(lost or misfit > BEYOND_NOISE * noise.sum() + allowed + rounding * use.sum())
    before, after = (
        float(np.average(history.doses[key(each)][use], weights=weights * amount + 1e-12)) for each in blocks
    )
    squares = float(np.sum(differences**2 - noise)), norm
    return Crossing(*blocks, difference, variance, level, (before, after), conflict, squares)


def _inflation(residuals: Floats, moved: bool) -> float:
    """The factor on a mean's variance, from residuals in units of their noise.

    If the sample moved, neighbours share what a misplaced line adds to the noise, so it averages out slowly.
    """
    squares = float(residuals @ residuals)
    shared = moved * max(float(residuals[1:] @ residuals[:-1]), 0) / (squares or 1.0)
    return 1 + max(squares / (residuals.size - 1) - 1, 0) * (1 + shared) / (1 - shared)
