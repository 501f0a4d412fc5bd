"""The paper's estimator on its own, for any matrix and skeletons."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .core._arrays import Floats, Ints
from .core.certificate._estimator import squared_error
from .core.certificate._paper_intervals import bootstrap_interval, gaussian_interval
from .core.readings import draw, inclusion_probabilities


@dataclass(frozen=True)
class BlindError:
    """What `blind_error` found.

    Attributes
    ----------
    estimate : float
        The absolute Frobenius error. Its square is unbiased.
    gaussian, bootstrap : (lower, upper)
        Two-sided intervals for the error; NaN if just one probe was left to chance.
    probes : array of int
        The columns that were drawn, in ascending order.
    """

    estimate: float
    gaussian: tuple[float, float]
    bootstrap: tuple[float, float]
    probes: Ints


def blind_error(
    matrix: Any,
    rows: ArrayLike,
    columns: ArrayLike,
    probes: int = 10,
    weights: ArrayLike | None = None,
    confidence: float = 0.95,
    seed: int | np.random.Generator | None = None,
) -> BlindError:
    """Estimate the Frobenius error of ``A[:, columns] @ pinv(A[rows][:, columns]) @ A[rows]``.

    Columns outside the skeleton are drawn at random, and each one's squared residual is divided by
    its chance of being drawn. Any residual on the skeleton's own columns is added exactly.

    Parameters
    ----------
    matrix : array, sparse matrix, HDF5 dataset or the like
        Anything real or complex with a `shape`, that takes ``[:, indices]`` for ascending indices.
        Only the skeleton columns and the probes are read.
    rows, columns : sequence of int
        The skeletons. They must not have been chosen by looking at this call's probes.
    probes : int
        How many more columns to read. If no more than that are left, the result is exact.
    weights : array (n_columns,), optional
        Draw in proportion to these, which must be positive outside the skeleton. By default, uniformly.
    confidence : float
        The intervals' nominal coverage. They cover less often with few probes, or when a few columns
        hold most of the error.
    seed : int or Generator, optional

    References
    ----------
    L. Lazzarino, K. J. Pearce and N. Pritchard, "Blind error estimation for CUR approximation".
    """
    shape = tuple(getattr(matrix, "shape", ()))
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"matrix must have a shape of two positive lengths, not {shape}")
    if not isinstance(probes, Integral) or probes < 1:
        raise ValueError(f"probes must be a whole number of at least 1, not {probes!r}")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence}")
    rows, columns = _skeleton("rows", rows, shape[0]), _skeleton("columns", columns, shape[1])

    rng = np.random.default_rng(seed)
    others = np.delete(np.arange(shape[1]), columns)
    chances = inclusion_probabilities(_weights(weights, shape[1], others), probes)
    drawn = draw(chances, rng)
    probabilities = np.concatenate([np.ones(len(columns)), chances[drawn]])

    residuals = np.abs(_residuals(matrix, rows, columns, others[drawn]))
    # Squares, and the variance's fourth powers, leave the range of a float long before the entries do.
    scale = float(residuals.max()) or 1.0
    squared = np.sum((residuals / scale) ** 2, axis=0)
    estimate = scale * squared_error(squared, probabilities) ** 0.5
    if len(drawn) == len(others):
        return BlindError(estimate, (estimate, estimate), (estimate, estimate), others[drawn])
    intervals = (
        gaussian_interval(squared, probabilities, confidence),
        bootstrap_interval(squared, probabilities, confidence, rng),
    )
    gaussian, bootstrap = ((scale * lower, scale * upper) for lower, upper in intervals)
    return BlindError(estimate, gaussian, bootstrap, others[drawn])


def _skeleton(name: str, indices: ArrayLike, length: int) -> Ints:
    given = np.asarray(indices)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a list of integer indices")
    if ((given < 0) | (given >= length)).any():
        raise ValueError(f"{name} must lie from 0 to {length - 1}")
    unique = np.unique(given).astype(np.intp)
    if len(unique) < len(given):
        raise ValueError(f"{name} must not repeat an index")
    return unique


def _weights(weights: ArrayLike | None, length: int, others: Ints) -> Floats:
    if weights is None:
        return np.ones(len(others))
    given = np.asarray(weights, dtype=float)
    if given.shape != (length,):
        raise ValueError(f"weights must have one value for each of {length} columns, not shape {given.shape}")
    if not np.all(np.isfinite(given[others]) & (given[others] > 0)):
        raise ValueError(
            "weights must be finite and positive outside the skeleton: "
            "the error in a column that cannot be drawn would go uncounted"
        )
    return given[others]


def _residuals(matrix: Any, rows: Ints, columns: Ints, probes: Ints) -> NDArray[Any]:
    """The residual's skeleton columns, then its probes. These columns hold all of R that is needed."""
    blocks = [matrix[:, indices] for indices in (columns, probes) if indices.size]
    read = np.hstack(
        [block.toarray() if hasattr(block, "toarray") else np.asarray(block) for block in blocks]
    )
    read = read.astype(np.result_type(read, np.float64))
    if not np.isfinite(read).all():
        raise ValueError("the matrix has entries that are not finite in the columns that were read")
    skeleton = read[:, : len(columns)]
    # Solving with the core is stable where multiplying by its pseudoinverse is not.
    return read - skeleton @ np.linalg.lstsq(skeleton[rows], read[rows], rcond=None)[0]
