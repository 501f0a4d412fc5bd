"""Skeleton spectra that the model reproduces badly.

A rare species can be in the skeleton, and so no longer novel, while the images still cannot tell it from a
mixture of the others. Probes will rarely show that, but its own spectrum does.
"""

import numpy as np

from ._arrays import Floats, Ints
from ._fit import Fit
from ._model import Model
from ._survey import Survey

#: A residual up to this many times the probes', size for size, is ordinary.
_ORDINARY = 4.0
#: Pixels are kin when the cosine between them, in the whitened images, is above this.
_KINSHIP = 0.9
#: The fit leans toward the spectra that it has seen, so their kin fare worse than they do.
_AMPLIFICATION = 2.0
_MOST = 8


class Misfit:
    """The worst-fitted skeleton spectra, each standing for the predicted pixels that look like it."""

    def __init__(self, survey: Survey, fit: Fit, rate: float) -> None:
        spectra = survey.spectra
        skeleton = np.flatnonzero(~spectra.is_probe)
        sizes = survey.sizes[spectra.places[skeleton]]
        badness = _squared_residuals(spectra.values[:, skeleton], fit.model) / sizes
        worst = np.argsort(-badness, kind="stable")[:_MOST]
        worst = worst[badness[worst] > _ORDINARY * rate]
        self._values, self._sizes = spectra.values[:, skeleton[worst]], sizes[worst]
        self._kin = _kin(survey, fit, spectra.places[skeleton[worst]])

    def allowance(self, model: Model, rate: float) -> float:
        """The squared error to allow for their kin, if the probes show `rate` per unit of size."""
        beyond = _squared_residuals(self._values, model) - _ORDINARY * rate * self._sizes
        return _AMPLIFICATION * float(self._kin @ np.maximum(beyond, 0))


def _squared_residuals(values: Floats, model: Model) -> Floats:
    residuals = values - model.coefficients.T @ values[model.energies] - model.offset[:, None]
    return np.einsum("ij,ij->j", residuals, residuals)


def _kin(survey: Survey, fit: Fit, places: Ints) -> Floats:
    """For each place, the summed squared amplitude, relative to its own, of the pixels most like it."""
    kin = np.zeros(places.size)
    if not places.size:
        return kin
    whitening = np.linalg.inv(np.linalg.cholesky(fit.gram))
    directions = whitening @ fit.regressors(survey.at(places))
    lengths = np.linalg.norm(directions, axis=0)
    for block, images in survey.blocks():
        whitened = whitening @ fit.regressors(images)
        along = (directions / lengths).T @ whitened
        nearest, reach = along.argmax(axis=0), along.max(axis=0)
        alike = survey.predicted[block] & (reach > _KINSHIP * np.linalg.norm(whitened, axis=0))
        kin += np.bincount(nearest[alike], reach[alike] ** 2, places.size)
    return kin / lengths**2
