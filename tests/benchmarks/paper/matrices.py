"""The paper's test matrices. One that is block diagonal is held as the list of its equal blocks."""

import numpy as np
from scipy.linalg import hilbert
from scipy.stats import random_correlation


class BlockDiagonal:
    """Gives ``[:, columns]`` of a matrix that is never formed."""

    def __init__(self, blocks):
        self.blocks, self.shape = blocks, (sum(map(len, blocks)),) * 2

    def __getitem__(self, index):
        width = len(self.blocks[0])
        columns = np.zeros((len(index[1]), len(self.blocks), width))
        for column, (block, within) in zip(columns, (divmod(j, width) for j in index[1]), strict=True):
            column[block] = self.blocks[block][:, within]
        return columns.reshape(len(columns), -1).T


def exponential_decay(size, rng):
    """Singular values 2^(-i/6) and Haar vectors, without the values below rounding."""
    values = 2.0 ** (-np.arange(1, min(size, 320) + 1) / 6)
    return (haar(size, len(values), rng) * values) @ haar(size, len(values), rng).T


def haar(size, count, rng):
    q, r = np.linalg.qr(rng.normal(size=(size, count)))
    return q * np.sign(np.diag(r))


def frankenstein(size, rng):
    """The Cauchy, Golub, random correlation and Lotkin blocks."""
    n = size // 4
    cauchy = 1 / np.add.outer(np.arange(1, n + 1), np.arange(1, n + 1))
    lower, upper = (np.tril(10 * rng.normal(size=(n, n)), -1) + np.eye(n) for _ in range(2))
    eigenvalues = rng.random(n)
    correlation = random_correlation.rvs(eigenvalues / eigenvalues.mean(), random_state=rng, tol=1e-8)
    lotkin = hilbert(n)
    lotkin[0] = 1
    return [cauchy, lower @ upper.T, correlation, lotkin]


def chan_residuals(n_rows, n_columns, rank):
    """Squared residuals outside the leading skeleton of a matrix with 1 on the diagonal and -1 above.

    Below the core the skeleton columns are zero, so the residual is exactly the trailing block.
    """
    return np.minimum(np.arange(rank + 1.0, n_columns + 1), n_rows) - rank


def worst_case(size, hidden, rng):
    """A rank-one block of norm 1 over a twentieth of the columns, and a lone 1 in column ``hidden``."""
    n = size // 20
    matrix = np.zeros((n + 1, size))
    matrix[:n, :n] = haar(n, 1, rng) @ haar(n, 1, rng).T
    matrix[n, hidden] = 1
    return matrix
