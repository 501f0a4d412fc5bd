"""Which energies to image. Probes have no say in this, or they would no longer be blind."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ._arrays import Floats, Ints
from ._settings import Settings
from ._survey import Survey

_MOST_SCOUTS = 4
#: How far an unseen species is assumed to differ at the edge, as a share of the edge's height.
_UNSEEN_SHIFT = 0.1
_SMOOTH = 0.5


def scouts(settings: Settings) -> list[int]:
    """The images taken before any spectrum.

    Without references this is the highest energy, where the element absorbs wherever its edge lies.
    With them, it is the few energies that best tell the references apart.
    """
    if settings.references is None:
        return [int(settings.ascending[-1])]
    references = settings.references[settings.ascending]
    norms = np.linalg.norm(references, axis=0)
    references = references[:, norms > 0] / norms[norms > 0]
    covariance = references @ references.T
    enough = (settings.threshold or 0.03) ** 2 * np.trace(covariance)
    chosen = []
    for position, left in _greedy(covariance, np.empty(0, np.intp)):
        chosen.append(int(settings.ascending[position]))
        if left <= enough or len(chosen) == _MOST_SCOUTS:
            break
    return chosen


def next_energies(survey: Survey) -> Iterator[int]:
    """Yield the energies not yet imaged, each explaining most of what is left of the skeleton spectra."""
    settings, spectra = survey.settings, survey.spectra
    skeleton = ~spectra.is_probe
    curves = spectra.values[np.ix_(settings.ascending, skeleton)] / survey.level
    curves /= np.sqrt(survey.sizes[spectra.places[skeleton]])
    positions = np.argsort(settings.ascending)[survey.energies]
    for position, _ in _greedy(_covariance(curves), positions):
        yield int(settings.ascending[position])


def _covariance(curves: Floats) -> Floats:
    """What these spectra suggest of all spectra."""
    count = len(curves)
    if not curves.any():  # nothing is known but that spectra are continuous, so spread the images evenly
        steps = np.arange(count)
        return np.exp(-np.abs(steps[:, None] - steps) / count)
    covariance = curves @ curves.T
    # Few spectra show chance correlations in their noise. Take part of the rough part as independent.
    smooth = gaussian_filter1d(curves, 1.0, axis=0, mode="nearest")
    mean = np.sqrt(np.diag(covariance))
    covariance = (1 - _SMOOTH) * covariance + _SMOOTH * (smooth @ smooth.T)
    covariance += np.diag(_SMOOTH * 2 * np.sum((curves - smooth) ** 2, axis=1))
    # Species differ most by where their edge lies. Allow for one that the skeleton has missed.
    for width in (1.0, 3.0):
        slope = np.gradient(gaussian_filter1d(mean, width, mode="nearest"))
        for change, share in ((slope, 1.0), (np.gradient(slope), 0.5)):
            if peak := np.abs(change).max():
                change = change / peak * np.ptp(mean) * _UNSEEN_SHIFT * share
                covariance += np.outer(change, change) / 2
    return covariance


def _greedy(covariance: Floats, taken: Ints) -> Iterator[tuple[int, float]]:
    """Yield the row that explains most of the remaining variance, and the variance it leaves."""
    covariance = covariance + 1e-12 * np.trace(covariance) * np.eye(len(covariance))
    free = np.ones(len(covariance), bool)
    free[taken] = False
    if taken.size:
        covariance -= covariance[:, taken] @ np.linalg.solve(
            covariance[np.ix_(taken, taken)], covariance[taken]
        )
    while free.any():
        variances = np.maximum(np.diag(covariance), np.finfo(float).tiny)
        gains = (
            np.minimum(np.einsum("ij,ij->j", covariance, covariance), variances * variances.sum()) / variances
        )
        best = int(np.where(free, gains, -1).argmax())
        free[best] = False
        if covariance[best, best] > 0:
            covariance -= np.outer(covariance[best], covariance[best] / variances[best])
        yield best, float(np.trace(covariance))
