"""The true error, which only a replay can know."""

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


def true_error(result: CURResult, cube: Floats) -> float:
    """Compare a result with the full scan, image by image. NaN if it has no value for some pixel."""
    kept = ~result.excluded
    squared = sum(
        float(np.sum((result.image(index) - image) ** 2, where=np.isfinite(image) & kept))
        for index, image in enumerate(cube)
    )
    norm = squared_norms(cube, kept)[result.metric]
    if norm > 0:
        return sqrt(squared / norm)
    return 0.0 if squared == 0 and kept.any() else nan
