"""Checks on a scan's arguments. Each returns the value in its working form, or names cause and remedy."""

import math
import re
import secrets
from collections.abc import Mapping
from numbers import Integral, Real
from operator import length_hint
from typing import Any

import numpy as np

from ._arrays import Bools, Floats, Ints

MAX_DOSE = 1000
MAX_ENERGIES = 4096
MAX_PIXELS = 4096 * 4096
MAX_REFERENCES = 256
MAX_REGIONS = 32
MAX_SIGNALS = 16
# JSON stores keep integers exactly only up to here.
MAX_SEED = 2**53 - 1
_GRAY = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_IN_GRAY = r"\s*((?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,2})?)\s*([kMG]?)Gy\s*"


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def not_too_many(name: str, value: Any, limit: int) -> None:
    """Refuse a long range or list before it is turned into an array, for which there may be no memory."""
    try:
        count: float = length_hint(value)
    except OverflowError:
        count = math.inf
    if count > limit:
        raise ValueError(f"{name} has {count} entries, more than the limit of {limit}. Use fewer.")


def numbers(name: str, value: Any, limit: int = MAX_PIXELS) -> Floats:
    not_too_many(name, value, limit)
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers, not {value!r:.80}.") from None


def energies(value: Any) -> Floats:
    array = numbers("energies", value, MAX_ENERGIES)
    if array.ndim != 1:
        raise ValueError(f"energies must be a flat list, but has shape {array.shape}.")
    if array.size < 2:
        found = "is empty" if array.size == 0 else "holds one value"
        raise ValueError(f"energies {found}. Give at least two; for a single image use grid_scan.")
    if not np.isfinite(array).all():
        place = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"energies[{place}] is {array[place]}. Every energy must be finite.")
    ordered = np.sort(array)
    # Single precision keeps seven digits, and no monochromator resolves more.
    same = np.diff(ordered) <= np.minimum(2e-7 * np.abs(ordered[1:]), 1e-4 * np.ptp(ordered))
    if same.any():
        raise ValueError(
            f"energies has {ordered[same.argmax()]:g} repeated, exactly or but for rounding. "
            "List each energy once."
        )
    return array


def shape(value: Any) -> tuple[int, int]:
    for name, count in zip(("y_num", "x_num"), value, strict=True):
        if not is_integer(count):
            raise ValueError(f"{name} must be a whole number of points, not {count!r}.")
        if count < 2:
            raise ValueError(
                f"{name} is {count}, so the grid is one line at most. Give at least 2 points on each axis."
            )
    ny, nx = (int(count) for count in value)
    if ny * nx > MAX_PIXELS:
        raise ValueError(
            f"A grid of {ny} x {nx} is more than the limit of {MAX_PIXELS} pixels. Scan it in tiles."
        )
    return ny, nx


def share(name: str, value: Any, *, example: float, low: float = 0.0, may_be_one: bool = False) -> float:
    """A number above `low` and below one."""
    if is_number(value) and (low < value < 1 or (may_be_one and value == 1)):
        return float(value)
    hint = f"for {example:.0%} give {example:g}"
    if is_number(value) and 1 <= value < 100:
        hint = f"for {value:g}% give {value / 100:g}"
    raise ValueError(f"{name} must be a fraction between {low:g} and 1, not {value!r}: {hint}.")


def dose(name: str, value: Any, full_scan: float = math.nan) -> float:
    """A share of a full scan's dose. If that is known in gray, the dose may be text with a unit."""
    if isinstance(value, str) and (found := re.fullmatch(_IN_GRAY, value)) and float(found[1]):
        if math.isnan(full_scan):
            raise ValueError(f"{name}={value!r} needs dwell and dose_rate, the gray in a second of beam.")
        return min(float(found[1]) * _GRAY[found[2]] / full_scan, MAX_DOSE)
    if not (is_number(value) and 0 < value <= MAX_DOSE):
        gray = (
            "" if name == "max_fraction" else " With dose_rate it may be text, such as '2 MGy' or '50 kGy'."
        )
        raise ValueError(
            f"{name} must be a share of a full scan's dose, above 0 and at most {MAX_DOSE}, not "
            f"{value!r:.80}: for 25% give 0.25.{gray}"
        )
    return float(value)


def max_fraction(value: Any, *, free_dwell: bool) -> float:
    """Only a scan that may count longer has a use for more than a full scan's dose."""
    if free_dwell:
        return dose("max_fraction", value)
    return share("max_fraction", value, example=0.5, may_be_one=True)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}.")
    return str(value)


def seed(value: Any) -> int:
    return secrets.randbits(32) if value is None else whole("seed", value, MAX_SEED)


def _pixel_map(name: str, value: Any, grid: tuple[int, int]) -> Floats:
    array = numbers(name, value)
    if array.shape != grid:
        raise ValueError(f"{name} has shape {array.shape}, but the grid is (y, x) = {grid}.")
    return array


def mask(value: Any, grid: tuple[int, int]) -> Ints:
    """Return each pixel's label, 0 where it is left out."""
    array = _pixel_map("mask", value, grid)
    if not ((array >= 0) & (array < 2**31) & (array == np.floor(array))).all():
        raise ValueError(
            "mask must be boolean, True at the pixels to measure, or hold whole-number labels of regions."
        )
    if not array.any():
        raise ValueError("mask selects no pixel. It must be True at the pixels to measure.")
    if array.max() > 1 and (count := np.unique(array[array > 0]).size) > MAX_REGIONS:
        raise ValueError(f"mask labels {count} regions, more than the limit of {MAX_REGIONS}. Merge some.")
    return array.astype(np.intp)


def probe_weights(value: Any, grid: tuple[int, int], region: Bools | None) -> Floats:
    array = _pixel_map("probe_weights", value, grid)
    if region is not None:
        array[~region] = 0
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise ValueError("probe_weights must be finite, not negative, and not all zero inside the mask.")
    # Rounded as the start document stores them, so that a stored run draws what the live one drew.
    return (array / array.max()).astype(np.float32).astype(float)


def references(value: Any, n_energies: int) -> Floats:
    array = numbers("references", value)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[0] != n_energies or array.shape[1] == 0:
        raise ValueError(
            f"references has shape {array.shape}, but must be ({n_energies}, n_components): "
            "one row for each of the scan's energies. A file's spectra are interpolated for you."
        )
    if array.shape[1] > MAX_REFERENCES:
        raise ValueError(f"{array.shape[1]} reference spectra are more than the limit of {MAX_REFERENCES}.")
    if not np.isfinite(array).all() or not array.any():
        raise ValueError("references must be finite and not all zero.")
    return array


def positive(name: str, value: Any, unit: str) -> float:
    if not (is_number(value) and value > 0):
        raise ValueError(f"{name} must be {unit}, more than zero, not {value!r:.80}.")
    return float(value)


def signals(names: tuple[Any, ...]) -> tuple[str, ...]:
    if not 1 <= len(names) <= MAX_SIGNALS:
        raise ValueError(f"A scan takes 1 to {MAX_SIGNALS} signals, not {len(names)}.")
    for name in names:
        if not isinstance(name, str) or "." in name or "/" in name or (len(names) > 1 and not name):
            raise ValueError(f"A signal's name must be text without '.' or '/', not {name!r:.80}.")
    return names


def threshold(value: Any, names: tuple[str, ...]) -> float | dict[str, float | None]:
    if not isinstance(value, Mapping):
        return share("threshold", value, example=0.03)
    if unknown := [name for name in value if name not in names]:
        raise ValueError(f"threshold names {unknown[0]!r:.80}, but the signals are {list(names)}.")
    return {
        name: None if each is None else share(f"threshold[{name!r}]", each, example=0.03)
        for name, each in value.items()
    }


def on_grid(name: str, value: Any, grid: Floats) -> tuple[float, ...]:
    """Return the grid's nearest energies."""
    wanted = np.atleast_1d(numbers(name, value))
    if wanted.ndim != 1 or wanted.size > grid.size:
        raise ValueError(f"{name} must be a list of at most {grid.size} energies.")
    ordered = np.sort(grid)
    low, high = 1.5 * ordered[0] - 0.5 * ordered[1], 1.5 * ordered[-1] - 0.5 * ordered[-2]
    for energy in wanted:
        if not low <= energy <= high:
            raise ValueError(
                f"{name} has {energy:g}, outside the energies {ordered[0]:g} to {ordered[-1]:g}."
            )
    return tuple(dict.fromkeys(float(grid[np.abs(grid - energy).argmin()]) for energy in wanted))


def pixel_choice(name: str, value: Any, grid: tuple[int, int], region: Bools | None = None) -> Bools:
    array = _pixel_map(name, value, grid)
    if not np.isin(array, (0, 1)).all() or not (array if region is None else array[region]).any():
        raise ValueError(f"{name} must be boolean, and True at some pixel inside the mask.")
    return array.astype(bool)


def whole(name: str, value: Any, most: int) -> int:
    if not is_integer(value) or not 0 <= value <= most:
        raise ValueError(f"{name} must be a whole number from 0 to {most}, not {value!r:.80}.")
    return int(value)
