"""The true error, which only a replay can know."""

from collections.abc import Iterable
from math import nan, sqrt

import numpy as np

from .._result import CURResult
from ..core._arrays import Floats


def squared_norms(cube: Floats, kept: np.ndarray | bool = True) -> dict[str, float]:
    """Return the squared norm that each metric divides by, over the finite entries of the kept pixels."""
    sums, counts = np.zeros(cube.shape[1:]), np.zeros(cube.shape[1:])
    for image in cube:
        sums += np.where(np.isfinite(image), image, 0)
        counts += np.isfinite(image)
    centres = {"total": 0.0, "contrast": sums / np.maximum(counts, 1)}
    return {
        metric: sum(float(np.sum((image - centre) ** 2, where=np.isfinite(image) & kept)) for image in cube)
        for metric, centre in centres.items()
    }


def relative_error(
    images: Iterable[Floats], truth: Floats, metric: str, kept: np.ndarray | bool = True
) -> float:
    """Compare a cube with the full scan, image by image. NaN if it has no value for some kept pixel."""
    squared = sum(
        float(np.sum((image - true) ** 2, where=np.isfinite(true) & kept))
        for image, true in zip(images, truth, strict=True)
    )
    norm = squared_norms(truth, kept)[metric]
    if norm > 0:
        return sqrt(squared / norm)
    return 0.0 if squared == 0 and np.any(kept) else nan


def true_error(result: CURResult, cube: Floats) -> float:
    return relative_error(map(result.image, range(len(cube))), cube, result.metric, ~result.excluded)
