"""The columns of the CUR: pixels that are read at every visited energy, drawn with known probabilities."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, on_grid
from ..instrument import WILD, Alignment, nearest
from ..readings import Block, Ledger
from ._images import Images


@dataclass(frozen=True, eq=False)
class Panel:
    """Tables are (energy, probe). A probe is one pixel, of a unit that was drawn or chosen."""

    #: The visited and the imaged energies, lowest first.
    energies: Ints
    #: Each probe's place among the pixels of the images, and its unit, numbered from 0.
    columns: Ints
    units: Ints
    #: For each unit: its draw, or -1 if it was chosen; and how many units of the field it stands for.
    draws: Ints
    weights: Floats
    #: The mean of an entry's readings, their total dwell, and their number. All are 0 where there is none.
    values: Floats
    dwells: Floats
    exposures: Floats
    #: The visits behind them, each with its row of the tables, and the dwell that it gave each probe.
    visits: list[tuple[Block, int, Floats]]


def gather_panel(ledger: Ledger, alignment: Alignment, label: int, signal: int, images: Images) -> Panel:
    settings = ledger.settings
    units, draws, chances = _drawn(ledger, label)
    columns = np.flatnonzero(np.isin(images.pixels // settings.unit_width, units))
    pixels = images.pixels[columns]
    known = on_grid(np.ones(1), images.pixels, settings.shape)

    blocks = ledger.standing("sweep", label)
    # Where an image holds a sweep's readings, they are no test of it.
    lent = {each.energy for each in ledger.standing("image", label) if _spares(ledger, each)}
    listed = np.array([*(block.energy for block in blocks), *images.energies], np.intp)
    energies = settings.ascending[np.isin(settings.ascending, listed)]
    rows = dict(zip(energies.tolist(), range(energies.size), strict=True))
    sums, dwells, exposures = np.zeros((3, energies.size, pixels.size))
    visits, brightest = [], max(images.values.max(initial=0), -images.values.min(initial=0))
    for block in (block for block in blocks if block.energy not in lent):
        values = np.array([part.at(pixels, signal) for part in block.passes])
        good = np.abs(values) < alignment.limit(signal)
        # A first reading that is wild gets a second look. A second reading gets none, and is left out.
        good[1:] &= np.abs(values[1:]) <= WILD * np.abs(values[0]).max(where=good[0], initial=brightest)
        good &= nearest(known, alignment.places(block, pixels, settings.shape)) > 0
        row, count = rows[block.energy], good.sum(axis=0)
        sums[row] += np.sum(values, axis=0, where=good) * block.dwell
        dwells[row] += count * block.dwell
        exposures[row] += count
        visits.append((block, row, count * block.dwell))

    # A probe that lacks many energies, as one at the border of a moving field does, says too little.
    imaged = np.isin(energies, images.energies)
    kept_rows = imaged | (
        np.count_nonzero(dwells, axis=1) > np.count_nonzero(dwells, axis=1).max(initial=0) / 4
    )
    counts = np.count_nonzero(dwells[kept_rows & ~imaged], axis=0)
    kept = (counts >= 0.75 * np.median(counts)) & dwells.any(axis=0) if counts.size else counts > 0
    sums, dwells, exposures = (table[np.ix_(kept_rows, kept)] for table in (sums, dwells, exposures))
    renumbered = np.cumsum(kept_rows) - 1
    visits = [(block, int(renumbered[row]), dwell[kept]) for block, row, dwell in visits if kept_rows[row]]
    used, first, unit = np.unique(pixels[kept] // settings.unit_width, return_index=True, return_inverse=True)
    at = np.searchsorted(units, used)
    weights = pooled_weights(draws[at], chances[at], dwells.sum(axis=0)[first])
    values = np.divide(sums, dwells, out=np.zeros_like(sums), where=dwells > 0)
    return Panel(
        energies[kept_rows], columns[kept], unit, draws[at], weights, values, dwells, exposures, visits
    )


def pooled_weights(draws: Ints, chances: Floats, dwells: Floats) -> Floats:
    """Des Raj's estimator for successive draws, each from the units that the earlier ones left.

    Draw j estimates the total as the sum over earlier units, plus its own Horvitz-Thompson sum. The draws
    are averaged by their photons. A unit that was chosen, with draw -1, stands for itself.
    """
    drawn = draws >= 0
    shares = np.bincount(draws[drawn], dwells[drawn], 1).astype(float)
    shares /= shares.sum() or 1.0
    later = 1 - np.cumsum(shares)
    return np.where(drawn, shares[draws] / chances + later[draws], 1.0)


def _spares(ledger: Ledger, image: Block) -> bool:
    return bool(ledger.steps[image.step].request.spared.size)


def _drawn(ledger: Ledger, label: int) -> tuple[Ints, Ints, Floats]:
    """The panel's units in ascending order, with each one's draw and its probability in that draw."""
    tables = [np.empty((3, 0))]
    for request in (step.request for step in ledger.steps if step.request.covers(label)):
        if request.probabilities.size:
            tables.append(np.array(np.broadcast_arrays(request.probes, len(tables), request.probabilities)))
        tables.append(np.array(np.broadcast_arrays(request.skeleton, -1, 1.0)))
    units, draws, chances = np.hstack(tables)
    units, first = np.unique(units.astype(np.intp), return_index=True)
    return units, draws[first].astype(np.intp), chances[first]
