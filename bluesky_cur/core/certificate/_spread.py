"""Where a certified error lies: at which pixels, and at which energies."""

from math import nan

import numpy as np
from scipy.special import stdtrit

from .._arrays import Floats
from .._tuning import TUNING
from ._certificate import Certificate
from ._map import MapLoss
from ._unlike import excess


def uncertainty(cube: Certificate) -> Floats:
    """The expected root-mean-square error of each pixel's spectrum."""
    fit, survey = cube.fit, cube.fit.survey
    shares = fit.expected * survey.unread
    squared = cube.level * shares / (shares.sum() or 1.0) + cube.allowances
    return np.where(survey.maps.valid, np.sqrt(squared / len(fit.curves)), nan)


def by_energy(cube: Certificate) -> tuple[Floats, Floats]:
    """Each image's expected squared error, and its squared norm."""
    squared = cube.fit.levels * cube.fit.survey.inferred
    squared *= cube.level / (squared.sum() or 1.0)
    return squared, cube.fit.squares(cube.loss.counts) + squared


def half_widths(found: Certificate, confidence: float) -> Floats:
    """Half of each pixel's two-sided interval in a map, (component, pixel)."""
    loss, fit = found.loss, found.fit
    assert isinstance(loss, MapLoss)
    if found.probed is None:
        return np.full((len(loss.slopes), fit.sizes.size), nan)
    squares, noise = loss.errors(fit.unseen)
    rates = (squares - noise) / loss.expected @ loss.weights
    # No rate is known to be smaller than its standard error, nor with more freedom than that leaves.
    scale = (squares / loss.expected) @ loss.weights
    rates = np.maximum(rates, found.probed.spread * scale)[:, None]
    freedom = min(2 * (found.level / (found.probed.error or np.inf)) ** 2, 1000)
    # A species that the probes hardly hold shows no error there, and an unusual pixel may hold any.
    rates = rates + np.clip(fit.distances / TUNING.unlike, 0, 1) * (rates.max() - rates)
    scales = loss.sensitivity * fit.sizes * (1 + TUNING.leverage * fit.distances + excess(fit))
    shared = sum(
        found.terms[name] for name in ("skipped energies", "shared noise", "registration", "beam", "change")
    )
    quantile = stdtrit(max(freedom, 2), (1 + confidence) / 2) * TUNING.interval
    return quantile * np.sqrt(rates * scales + shared)
