"""Readings that should not be believed at first sight."""

import numpy as np
from scipy import ndimage

from .._arrays import Floats, Ints
from .._tuning import DARK
from ..readings import Block, Ledger
from ._resampling import filled

#: A reading is wild this many times further from what is expected than all but a few others are.
WILD = 4.0
#: A wild reading is off by at least this share of the brightest pixel.
_LEAST_WILD = 0.25
#: A reading is outsize at this many times the largest of all but a few pixels.
_OUTSIZE = 30.0


def _few(count: int) -> int:
    return 2 + count // 1000


def wild_in_image(image: Floats) -> Ints:
    """The pixels that stand out by more than the image's own detail does, and those that are dark."""
    known = np.isfinite(image)
    if known.sum() < 16:
        return np.empty(0, np.intp)
    values = filled(image)
    around = (9 * ndimage.uniform_filter(values, 3, mode="mirror") - values) / 8
    apart = np.where(known, np.abs(values - around), 0)
    middle, most = np.quantile(apart[known], [0.5, 0.95])
    hot = apart > max(WILD * most, 0.5 * np.quantile(np.abs(image[known]), 0.99))
    hot &= apart == ndimage.maximum_filter(apart, 3)
    # A brief loss of beam runs along a line, so the lines before and after it tell what to expect.
    beside = ndimage.minimum_filter(values, footprint=[[1], [0], [1]], mode="mirror")
    dark = known & (np.abs(values) < DARK * beside) & (beside - values > 3 * middle)
    worst = np.argsort(-apart[hot], kind="stable")[: 2 * _few(known.sum())]
    return np.union1d(np.flatnonzero(hot)[worst], np.flatnonzero(dark)[: 2 * image.shape[1]])


def wild_in_visit(values: Floats, scout: Floats, brightest: float) -> Ints:
    """The places where a visit reads far from its own line through the scout's values there."""
    known = np.flatnonzero(np.isfinite(values) & np.isfinite(scout))
    if known.size < 6:
        return known[:0]
    values, scout = values[known], scout[known]
    centre, middle = np.median(values), np.median(scout)
    far = np.abs(scout - middle) > np.median(np.abs(scout - middle))
    slope = np.median((values - centre)[far] / (scout - middle)[far]) if far.any() else 0.0
    apart = np.abs(values - centre - slope * (scout - middle))
    order = np.argsort(-apart, kind="stable")
    usual = apart[order[min(_few(known.size), known.size - 1)]]
    worst = order[: _few(known.size)]
    return np.sort(
        known[worst[apart[worst] > max(WILD * usual, _LEAST_WILD * brightest * max(abs(slope), 1))]]
    )


def outsize_limits(ledger: Ledger) -> tuple[float, ...]:
    """For each signal, the magnitude above which a few pixels' readings would hold most of the norm."""
    blocks = [block for step in ledger.steps for block in step.blocks.values()]
    return tuple(
        _limit(blocks, signal, ledger.settings.n_pixels) for signal in range(len(ledger.settings.signals))
    )


def _limit(blocks: list[Block], signal: int, n_pixels: int) -> float:
    largest, few = np.zeros(n_pixels), 2 * _few(n_pixels)
    for block in blocks:
        sizes = np.abs(block.values[signal])
        largest[block.pixels] = np.fmax(largest[block.pixels], np.where(sizes < np.inf, sizes, 0))
    if np.count_nonzero(largest) <= 2 * few:
        return np.inf
    limit = _OUTSIZE * float(np.partition(largest, -few - 1)[-few - 1])
    return limit if largest.max() > limit else np.inf
