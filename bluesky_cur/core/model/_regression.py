"""The core of the CUR: each visited energy as a combination of the images."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._tuning import RIDGE


@dataclass(frozen=True, eq=False)
class Regression:
    #: (energy, image), and their covariance, (energy, image, image).
    coefficients: Floats
    covariances: Floats
    #: (energy, probe): each reading as predicted with it, and without its fold.
    fitted: Floats
    held_out: Floats
    #: The share that a reading has in its own fitted value.
    leverage: Floats


def regress(x: Floats, y: Floats, precisions: Floats, folds: Ints) -> Regression:
    """Ridge regression of each row of `y`, (energy, probe), on `x`, (energy or 1, image, probe)."""
    members = [folds == fold for fold in range(folds.max(initial=0) + 1)]
    grams, moments = [], []
    for use in members:
        weighted = x[..., use] * precisions[:, None, use]
        grams.append(weighted @ x[..., use].swapaxes(1, 2))
        moments.append(weighted @ y[:, use, None])
    gram, moment = np.sum(grams, axis=0), np.sum(moments, axis=0)
    gram += np.eye(x.shape[1]) * (1 / RIDGE**2 + 1e-13 * np.trace(gram, axis1=1, axis2=2))[:, None, None]
    covariances, coefficients = np.linalg.inv(gram), np.linalg.solve(gram, moment).swapaxes(1, 2)
    held_out, leverage = np.empty((2, *y.shape))
    without = np.linalg.solve(gram - grams, moment - moments).swapaxes(2, 3)
    for use, others in zip(members, without, strict=True):
        held_out[:, use] = (others @ x[..., use])[:, 0]
        leverage[:, use] = np.sum(x[..., use] * (covariances @ x[..., use]), axis=1) * precisions[:, use]
    return Regression(coefficients[:, 0], covariances, (coefficients @ x)[:, 0], held_out, leverage)


def pseudoinverse(x: Floats, y: Floats, skeleton: Bools) -> Regression:
    """The published CUR, whose core is the pseudoinverse of the crossings. `skeleton` is (energy, probe).

    The other probes have no part in it, so they need no folds.
    """
    inverse = np.linalg.pinv(x * skeleton[:, None], 1e-10)
    coefficients = y[:, None] @ inverse
    fitted, leverage = (coefficients @ x)[:, 0], np.sum(x * inverse.swapaxes(1, 2), axis=1)
    return Regression(
        coefficients[:, 0], np.zeros((len(y), x.shape[1], x.shape[1])), fitted, fitted, leverage
    )
