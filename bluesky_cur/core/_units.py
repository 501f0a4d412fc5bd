"""Which pixels or lines a sweep measures."""

from math import ceil, sqrt

import numpy as np

from ._arrays import Floats, Ints
from ._request import Request
from ._survey import Survey
from .measurements._sampling import draw, inclusion_probabilities

_FEWEST_SKELETON_SPECTRA = 14
_FEWEST_PROBE_PIXELS = 18
#: The share of the draw that ignores the user's weights: a pixel that cannot be drawn biases the estimate.
_UNWEIGHTED = 0.1
_NONE = np.empty(0, np.intp)


def free_units(survey: Survey) -> Ints:
    """The units whose spectra are not measured yet."""
    units = survey.units[survey.predicted]
    return units[np.diff(units, prepend=-1) > 0]


def usual_counts(survey: Survey) -> tuple[int, int]:
    """How many skeleton units and probes suit a grid of this size.

    An image costs in proportion to the number of units, and the probes' margin falls as one over the
    root of their number. The balance grows about as the root of the number of units.
    """
    available = free_units(survey).size
    root, width = sqrt(available), survey.predicted.sum() / available
    if survey.settings.unit == "pixel":
        skeleton, probes = round(0.3 * root), round(0.45 * root)
    else:
        skeleton, probes = int(0.2 * root), max(2, round(0.27 * root))
    return max(skeleton, ceil(_FEWEST_SKELETON_SPECTRA / width)), max(
        probes, ceil(_FEWEST_PROBE_PIXELS / width)
    )


def first_counts(survey: Survey, room: int) -> tuple[int, int]:
    """The counts for a scan that has no probes yet, cut down to leave half of `room` for images."""
    skeleton, probes = usual_counts(survey)
    has_spectra = survey.spectra.places.size > 0
    skeleton = 0 if has_spectra else skeleton
    available = free_units(survey).size
    unit_cost = survey.predicted.sum() / available * (survey.settings.energies.size - survey.energies.size)
    affordable = min(int(room / unit_cost), available - 1)
    total = min(skeleton + probes, max(affordable // 2, min(affordable, 3)))
    if total < skeleton + probes:
        skeleton = min(skeleton, max(1, total * 2 // 5))
    if total - skeleton < 2:  # one probe gives no interval, so it is better spent on the fit
        return (0 if has_spectra else total), 0
    return skeleton, total - skeleton


def first_skeleton(survey: Survey, count: int, sizes: Floats, rng: np.random.Generator) -> Ints:
    """Spread the skeleton over the range of sizes. Lines are few, so the richest is taken for certain."""
    totals = _unit_sums(survey, sizes)
    if survey.settings.unit == "pixel" or count == 0:
        return _spread(totals, count, rng)[0]
    richest = totals.argmax()
    totals[richest] = 0
    return np.sort(np.append(_spread(totals, count - 1, rng)[0], richest))


def sweep(survey: Survey, skeleton: Ints, n_probes: int, sizes: Floats, rng: np.random.Generator) -> Request:
    """A sweep of `skeleton` and of fresh probes drawn by the pixels' `sizes`, or by the user's weights."""
    settings = survey.settings
    if settings.probe_weights is not None:
        weights = settings.probe_weights.ravel()[settings.pixels]
        sizes = _UNWEIGHTED + (1 - _UNWEIGHTED) * weights / weights.mean()
    totals = _unit_sums(survey, sizes)
    totals[skeleton] = 0
    probes, probabilities = _spread(totals, n_probes, rng)
    certain = probabilities >= 1
    skeleton = np.union1d(skeleton, probes[certain])
    return Request("sweep", settings.sweep_order, skeleton, probes[~certain], probabilities[~certain])


def _unit_sums(survey: Survey, sizes: Floats) -> Floats:
    return np.bincount(survey.units, np.where(survey.predicted, sizes, 0)).astype(float)


def _spread(sizes: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Draw in proportion to size, evenly from the smallest units to the largest."""
    if count <= 0 or not sizes.any():
        return _NONE, np.empty(0)
    probabilities = inclusion_probabilities(sizes, count)
    shuffled = rng.permutation(sizes.size)  # equal sizes must not follow the raster, which may be periodic
    chosen = draw(probabilities, rng, shuffled[np.argsort(sizes[shuffled], kind="stable")])
    return chosen, probabilities[chosen]
