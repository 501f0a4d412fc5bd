"""Which energies to image. Probes have no say in this, or they would no longer be blind."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ._arrays import Floats, Ints
from ._settings import Settings
from ._survey import Survey

_MOST_SCOUTS = 3
#: The weight given to species that the skeleton may have missed, against the skeleton's own.
_UNSEEN = 0.02
#: Edge shifts that such a species might have, as shares of the number of energies.
_SHIFTS = np.array([-0.06, -0.03, -0.015, 0.015, 0.03, 0.06])


def scouts(settings: Settings) -> list[int]:
    """The images taken before any spectrum.

    Without references this is the highest energy, where the element absorbs wherever its edge lies.
    With them, it is the few energies that best tell the references apart.
    """
    if settings.references is None:
        return [int(settings.ascending[-1])]
    covariance = _reference_covariance(settings.references[settings.ascending])
    enough = (settings.threshold or 0.03) ** 2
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
    curves = spectra.values.compress(skeleton, axis=1)[settings.ascending]
    curves /= survey.level * np.sqrt(survey.sizes[spectra.places[skeleton]])
    positions = np.argsort(settings.ascending)[survey.energies]
    covariance = _covariance(curves)
    if settings.references is not None:
        covariance += (
            _UNSEEN * np.trace(covariance) * _reference_covariance(settings.references[settings.ascending])
        )
    for position, _ in _greedy(covariance, positions):
        yield int(settings.ascending[position])


def _reference_covariance(references: Floats) -> Floats:
    """The references' second moments, each reference counting alike, with trace 1."""
    norms = np.linalg.norm(references, axis=0)
    references = references[:, norms > 0] / norms[norms > 0]
    return references @ references.T / references.shape[1]


def _covariance(curves: Floats) -> Floats:
    """What these spectra suggest of all spectra."""
    steps = np.arange(len(curves))
    if not curves.any():  # nothing is known but that spectra are continuous, so spread the images evenly
        return np.exp(-np.abs(steps[:, None] - steps) / steps.size)
    # Few spectra show chance correlations in their noise. Take half of the rough part as independent.
    smooth = gaussian_filter1d(curves, 1.0, axis=0, mode="nearest")
    covariance = curves @ curves.T
    covariance += smooth @ smooth.T
    covariance /= 2
    covariance[steps, steps] += np.sum((curves - smooth) ** 2, axis=1)
    # Species differ most by where their edge lies, so allow for the typical spectrum, shifted.
    typical = gaussian_filter1d(np.linalg.norm(curves, axis=1), 1.0, mode="nearest")
    changes = np.array([np.interp(steps + shift, steps, typical) - typical for shift in _SHIFTS * steps.size])
    covariance += (_UNSEEN / _SHIFTS.size * changes.T) @ changes
    return covariance


def _greedy(covariance: Floats, taken: Ints) -> Iterator[tuple[int, float]]:
    """Yield the row that explains most of the remaining variance, and the variance it leaves.

    `covariance` is overwritten.
    """
    covariance[np.diag_indices_from(covariance)] += 1e-12 * np.trace(covariance)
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
