"""Pixels that the measured spectra do not represent.

Random probes rarely land on a rare species. But every pixel is in every image, so a pixel that lies far
from all measured spectra there is found without beam.
"""

import numpy as np

from ._arrays import Bools, Floats, Ints
from ._fit import Fit
from ._survey import Survey

#: Distances, in units of the pixel's size. Up to the first a pixel is ordinary; past the second, unlike.
_ORDINARY = 3.5
_UNLIKE = 8.0
#: A new species differs more at the energies not imaged than at those chosen without knowing of it.
_AMPLIFICATION = 5.0
_MOST_CANDIDATES = 4000


class Novelty:
    """How far each predicted pixel is from the measured spectra, and which units would close the gap."""

    def __init__(self, survey: Survey, fit: Fit) -> None:
        self._survey, self._fit = survey, fit
        self.distances = np.concatenate([fit.distance(images) for _, images in survey.blocks()])
        self.distances[~survey.predicted] = 0
        #: The residual to allow for at each pixel beyond what probes show, in units of size.
        self.excess = excess_of(self.distances, survey.sizes)

    def spread(self) -> float:
        """The coefficient of variation of distance over size, between units drawn by size."""
        survey = self._survey
        sizes = np.bincount(survey.units, survey.sizes * survey.predicted)
        distances = np.bincount(survey.units, np.minimum(self.distances, 2 * _UNLIKE * survey.sizes))
        squares = np.sum(distances[sizes > 0] ** 2 / sizes[sizes > 0])
        return float(np.sqrt(max(squares * sizes.sum() / distances.sum() ** 2 - 1, 0)))

    def unlike(self, matters: float) -> Bools:
        """Flag the pixels that no measured spectrum resembles, and whose excess is above `matters`."""
        return self._unlike(self.distances, self._survey.sizes, matters)

    def cover(self, matters: float, most: int) -> tuple[Ints, float]:
        """Choose up to `most` units that leave no pixel unlike and little excess; return the excess left."""
        survey, fit = self._survey, self._fit
        places = np.flatnonzero(self.excess)
        if places.size > _MOST_CANDIDATES:
            places = places[np.argpartition(self.excess[places], -_MOST_CANDIDATES)[-_MOST_CANDIDATES:]]
        images, sizes, distances = survey.at(places), survey.sizes[places], self.distances[places]
        units, unit_of = np.unique(survey.units[places], return_inverse=True)
        start = left = self.excess[places].sum()
        gram, open_ = fit.gram, np.ones(places.size, bool)
        chosen: list[int] = []
        while len(chosen) < most and left > 0:
            unlike = self._unlike(distances, sizes, matters)
            if not unlike.any() and (left < 0.25 * start or (chosen and survey.settings.unit == "line")):
                break
            need = excess_of(distances, sizes) * (unlike if unlike.any() else 1)
            best = int(np.bincount(unit_of, need).argmax())
            chosen.append(units[best])
            members = np.arange(*np.searchsorted(survey.units, [units[best], units[best] + 1]))
            members = members[survey.predicted[members]]
            regressors = fit.regressors(survey.at(members))
            gram = gram + (regressors / survey.sizes[members]) @ regressors.T
            open_ &= unit_of != best
            distances = fit.distance(images, gram) * open_
            left = excess_of(distances, sizes).sum()
        return np.sort(np.array(chosen, np.intp)), float(self.excess.sum() - start + left)

    def _unlike(self, distances: Floats, sizes: Floats, matters: float) -> Bools:
        # One measured spectrum of the same kind would bring a pixel within this distance.
        alone = self._fit.n_spectra / len(self._fit.gram)
        return (distances > max(_UNLIKE, alone) * sizes) & (excess_of(distances, sizes) > matters)


def excess_of(distances: Floats, sizes: Floats) -> Floats:
    return _AMPLIFICATION * np.maximum(distances - _ORDINARY * sizes, 0)


def draw_sizes(sizes: Floats, distances: Floats) -> Floats:
    """Each pixel's expected share of the residual, leaving aside its excess."""
    return sizes + np.minimum(distances, _ORDINARY * sizes)


def oddness(survey: Survey) -> Floats:
    """Each pixel's squared Mahalanobis distance from all the others, with mean 1. It needs no spectra."""
    gram = sum((images / survey.sizes[block]) @ images.T for block, images in survey.blocks())
    inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
    distances = np.concatenate([np.sum(images * (inverse @ images), axis=0) for _, images in survey.blocks()])
    return np.maximum(distances, 0) / (distances.mean() or 1.0)
