"""Telling a spectrum from a monitor or a clock: a spectrum has an absorption edge."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ..core._arrays import Floats

#: Fewer points than this say too little to overrule a column's name.
MIN_POINTS = 12
# An edge rises within this share of its energy, or within 5 eV for soft X-rays.
_WIDTH, _LEAST_WIDTH_EV = 0.003, 5.0
# How far an edge stands above the scatter of the points below it. Noise and slow drifts reach about 5.
_CLEARANCE = 8.0
_OVERSHOOT = 1.3
# A monochromator's glitch is narrower than this share of its energy.
_GLITCH = 0.0004
_MAX_POINTS = 600


@dataclass(frozen=True)
class Edge:
    """Where a spectrum rises, within what span, and by how many times its noise. Energies are in eV."""

    energy: float
    width: float
    over_noise: float


def can_judge(values: Floats) -> bool:
    """Tell whether there are enough points to look for an edge."""
    return int(np.isfinite(values).sum()) >= MIN_POINTS


def find_edge(energies: Floats, values: Floats) -> Edge | None:
    """Find the steepest rise, if it leaves the line through the points below it by far more than they do."""
    at, raw = tidy(energies, values)
    if len(at) < MIN_POINTS or not np.ptp(raw):
        return None
    smooth = _without_glitches(at, raw)
    even = np.linspace(at[0], at[-1], 25)
    level = smooth - np.median(np.diff(np.interp(even, at, smooth)) / np.diff(even)) * (at - at[0])
    width = _width(at)
    starts = np.minimum(np.searchsorted(at, at - width), np.maximum(np.arange(len(at)) - 2, 0))
    rises = np.array([level[i] - level[start : i + 1].min() for i, start in enumerate(starts)])
    # Of several edges, such as L3 and L2, only the first has a straight line below it.
    top = int(np.argmax(rises >= 0.6 * rises.max()))
    while top + 1 < len(at) and rises[top + 1] > rises[top]:
        top += 1
    below = np.flatnonzero(level[:top] <= level[top] - 0.85 * rises[top])
    # A line through a short stretch says nothing of where the curve would have gone.
    if not below.size or below[-1] < 2 or at[below[-1]] - at[0] < (at[top] - at[below[-1]]) / 2:
        return None
    pre = slice(0, below[-1] + 1)
    above_line = smooth - np.polyval(np.polyfit(at[pre] - at[0], smooth[pre], 1), at - at[0])
    step = above_line[top]
    noise = noise_of(raw)
    if step < 0.6 * rises[top] or step < _CLEARANCE * max(above_line[pre].std(), noise):
        return None
    # An edge levels off, where a drift goes on.
    beyond = above_line[top + 1 : max(np.searchsorted(at, at[top] + width), top + 2)]
    if not beyond.size or np.median(beyond) > _OVERSHOOT * step:
        return None
    half = below[-1] + int(np.argmax(above_line[below[-1] :] >= step / 2))
    return Edge(float(at[half]), width, float(step / noise))


def find_stated_edge(energies: Floats, values: Floats) -> Edge | None:
    """Find the edge of what is said to be absorption, even on a bent background or behind a tall peak.

    It is enough that the curve's first sharp turn is upward. That would not do for an unnamed column.
    """
    if edge := find_edge(energies, values):
        return edge
    at, raw = tidy(energies, values)
    if len(at) < MIN_POINTS or not np.ptp(raw) or find_edge(energies, -values):
        return None
    width, smooth = _width(at), _without_glitches(at, raw)
    even = np.linspace(
        at[1] + width / 6, at[-2] - width / 6, min(round(12 * np.ptp(at) / width), _MAX_POINTS)
    )
    rises = np.interp(even + width / 6, at, smooth) - np.interp(even - width / 6, at, smooth)
    # A running median follows any slope that changes slowly, and passes under an edge.
    sharp = rises - median_filter(rises, 2 * round(2 * width / (even[1] - even[0])) + 1, mode="nearest")
    first = int(np.argmax(np.abs(sharp) >= 0.5 * np.abs(sharp).max()))
    scatter = max(noise_of(raw), float(np.median(np.abs(sharp[: first + 1]))))
    if sharp[first] < 0 or sharp.max() < _CLEARANCE * scatter:
        return None
    # What was found may be the peak before the edge.
    return Edge(float(even[first]), 2 * width, float(sharp.max() / noise_of(raw)))


def _width(at: Floats) -> float:
    return float(min(max(_WIDTH * at[0], _LEAST_WIDTH_EV), np.ptp(at) / 3))


def noise_of(values: Floats) -> float:
    return float(
        max(1.4826 * np.median(np.abs(np.diff(values, 2))) / np.sqrt(6), 1e-9 * np.abs(values).max())
    )


def _without_glitches(at: Floats, values: Floats) -> Floats:
    """Take a running median, over three points or more, which leaves a step as it is."""
    index, reach = np.arange(len(at)), _GLITCH * at[0]
    before, after = index - np.searchsorted(at, at - reach), np.searchsorted(at, at + reach) - 1 - index
    halves = np.clip(np.minimum(before, after), 1, 15)
    smooth = np.empty_like(values)
    for half in np.unique(halves):
        smooth[halves == half] = median_filter(values, 2 * half + 1, mode="mirror")[halves == half]
    return smooth


def tidy(energies: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Sort the finite points, and average those that repeat or are more than the search needs."""
    finite = np.isfinite(energies) & np.isfinite(values)
    at, slots = np.unique(energies[finite], return_inverse=True)
    slots //= 1 + len(at) // _MAX_POINTS
    counts = np.bincount(slots)
    return np.bincount(slots, energies[finite]) / counts, np.bincount(slots, values[finite]) / counts
