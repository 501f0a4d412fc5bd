"""Where the sample was at each visit of a sweep. A visit is a sparse image, and can be aligned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._arrays import Floats
from ..readings import Block
from ._spline import Splines, filled

_MOST_PLACES = 96
#: A visit tells of position only if the scout explains about this much of it.
LOCKED = 0.5
#: The most that one visit may say for a shift, as a logarithm: its errors recur at the next energy.
_MOST_EVIDENCE = 8.0
_AROUND = np.array([at for at in np.mgrid[-3:4, -3:4].reshape(2, -1).T / 2 if np.hypot(*at) < 1.6])


@dataclass(frozen=True, eq=False)
class Visits:
    """Readings of several visits in arrays of (visit, place). Padding has weight zero."""

    y: Floats
    x: Floats
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, blocks: Sequence[Block], signal: int, width: int, limit: float = np.inf) -> "Visits":
        """A visit's readings include those that were taken to find the sample."""
        rows = [np.hstack([_usable(part, signal, width, limit) for part in _parts(each)]) for each in blocks]
        count = min(max(1, *(each.shape[1] for each in rows)), _MOST_PLACES)
        table = np.zeros((4, len(blocks), count))
        for row, each in enumerate(rows):
            size = min(each.shape[1], count)
            table[:, row, :size] = each[:, np.arange(size) * each.shape[1] // max(size, 1)]
        return cls(*table)

    def __getitem__(self, chosen: Any) -> "Visits":
        return Visits(self.y[chosen], self.x[chosen], self.values[chosen], self.weights[chosen])


def _parts(block: Block) -> list[Block]:
    return [block, block.lock] if block.lock else [block]


def _usable(block: Block, signal: int, width: int, limit: float) -> Floats:
    use = np.abs(block.values[signal]) < limit
    y, x = np.divmod(block.pixels[use], width)
    return np.array([y + block.shift[0], x + block.shift[1], block.values[signal, use], np.ones(y.size)])


class Search:
    """The probability of each whole-pixel shift, carried from visit to visit."""

    def __init__(self, scout: Floats, reach: float) -> None:
        self._span = span = int(min(reach, min(scout.shape) // 3))
        self.shifts = np.moveaxis(np.mgrid[-span : span + 1, -span : span + 1], 0, -1).astype(float)
        self._shape, level = scout.shape, filled(scout)
        level = (level - level.mean()) / (level.std() or 1.0)
        padded = np.pad(level, 2 * span, mode="edge").astype(np.float32)
        self._windows = np.lib.stride_tricks.sliding_window_view(padded, self.shifts.shape[:2])

    def start(self, expected: Floats | float = 0.0) -> Floats:
        """Before any evidence, a shift near that expected is likelier than a far one."""
        belief = 1 / (1 + np.sum((self.shifts - expected) ** 2, axis=-1)) ** 1.5
        return belief / belief.sum()

    def evidence(self, visits: Visits, row: int) -> Floats:
        """How well each shift explains one visit, against no shift explaining it."""
        use, span = visits.weights[row] > 0, self._span
        values = visits.values[row, use]
        if values.size < 8 or not (values := values - values.mean()).any():
            return np.ones(self.shifts.shape[:2])
        y, x = (
            np.clip(np.rint(at[row, use]).astype(np.intp) + span, 0, size - 1 + 2 * span)
            for at, size in zip((visits.y, visits.x), self._shape, strict=True)
        )
        seen = self._windows[y, x].reshape(values.size, -1)
        seen -= seen.mean(axis=0)
        products = (values / np.linalg.norm(values)).astype(np.float32) @ seen
        explained = np.maximum(products, 0) ** 2 / np.maximum(np.einsum("ij,ij->j", seen, seen), 1e-9)
        gain = -min(values.size, 32) / 4 * np.log(np.maximum(1 - explained, 0.01) / (1 - LOCKED))
        gain -= max(gain.max() - _MOST_EVIDENCE, 0)
        return 1 + np.exp(gain.astype(float)).reshape(self.shifts.shape[:2])

    def carried(self, belief: Floats) -> Floats:
        """The belief one visit later: mostly unchanged, now and then a pixel or more away."""
        belief = ndimage.gaussian_filter(belief / belief.sum(), 0.45, mode="constant")
        return belief + 1e-4 * self.start()

    def best(self, belief: Floats) -> Floats:
        return self.shifts[np.unravel_index(belief.argmax(), belief.shape)]


def nearest(visits: Visits, references: Splines, shifts: Floats) -> tuple[Floats, Floats]:
    """The best of the shifts `_AROUND` each of these, and how unlikely each is, as a logarithm.

    Sharp detail gives no slope to follow from afar.
    """
    y, x = (
        at[:, None] + (shifts[:, axis, None] + _AROUND[:, axis])[..., None]
        for axis, at in enumerate((visits.y, visits.x))
    )
    found = references.at(y.ravel(), x.ravel()).reshape(*y.shape, -1)
    roots = visits.weights[:, None, :, None]
    design = np.concatenate([found, np.ones_like(found[..., :1])], axis=3) * roots
    transposed, values = design.swapaxes(2, 3), visits.values[:, None, :, None] * roots
    weights = np.linalg.solve(transposed @ design + 1e-4 * np.eye(design.shape[3]), transposed @ values)
    left = np.sum((values - design @ weights) ** 2, axis=(2, 3))
    # As in `Search`, a visit's errors are not all independent.
    counts = np.minimum(visits.weights.sum(axis=1, keepdims=True), 32) - design.shape[3]
    costs = np.maximum(counts, 0) / 4 * np.log(left + 1e-300) + np.sum(_AROUND**2, axis=1)
    return shifts + _AROUND[costs.argmin(axis=1)], costs.min(axis=1)


def linearised(visits: Visits, references: Splines, shifts: Floats) -> tuple[Floats, Floats]:
    """One Gauss-Newton step for each visit's shift, with its regression on the references profiled out.

    Returns the information, (visit, 2, 2), and the score, (visit, 2).
    """
    y, x = visits.y + shifts[:, :1], visits.x + shifts[:, 1:]
    found = references.at(y.ravel(), x.ravel(), slopes=True).reshape(*y.shape, 3, -1)
    used = visits.weights * references.covers(y, x)
    # Bright places are noisy. The references have unit root mean square.
    roots = (used / np.sqrt(1 + np.abs(found[:, :, 0, 0])))[..., None]
    design = np.concatenate([found[:, :, 0], np.ones_like(roots)], axis=2) * roots
    transposed, values = design.transpose(0, 2, 1), visits.values[..., None] * roots
    solver = np.linalg.solve(transposed @ design + 1e-4 * np.eye(design.shape[2]), transposed)
    coefficients = solver @ values
    residuals = values - design @ coefficients
    slopes = (found[:, :, 1:] @ coefficients[:, None, :-1])[..., 0] * roots
    slopes -= design @ (solver @ slopes)
    count = used.sum(axis=1)
    freedom, squares = count - design.shape[2] - 2, np.sum(residuals**2, axis=(1, 2))
    mean = np.sum(values * roots, axis=(1, 2)) / np.maximum(np.sum(roots**2, axis=(1, 2)), 1e-9)
    total = np.sum((values - mean[:, None, None] * roots) ** 2, axis=(1, 2))
    variance = np.maximum(squares, 1e-8 * total) / np.maximum(freedom, 1)
    locked = (freedom > 2) & (variance * count < (1 - LOCKED) * total)
    precision = np.divide(1, variance, out=np.zeros_like(variance), where=locked)[:, None, None]
    transposed = slopes.transpose(0, 2, 1) * precision
    return transposed @ slopes, (transposed @ residuals)[..., 0]
