"""The core of the CUR model: a regression of every energy on the images, over the sweeps' readings."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..instrument import at_dwell
from ..measurements import Role
from ._model import Model
from ._regression import Equations, nearby
from ._survey import Survey

_FOLDS = 8
_MOST_DIRECTIONS = 40
_CHUNK = 16384
#: The pixels over which the noise model is averaged.
_SOME = 128
#: Errors this small are rounding.
ROUNDING = 1e-6


class Fit:
    """One signal in one region: the model, how well it is known, and how each reading fared.

    Variances of readings are for each unit of the pixels' size.
    """

    def __init__(self, survey: Survey, signal: int) -> None:
        self.survey, self.signal = survey, signal
        settings, readings, maps = survey.settings, survey.readings, survey.maps
        self.sizes: Floats = survey.sizes[signal]
        self._rows, self._position = maps.regressors(signal), np.argsort(settings.ascending)
        self._basis, self._prior = self._whitened()
        #: The readings that are fitted. A check never is.
        self.fitted: Bools = readings.good[signal] & (readings.role != Role.REPEAT)
        self._y = np.where(readings.good[signal], readings.values[signal], 0)
        self._fold = self._folds()

        # A reading counts by its photons. How far it can be trusted at all is learned for each energy.
        photons = readings.visit_dwell * readings.visit_passes
        most = np.zeros(settings.energies.size)
        np.maximum.at(most, readings.visit_energy, photons * (readings.visit_sweep >= 0))
        self._weights = self.fitted * (2 / (1 + most[readings.visit_energy] / photons))[readings.visit]
        x = np.empty((len(self._basis), self._y.size))
        for part in self._chunks():
            x[:, part] = self.regressors(part)
        cells = readings.role == Role.SCATTERED, self._fold, self._position[readings.energy]
        self._equations = Equations.of(
            x, self._y, self._weights / self.sizes[readings.place], cells, most.size
        )
        del x
        self._variances = self._equations.variances(
            self._prior, survey.inferred[settings.ascending] | survey.registered
        )

        self._solve()
        self._equations = self._equations.unfolded()

    def _solve(self) -> None:
        imaged = self.survey.maps.energies
        solutions = np.array([self._solved(fold) for fold in range(int(self._fold.max(initial=0)) + 1)])
        #: (energy, regressor): the weights of the signal's images, of a prior's maps, and of a constant 1.
        self.curves: Floats = solutions[0, self._position] @ self._basis
        self.curves[imaged] = np.eye(self.curves.shape[1])[: imaged.size]
        #: Each reading less its prediction: by the model, and by a fit that left its fold out. Zero if not
        #: good. The skeleton is never left out.
        self.seen = self._residuals(solutions, np.zeros_like(self._fold))
        self.unseen = self._residuals(solutions, self._fold)

    def _solved(self, fold: int, without: Ints | slice = slice(0)) -> Floats:
        settings = self.survey.settings
        axis = settings.energies[settings.ascending]
        return self._equations.solved(fold, self._variances, self._prior, axis, without)

    def _whitened(self) -> tuple[Floats, Floats]:
        """Orthonormal combinations of the regressors, and the prior variance of their coefficients.

        Each image's coefficient has the same prior, so a weak combination is held near zero.
        """
        maps, count = self.survey.maps, self.survey.maps.energies.size
        gram = maps.gram(maps.valid / self.sizes, self._rows) / max(int(maps.valid.sum()), 1)
        squares = np.diag(gram)
        level = np.sqrt(squares[:count].mean()) or 1.0
        scales = np.full(len(gram), level / (np.sqrt(squares[count:-1].sum()) or 1.0))
        scales[:count], scales[-1] = 1, TUNING.background * level
        powers, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
        keep = np.flatnonzero(powers > 1e-13 * powers[-1])[::-1][:_MOST_DIRECTIONS]
        prior = TUNING.coefficients / max(count / TUNING.fewest_images, 1) ** TUNING.crowding
        return (vectors[:, keep] / np.sqrt(powers[keep])).T * scales, prior * powers[keep]

    def _folds(self) -> Ints:
        """Each reading's fold, or 0 if it is never left out. A whole probe is left out at all energies."""
        readings, settings = self.survey.readings, self.survey.settings
        fold, unit = np.zeros(readings.role.size, np.int8), readings.pixel // settings.unit_width
        scattered, probe = readings.role == Role.SCATTERED, readings.role == Role.PROBE
        keys = self._position[readings.energy[scattered]] * settings.n_pixels + unit[scattered]
        fold[scattered] = 1 + np.unique(keys, return_inverse=True)[1] % _FOLDS
        fold[probe] = 1 + fold.max(initial=0) + np.unique(unit[probe], return_inverse=True)[1] % _FOLDS
        return fold

    def _chunks(self) -> list[slice]:
        return [slice(start, start + _CHUNK) for start in range(0, self._y.size, _CHUNK)]

    def regressors(self, part: Ints | slice) -> Floats:
        """Orthonormal combinations of the maps and a constant, (regressor, reading)."""
        return self._basis[:, :-1] @ self.survey.readings.maps(part, self._rows) + self._basis[:, -1:]

    def summed_regressors(self, weights: Floats) -> Floats:
        """Their weighted sum over the pixels."""
        return self._basis @ np.append((self.survey.maps.values @ weights)[self._rows], weights.sum())

    @cached_property
    def covariances(self) -> Floats:
        """Of their coefficients, were each energy fitted alone. The energies are in ascending order."""
        grams = self._equations.grams[0, 0] / self._variances[:, None, None]
        return np.linalg.inv(grams + np.diag(1 / self._prior))

    @property
    def precisions(self) -> Floats:
        """The weight that each reading has there."""
        readings = self.survey.readings
        return self._weights / self.sizes[readings.place] / self._variances[self._position[readings.energy]]

    def _residuals(self, solutions: Floats, which: Ints) -> Floats:
        """Of each reading, by its own choice among some solutions. An image is its own prediction."""
        readings, imaged = self.survey.readings, self.survey.maps.energies
        curves = solutions[:, self._position] @ self._basis
        curves[:, imaged] = self.curves[imaged]
        return self._left(lambda part: curves[which[part], readings.energy[part]])

    def _left(self, curves: Callable[[slice], Floats]) -> Floats:
        readings, left = self.survey.readings, self._y.copy()
        for part in self._chunks():
            weights = curves(part)
            left[part] -= (
                np.einsum("ij,ji->i", weights[:, :-1], readings.maps(part, self._rows)) + weights[:, -1]
            )
        return left * readings.good[self.signal]

    @cached_property
    def unvisited(self) -> Floats:
        """At the energies drawn by chance, the residuals of a fit that had no reading of that energy."""
        readings = self.survey.readings
        drawn = np.sort(self._position[readings.energy_probabilities < 1])
        solutions = np.array(
            [self._solved(0, drawn[fold::_FOLDS]) for fold in range(min(drawn.size, _FOLDS))]
        )
        which = np.zeros(self._position.size, np.intp)
        which[drawn] = np.arange(drawn.size) % _FOLDS
        return self._residuals(solutions, which[self._position[readings.energy]])

    @property
    def model(self) -> Model:
        coefficients = np.zeros((len(self.survey.maps.values), len(self.curves)))
        coefficients[self._rows] = self.curves[:, :-1].T
        return Model(coefficients, self.curves[:, -1].copy(), self.survey.denoised[self.signal][0])

    def predicted(self, columns: Ints | slice, functionals: Floats | None = None) -> Floats:
        """The spectra of these columns of the maps, (energy, pixel), or some functionals of them."""
        curves = self.curves if functionals is None else functionals @ self.curves
        return curves[:, :-1] @ self.survey.maps.values[:, columns][self._rows] + curves[:, -1:]

    def summed(self, weights: Floats) -> Floats:
        """The weighted sum of the pixels' spectra."""
        return self.curves @ np.append((self.survey.maps.values @ weights)[self._rows], weights.sum())

    def squares(self, weights: Floats, metric: str = "total") -> Floats:
        """The weighted sum of the pixels' squared values at each energy."""
        curves = self.curves - self.curves.mean(axis=0) if metric == "contrast" else self.curves
        return np.maximum(np.sum((curves @ self.survey.maps.gram(weights, self._rows)) * curves, axis=1), 0)

    @cached_property
    def mean_spectrum(self) -> Floats:
        return self.summed(self.survey.maps.valid / self.survey.maps.valid.sum())

    @cached_property
    def norms(self) -> dict[str, float]:
        """The model's squared norm in each metric."""
        return {
            name: float(self.squares(1.0 * self.survey.maps.valid, name).sum())
            for name in ("total", "contrast")
        }

    def noise(self, weights: Floats) -> Floats:
        """The parts of the noise's variance at each energy, for pixels that count by these weights."""
        ends = np.cumsum(weights * self.sizes)
        some = np.minimum(np.searchsorted(ends, ends[-1] * (np.arange(_SOME) + 0.5) / _SOME), ends.size - 1)
        energies = np.arange(len(self.curves))[:, None]
        return np.mean(
            self.survey.noises[self.signal].parts(self.predicted(some), energies) / self.sizes[some], axis=2
        )

    @cached_property
    def left_in_images(self) -> Floats:
        """A factor of the covariance that denoised images pass on to a spectrum, (energy, factor)."""
        powers, vectors = np.linalg.eigh(self.survey.denoised[self.signal][1])
        return self.curves[:, : powers.size] @ vectors * np.sqrt(np.maximum(powers, 0))

    @cached_property
    def mean_noise(self) -> Floats:
        return self.noise(1.0 * self.survey.maps.valid)

    def visit_noise(self, parts: Floats) -> Floats:
        """The variance of each visit's values."""
        readings = self.survey.readings
        return at_dwell(parts[:, readings.visit_energy], readings.visit_dwell) / readings.visit_passes

    @cached_property
    def levels(self) -> Floats:
        """The squared error at each energy, as if it had no image of its own that stands in the cube."""
        survey, readings, size = self.survey, self.survey.readings, self._position.size
        spread = readings.spread[self.signal]
        # Spectra that were picked for being unusual do not stand for the rest.
        weights = self._weights**2 * survey.inferred[readings.energy] * np.isfinite(spread)
        weights *= (readings.role != Role.SKELETON) | (readings.role == Role.SKELETON).all()
        # There may be one whole line, and a fit without it is far worse than the model.
        squares = self.unseen * np.where(readings.role == Role.SCATTERED, self.unseen, self.seen)
        squares = np.array([squares, np.nan_to_num(spread) ** 2]) / self.sizes[readings.place]
        gross, noise, counts = (
            np.bincount(self._position[readings.energy], weights * each, size) for each in (*squares, 1)
        )
        least = (
            ROUNDING**2 * self.norms["total"] / survey.maps.valid.sum() / size + np.finfo(float).tiny ** 0.25
        )
        if not (rows := np.flatnonzero(counts)).size:
            return np.full(size, least)
        close = gaussian_filter1d(np.array([gross - noise, counts])[:, rows], TUNING.close)
        # Among noisy readings a small error may come out as none. It is then put at its standard error.
        doubt = nearby(noise[rows]) / nearby(counts[rows]) / np.sqrt(np.maximum(nearby(counts[rows]), 1))
        found = np.maximum(np.maximum(close[0] / close[1], doubt), least)
        return np.interp(np.arange(size), rows, found)[self._position]

    @cached_property
    def redundancy(self) -> float:
        """The readings of a typical visit, over the number of regressors."""
        visits = int(np.count_nonzero(self._equations.counts[0, 0])) or 1
        return float(self._weights.sum()) / visits / len(self._basis)

    @cached_property
    def distances(self) -> Floats:
        """The variance of each pixel's predicted spectrum, over that of an ordinary pixel of its size.

        A kind of pixel that is read at only some energies is as unknown at the others as if it never was.
        """
        survey, found = self.survey, np.empty(self.sizes.size)
        use = self._equations.counts[0, 0] > 0
        use &= (
            survey.inferred[survey.settings.ascending]
            | ~survey.inferred[survey.settings.ascending][use].any()
        )
        powers, vectors = np.linalg.eigh(self.covariances[use].sum(axis=0))
        factor = (vectors * np.sqrt(np.maximum(powers, 0))).T @ self._basis
        for start in range(0, found.size, _CHUNK):
            white = factor[:, :-1] @ survey.maps.values[self._rows, start : start + _CHUNK] + factor[:, -1:]
            found[start : start + _CHUNK] = np.einsum("ij,ij->j", white, white)
        return found * self.redundancy / (self._variances[use].sum() or 1.0) / self.sizes

    @property
    def expected(self) -> Floats:
        """Each pixel's expected squared error, but for a factor and for the allowance for unlike ones."""
        return self.sizes * (1 + TUNING.leverage * np.minimum(self.distances, TUNING.unlike))


class PseudoinverseFit(Fit):
    """CURISS's published core: the pseudoinverse of the skeleton's crossings, with the probes kept out."""

    def _folds(self) -> Ints:
        return np.zeros(self.survey.readings.role.size, np.int8)

    def _solved(self, fold: int, without: Ints | slice = slice(0)) -> Floats:
        return np.zeros((self._position.size, len(self._basis)))

    def _solve(self) -> None:
        survey, signal = self.survey, self.signal
        readings, imaged = survey.readings, survey.maps.energies
        first = readings.columns[0]
        skeleton = readings.spectra(np.where(readings.good[signal], readings.values[signal], np.nan))
        use = (readings.role[first] == Role.SKELETON) & np.isfinite(skeleton).all(axis=0)
        core = skeleton[:, use] @ np.linalg.pinv(readings.maps(first[use], survey.maps.rows(signal)))
        core[imaged] = np.eye(imaged.size)
        self.curves = np.pad(core, [(0, 0), (0, self._basis.shape[1] - imaged.size)])
        self.seen = self.unseen = self._left(lambda part: self.curves[readings.energy[part]])
