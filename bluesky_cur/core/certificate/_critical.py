"""What the readings say of the dose that damages a sample. Doses are in exposures at the full dwell."""

from math import inf, nan

import numpy as np
from scipy.special import softmax

from .._arrays import Floats
from ..instrument import converted
from ._change import Change
from ._laws import CRITICAL_STEP
from ._loss import Loss

#: The tails of an interval, and the groups of like dose into which readings are gathered.
_TAIL, _GROUPS = 0.025, 7


def critical_dose(change: Change) -> tuple[float, float, float]:
    """Its median and its 95% interval, given that there is damage."""
    criticals, courses = change.laws.criticals, change.laws.hypotheses[1]
    ours = courses < criticals.size
    chances = np.bincount(courses[ours], softmax(change.gains[ours]), criticals.size)
    # Each of the doses that were tried stands for those as far as its neighbours.
    fine = np.linspace(-1, criticals.size, 20 * criticals.size)
    shares = np.cumsum(np.interp(fine, np.arange(-1, criticals.size + 1), np.pad(chances, 1)) + 1e-12)
    middle, lower, upper = criticals[0] * CRITICAL_STEP ** np.interp(
        [0.5, _TAIL, 1 - _TAIL], shares / shares[-1], fine
    )
    return middle, 0.0 if chances[0] > _TAIL else lower, inf if chances[-1] > _TAIL else upper


def least_critical_dose(change: Change, shift: float) -> float:
    """The least that the readings allow, of damage that would in the end move the edge by `shift`."""
    cells, criticals = (
        change.cells,
        np.geomspace(change.laws.criticals[0], 1e3 * change.laws.criticals[-1], 48),
    )
    features = converted(cells.dose, criticals) * change.laws.slope[cells.energy, None] * shift
    information, scores = (
        each.ravel() for each in change.equations(features[..., None], [change.wander])[:2]
    )
    ruled_out = information - np.abs(scores) > 2 * np.sqrt(np.maximum(information, 0))
    return float(criticals[ruled_out].max()) if ruled_out.any() else nan


def course(change: Change, loss: Loss) -> tuple[Floats, Floats]:
    """A target's change against dose: rows of (dose, change, standard error), and of the law."""
    doses = np.linspace(0, change.cells.doses[0].max(), 25)
    spectrum, law = _law(change, doses)
    middles, points, errors = _points(change, spectrum, doses, law)
    scale = np.sqrt(loss.of(spectrum[:, None])[0] * change.cells.by_kind(loss.counts).sum())
    sign = np.sign(loss.slopes[0] @ spectrum) if loss.slopes is not None and len(loss.slopes) == 1 else 1.0
    rows = np.column_stack([middles, sign * scale * points, scale * errors])
    telling = errors <= np.minimum(1, 10 * np.median(errors))
    return rows[telling], np.column_stack([doses, sign * scale * law])[: doses.size * change.worn]


def _law(change: Change, doses: Floats) -> tuple[Floats, Floats]:
    """The spectrum of the damage, and how much of it each dose gives. With none found, that of a shift."""
    laws, likely = change.laws, change.likely
    if not change.worn:
        return laws.shapes[:, 0], np.zeros(doses.size)
    ours = likely.of("damage")
    spectra, at = likely.means[ours, :-1] @ laws.shapes.T, likely.courses[ours]
    weights = likely.weights[ours] / likely.weights[ours].sum()
    spectrum = weights @ spectra
    parts = weights * (spectra @ spectrum) / (spectrum @ spectrum or 1.0)
    return spectrum, converted(doses, laws.criticals[at]) / laws.furthest[at] @ parts


def _points(change: Change, spectrum: Floats, doses: Floats, law: Floats) -> tuple[Floats, Floats, Floats]:
    """How far readings of like dose lie from the law. They show only differences, so it gives their level."""
    cells = change.cells
    group = np.rint(np.sqrt(cells.dose / (doses[-1] or 1.0)).clip(0, 1) * (_GROUPS - 1))
    group = np.unique(group, return_inverse=True)[1]
    precisions = np.zeros(group.size)
    precisions[: cells.doses[1].size] = cells.doses[1]
    precisions = (precisions + 1e-6 * precisions.max()) * spectrum[cells.energy] ** 2 + 1e-300
    middles = np.bincount(group, precisions * cells.dose) / np.bincount(group, precisions)
    features = np.column_stack([group[:, None] == np.arange(middles.size), np.interp(cells.dose, doses, law)])
    features = features[:, None] * spectrum[cells.energy, None, None]
    information, scores = (each[0, 0] for each in change.equations(features, [change.wander])[:2])
    information, scores = information[:-1, :-1], (scores - information[-1])[:-1]
    weights = np.maximum(np.diag(information), 1e-300)
    centring = np.eye(middles.size) - weights / weights.sum()
    covariance = np.linalg.inv(information + (0.1 + 1e-9 * weights.max()) * np.eye(middles.size))
    points = np.interp(middles, doses, law) + centring @ covariance @ scores
    return middles, points, np.sqrt(np.maximum(np.diag(centring @ covariance @ centring.T), 0))
