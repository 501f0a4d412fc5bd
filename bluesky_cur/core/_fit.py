"""The core of the CUR model: a regression of every energy on the imaged ones, over the measured spectra."""

from dataclasses import dataclass, replace

import numpy as np

from ._arrays import Floats, Ints
from ._model import Model
from ._survey import Spectra, Survey

#: Prior variance of a coefficient. A few images share a total weight near one, so each is about 0.3.
_COEFFICIENT_VARIANCE = 0.08
#: The constant regressor, which carries a common background, as a share of a typical reading.
_CONSTANT = 0.05


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, and how each probe fared in a fit that had not seen it."""

    model: Model
    constant: float
    #: The regressors' weighted Gram matrix, with the ridge.
    gram: Floats
    n_spectra: int
    #: The least squared residual per unit of size that `distance` can resolve, when there is no noise.
    least_rate: float
    #: For each probe column: its squared residual at the energies not imaged, and its `distance`.
    residuals: Floats
    distances: Floats

    def regressors(self, images: Floats) -> Floats:
        return _regressors(images, self.constant)

    def distance(self, images: Floats, gram: Floats | None = None) -> Floats:
        """Return each pixel's squared Mahalanobis distance from the fitted spectra, per regressor.

        For an ordinary pixel this is about its size. `gram` replaces the fit's own.
        """
        whitened = np.linalg.inv(np.linalg.cholesky(self.gram if gram is None else gram)) @ self.regressors(
            images
        )
        return np.einsum("ij,ij->j", whitened, whitened) * self.n_spectra / len(self.gram)


def cross_fit(survey: Survey, energies: Ints) -> Fit:
    """Fit all spectra by weighted ridge regression, and score each probe with itself left out.

    Only spectra are used, so `energies` may include images that have not been taken yet.
    """
    spectra = survey.spectra
    constant = _CONSTANT * survey.level
    regressors = _regressors(spectra.values[energies], constant)
    weights = 1 / survey.sizes[spectra.places]
    weighted = regressors * weights
    gram, moments = weighted @ regressors.T, weighted @ spectra.values.T
    count, n_spectra = regressors.shape
    rounding = 1e-12 * np.trace(gram)  # keeps the Gram matrix positive definite when there is no noise
    gram += rounding * np.eye(count)

    explained = np.sum(moments * np.linalg.solve(gram, moments))
    total = spectra.squared_norms @ weights
    freedom = (n_spectra - count) * (len(spectra.values) - energies.size)
    noise = max(total - explained, 0) / freedom if freedom > 0 else (0.01 * survey.level) ** 2
    gram += noise / _COEFFICIENT_VARIANCE * np.eye(count)
    solution = np.asarray(np.linalg.solve(gram, moments), float)

    held = np.flatnonzero(spectra.is_probe)
    if held.size == spectra.n_probes:
        inputs = regressors[:, held]
        leverages = np.einsum("ij,ij->j", inputs, np.linalg.solve(gram, inputs))
        kept = np.maximum(1 - leverages * weights[held], 1e-12)
        squares = _unimaged_squares((spectra.values[:, held] - solution.T @ inputs) / kept, energies)
        distances = leverages / kept * (n_spectra - 1) / count
    else:
        squares, distances = np.empty((2, n_spectra))
        for line in _columns_by_probe(spectra):
            inputs, shares, values = regressors[:, line], weighted[:, line], spectra.values[:, line]
            residuals = values - solution.T @ inputs
            without = np.linalg.solve(gram - shares @ inputs.T, inputs)
            residuals += (residuals @ shares.T) @ without
            squares[line] = _unimaged_squares(residuals, energies)
            distances[line] = np.einsum("ij,ij->j", inputs, without) * (n_spectra - inputs.shape[1]) / count
        squares, distances = squares[held], distances[held]
    model = _model(energies, solution[:-1], solution[-1] * constant)
    least_rate = rounding * _COEFFICIENT_VARIANCE * (len(spectra.values) - energies.size)
    return Fit(model, constant, gram, n_spectra, least_rate, squares, distances)


def pseudoinverse_fit(survey: Survey) -> Fit:
    """The published core: the pseudoinverse of the skeleton's crossings, with the probes kept out."""
    spectra, energies = survey.spectra, survey.energies
    skeleton, probes = spectra.values[:, ~spectra.is_probe], spectra.values[:, spectra.is_probe]
    coefficients = np.linalg.pinv(skeleton[energies]).T @ skeleton.T
    residuals = _unimaged_squares(probes - coefficients.T @ probes[energies], energies)
    model = _model(energies, coefficients, np.zeros(len(skeleton)))
    return replace(cross_fit(survey, energies), model=model, residuals=residuals)


def interpolation(survey: Survey) -> Model:
    """The model before there is any spectrum: straight lines between the images."""
    axis = survey.settings.energies
    order = np.argsort(axis[survey.energies])
    knots = axis[survey.energies][order]
    coefficients = np.zeros((order.size, axis.size))
    for image in order:
        coefficients[image] = np.interp(axis, knots, order == image)
    return Model(survey.energies, coefficients, np.zeros(axis.size))


def _regressors(images: Floats, constant: float) -> Floats:
    return np.vstack([images, np.full(images.shape[1], constant)])


def _columns_by_probe(spectra: Spectra) -> list[slice]:
    probes, starts, counts = np.unique(spectra.probe, return_index=True, return_counts=True)
    return [slice(start, start + count) for start, count in np.column_stack([starts, counts])[probes >= 0]]


def _unimaged_squares(residuals: Floats, energies: Ints) -> Floats:
    residuals[energies] = 0
    return np.einsum("ij,ij->j", residuals, residuals)


def _model(energies: Ints, coefficients: Floats, offset: Floats) -> Model:
    coefficients[:, energies] = np.eye(energies.size)
    offset[energies] = 0
    return Model(energies, coefficients, offset)
