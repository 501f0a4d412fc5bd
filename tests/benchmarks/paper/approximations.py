"""Low-rank approximations of a list of diagonal blocks, their true residuals, and probes of those."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from bluesky_cur._blind_error import blind_error


class Approximation(NamedTuple):
    """The product columns @ pinv(core) @ rows."""

    columns: np.ndarray
    core: np.ndarray
    rows: np.ndarray


def sketch(blocks, right, left):
    """Generalized Nystrom. With columns of the identity for ``right`` and ``left``, it is a CUR."""
    columns = np.vstack([b @ part for b, part in zip(blocks, np.split(right, len(blocks)), strict=True)])
    rows = np.hstack([part.T @ b for b, part in zip(blocks, np.split(left, len(blocks)), strict=True)])
    return Approximation(columns, left.T @ columns, rows)


def gaussian_nystrom(blocks, rank, rng):
    size = sum(map(len, blocks))
    return sketch(blocks, rng.normal(size=(size, rank)), rng.normal(size=(size, rank * 3 // 2)))


def leading_cur(blocks, rank):
    leading = np.eye(sum(block.shape[1] for block in blocks), rank)
    return sketch(blocks, leading, np.eye(sum(map(len, blocks)), rank))


def pivots(matrix):
    return qr(matrix, mode="r", pivoting=True)[1]


def pivoted_rows(matrix, skeleton):
    return pivots(matrix[:, skeleton].T)[: len(skeleton)]


def pivoted_cur(matrix, skeleton):
    """The CUR on these columns, with rows chosen from them by pivoted QR."""
    columns, rows = matrix[:, skeleton], pivoted_rows(matrix, skeleton)
    return Approximation(columns, columns[rows], matrix[rows])


def squared_residuals(blocks, approximation):
    """The squared norm of every column of the residual, formed one diagonal block at a time."""
    u, values, vt = np.linalg.svd(approximation.core, full_matrices=False)
    kept = values > 1e-14 * values[0]
    # Applying the two halves of the pseudoinverse separately is stable for an ill-conditioned core.
    lefts = np.split(approximation.columns @ (vt[kept].T / values[kept]), len(blocks))
    rights = np.split(u[:, kept].T @ approximation.rows, len(blocks), axis=1)
    squared = []
    for i, (block, right) in enumerate(zip(blocks, rights, strict=True)):
        outside = [np.linalg.qr(left, mode="r") @ right for j, left in enumerate(lefts) if j != i]
        parts = [block - lefts[i] @ right, *outside]
        squared.append(sum(np.einsum("ij,ij->j", part, part) for part in parts))
    return np.concatenate(squared)


def leave_right_out(approximation):
    """The root mean square error in predicting each sketched column from the others."""
    columns, core = np.linalg.qr(approximation.columns, mode="r"), approximation.core
    misses = []
    for i in range(core.shape[1]):
        fit = np.linalg.lstsq(np.delete(core, i, axis=1), core[:, i], rcond=None)[0]
        misses.append(np.linalg.norm(columns[:, i] - np.delete(columns, i, axis=1) @ fit))
    return np.sqrt(np.mean(np.square(misses)))


def probe(squared, count, rng, known=(), weights=None):
    """`blind_error` where the residual's squared column norms are at hand, as a matrix of one row.

    With no skeleton rows the CUR is zero, so that row is its own residual. ``known`` is not drawn.
    """
    return blind_error(np.sqrt(squared)[None], [], known, count, weights, seed=rng)
