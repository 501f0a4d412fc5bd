"""A region's chemistry, step by step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._result import CURResult
from ..core import _checks
from ..core._arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Course:
    """The mean of a chemical map over a region, at each step of a series.

    Attributes
    ----------
    value, lower, upper : numpy.ndarray
        (step,), or (step, reference) for fractions. The interval is the mean of the pixels' own intervals:
        neighbours share a model's error, so none of it is taken to average out. It is NaN where a step has
        no bound.
    pixels : numpy.ndarray
        How many pixels of the region had a value at each step. With none, the mean is NaN.
    target : dict
        The target, with the first step's windows, which every step uses.
    confidence : float
    """

    value: Floats
    lower: Floats
    upper: Floats
    pixels: Ints
    target: dict[str, Any]
    confidence: float


def course_of(results: Sequence[CURResult], target: Any, where: ArrayLike | None) -> Course:
    grid = results[0].y.size, results[0].x.size
    region = np.ones(grid, bool) if where is None else _checks.pixel_choice("where", where, grid)
    first = results[0].map(target)
    means = np.full((3, len(results), *first.value.shape[:-2]), np.nan)
    pixels = np.zeros(len(results), np.intp)
    for step, result in enumerate(results):
        if not result.imaged.size:
            continue
        # Windows that followed the edge from step to step would hide part of its motion.
        found = result.map(first.target) if step else first
        use = region & np.isfinite(found.value).reshape(-1, *grid).all(axis=0)
        pixels[step] = use.sum()
        if use.any():
            means[:, step] = [
                each[..., use].mean(axis=-1) for each in (found.value, found.lower, found.upper)
            ]
    return Course(means[0], means[1], means[2], pixels, first.target, first.confidence)
