"""The core of the CUR model: a regression of every energy on the maps, over the sweeps' readings."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints
from ..measurements import Role
from ._model import Model, exact_at_images
from ._smoothing import curves, noise_levels
from ._survey import Survey

#: Prior variance of a coefficient. A few images share a total weight near one, and some are negative.
_COEFFICIENT_VARIANCE = 0.3
#: The constant regressor, which carries a common background, as a share of a typical reading.
_CONSTANT = 0.1
_FOLDS = 8
_MOST_DIRECTIONS = 40
_CHUNK = 65536


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, and how each reading fared."""

    model: Model
    #: Each reading less its prediction: by the model, and by a fit that did not see it. Zero if not good.
    #: The skeleton is never left out, and a check is never fitted.
    seen: Floats
    unseen: Floats
    #: Turns the maps and a constant 1 into coordinates in which a typical visit's readings are white.
    whitening: Floats
    #: The readings of a typical visit, over the number of regressors.
    redundancy: float

    def distances(self, maps: Floats) -> Floats:
        """Each column's squared Mahalanobis distance from the readings. That is usually about its size."""
        found = np.empty(maps.shape[1])
        for start in range(0, found.size, _CHUNK):
            white = self.whitening[:, :-1] @ maps[:, start : start + _CHUNK] + self.whitening[:, -1:]
            found[start : start + _CHUNK] = np.einsum("ij,ij->j", white, white)
        return found * self.redundancy


def cross_fit(survey: Survey, signal: int) -> Fit:
    """Fit all readings by weighted least squares, and again with each fold of the probes left out."""
    settings, readings, maps = survey.settings, survey.readings, survey.maps
    basis, prior = _basis(survey, signal)
    regressors = readings.combined(basis[:, :-1])
    regressors += basis[:, -1:]
    values = np.where(readings.good[signal], readings.values[signal], 0)
    fitted = readings.good[signal] & (readings.role != Role.REPEAT)
    weights = fitted / survey.sizes[signal, readings.place]
    rank = np.argsort(settings.ascending)
    position, fold = rank[readings.energy], _folds(survey)
    shape, size = (int(fold.max(initial=0)) + 1, rank.size), len(basis)
    cell = fold * rank.size + position

    scattered = readings.role == Role.SCATTERED

    def sums(terms: Floats) -> Floats:
        """By energy, over all folds and then all but each: of every reading, and of the scattered."""
        table = np.bincount(cell + scattered * np.prod(shape), terms, 2 * shape[0] * shape[1]).reshape(
            2, *shape
        )
        table[0] += table[1]
        total = table.sum(axis=1, keepdims=True)
        table[:, 0] = 0
        return total - table

    grams, moments = np.empty((2, *shape, size, size)), np.empty((2, *shape, size))
    for row in range(size):
        weighted = regressors[row] * weights
        moments[..., row] = sums(weighted * values)
        for column in range(row + 1):
            grams[..., row, column] = grams[..., column, row] = sums(weighted * regressors[column])
    counts, unimaged = sums(fitted.astype(float))[0], ~np.isin(settings.ascending, maps.energies)
    noise = noise_levels(
        grams[0, 0], moments[0, 0], sums(weights * values**2)[0, 0], counts[0] * unimaged, prior
    )
    visits = max(int(np.count_nonzero(counts[0])), 1)
    grams /= noise[:, None, None]
    moments /= noise[:, None]
    # The coefficients' covariance, summed over the energies. A kind of pixel that is read at only some of
    # them is as unknown at the others as if it had never been read.
    use = (counts[0] > 0.5) & (unimaged | ~unimaged[counts[0] > 0.5].any())
    covariance = np.linalg.inv(grams[0, 0, use] + np.diag(1 / prior)).sum(axis=0) / (noise[use].sum() or 1.0)
    powers, vectors = np.linalg.eigh(covariance)
    axis = settings.energies[settings.ascending]
    solutions = np.array(
        [
            curves(grams[:, each], moments[:, each], prior, counts[each] > 0.5, axis)
            for each in range(shape[0])
        ]
    )

    def residuals(folds: Ints | int) -> Floats:
        left = values.copy()
        for row in range(size):
            left -= solutions[folds, position, row] * regressors[row]
        crossing = np.flatnonzero(np.isin(readings.energy, maps.energies))
        own = maps.rows(signal).start + np.argmax(readings.energy[crossing, None] == maps.energies, axis=1)
        left[crossing] = values[crossing] - readings.maps(crossing)[own, np.arange(crossing.size)]
        return left * readings.good[signal]

    coefficients = basis.T @ solutions[0, rank].T
    return Fit(
        exact_at_images(coefficients[:-1], coefficients[-1], maps, signal),
        residuals(0),
        residuals(fold),
        (vectors * np.sqrt(np.maximum(powers, 0))).T @ basis,
        counts[0].sum() / visits / size,
    )


def pseudoinverse_fit(survey: Survey, signal: int) -> Fit:
    """The published core: the pseudoinverse of the skeleton's crossings, with the probes kept out."""
    readings, maps = survey.readings, survey.maps
    last, rows = readings.columns[0], maps.rows(signal)
    skeleton = readings.spectra(np.where(readings.good[signal], readings.values[signal], np.nan))
    use = (readings.role[last] == Role.SKELETON) & np.isfinite(skeleton).all(axis=0)
    coefficients = np.zeros((len(maps.values), len(skeleton)))
    coefficients[rows] = np.linalg.pinv(readings.maps(last[use])[rows]).T @ skeleton[:, use].T
    model = exact_at_images(coefficients, np.zeros(len(skeleton)), maps, signal)
    residuals = np.where(readings.good[signal], readings.values[signal], 0)
    whole, column = readings.whole, readings.columns[1]
    if survey.registered:  # A spectrum's readings then lie at different places.
        whole, column = whole[:0], column[:0]
    residuals[whole] -= (coefficients.T @ readings.maps(last))[readings.energy[whole], column]
    rest = np.delete(np.arange(residuals.size), whole)
    for part in np.array_split(rest, 1 + rest.size // 4096):
        residuals[part] -= np.einsum("ij,ij->j", coefficients[:, readings.energy[part]], readings.maps(part))
    residuals *= readings.good[signal]
    # The skeleton is the same at every energy, so it alone says which pixels are unlike the readings.
    basis, prior = _basis(survey, signal)
    regressors = basis[:, :-1] @ readings.maps(last) + basis[:, -1:]
    noise = np.mean(residuals**2 / survey.sizes[signal, readings.place]) or 1e-30
    gram = regressors / survey.sizes[signal, readings.place[last]] @ regressors.T + np.diag(noise / prior)
    powers, vectors = np.linalg.eigh(gram)
    whitening = (vectors / np.sqrt(np.maximum(powers, 1e-12 * powers[-1]))).T @ basis
    return Fit(model, residuals, residuals, whitening, last.size / len(basis))


def _basis(survey: Survey, signal: int) -> tuple[Floats, Floats]:
    """Orthonormal combinations of the maps and a constant, and the prior variance of their coefficients.

    They span the signal's own images, a prior's maps, and the leading component of each other signal.
    """
    maps = survey.maps
    gram = maps.gram(maps.valid / survey.sizes[signal]) / max(int(maps.valid.sum()), 1)
    identity, own = np.eye(len(gram)), maps.rows(signal)
    level = np.sqrt(np.mean(np.diag(gram)[own])) or 1.0
    groups = [identity[own], identity[-1:] * _CONSTANT * level]
    others = [(maps.rows(other), 1) for other in range(len(survey.settings.signals)) if other != signal]
    for rows, count in [*others, (slice(maps.n_images, len(maps.values)), len(maps.values))]:
        powers, vectors = np.linalg.eigh(gram[rows, rows])
        if powers.size and powers[-1] > 0:
            groups.append(vectors[:, -count:].T @ identity[rows] * level / np.sqrt(powers[-1]))
    mix = np.vstack(groups)
    powers, vectors = np.linalg.eigh(mix @ gram @ mix.T)
    keep = np.flatnonzero(powers > 1e-13 * powers[-1])[::-1][:_MOST_DIRECTIONS]
    return (vectors[:, keep] / np.sqrt(powers[keep])).T @ mix, _COEFFICIENT_VARIANCE * powers[keep]


def _folds(survey: Survey) -> Ints:
    """Each reading's fold, or 0 if it is never left out.

    A whole probe is left out at all energies together, and so is all that was read at an energy drawn by
    chance, for that stands for energies that have no readings.
    """
    readings, fold = survey.readings, np.zeros(survey.readings.role.size, np.intp)

    def dealt(keys: Ints) -> Ints:
        return np.unique(keys, return_inverse=True)[1] % _FOLDS

    scattered, probe = readings.role == Role.SCATTERED, readings.role == Role.PROBE
    settings, rank = survey.settings, np.argsort(survey.settings.ascending)[readings.energy]
    fold[scattered] = 1 + dealt((rank * settings.n_pixels + readings.pixel // settings.unit_width)[scattered])
    fold[probe] = 1 + _FOLDS + dealt(readings.pixel[probe] // survey.settings.unit_width)
    drawn = (readings.energy_probabilities[readings.energy] < 1) & (readings.role != Role.REPEAT)
    fold[drawn] = 1 + dealt(rank[drawn])
    return fold
