"""One linear model of how readings change with dose and with time.

A reading is the sample as the scan began, plus the pixel's amount times a course times a spectrum, plus a
gain for its visit, plus one more for all images. A course is ``1 - exp(-dose / critical dose)``, or goes
with time. The spectrum is a shift, a gain and a few bumps. The sizes of all these are unknown and may be
zero, so the posterior is a mixture of Gaussians.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from .._arrays import Floats, Ints
from .._tuning import CHANGE_PRIOR, CORRECTION_ERROR, FALSE_ALARM
from ..instrument import key
from ..model import Fit
from ..readings import Block, Ledger
from ._crossings import Crossing, History, doses_before

#: The standard deviations that are tried, as shares of the signal: of a change, of a visit's gain, and of
#: the images' gain.
_SIZES, _WANDERS, _GAINS = (0.01, 0.05, 0.25), (0.0, 0.01, 0.03, 0.1), (0.0, 0.05)
#: The prior sizes of a shift, a gain and each bump, relative to each other.
_SHAPES = (1.0, 0.5, *[0.2] * 6)
#: An explanation with this probability is left open.
_OPEN = 0.1


@dataclass(frozen=True, eq=False)
class Courses:
    """The first courses are those of damage, one for each of `criticals`. The last three go with time."""

    criticals: Floats
    highest_dose: float
    history: History
    #: The first step after the latest pause.
    since: int

    def at(self, block: Block, doses: Floats | float) -> Floats:
        """How far each has come, (..., course): 1 at the highest dose, or at the end of the scan."""
        damage = converted(doses, self.criticals) / converted(self.highest_dose, self.criticals)
        time = self.history.times[key(block)]
        slow = [time, np.expm1(-2 * time) / np.expm1(-2), 0 < self.since <= block.step]
        return np.concatenate([damage, np.broadcast_to(slow, (*damage.shape[:-1], 3))], axis=-1)


def converted(doses: Floats | float, criticals: Floats) -> Floats:
    """The first-order law: the share that is damaged, with an axis added for the critical doses."""
    return -np.expm1(-np.divide.outer(doses, criticals))


@dataclass(frozen=True, eq=False)
class Change:
    """The posterior. Its first axis counts hypotheses."""

    crossings: list[Crossing]
    courses: Courses
    #: (energy, shape), each as high as the mean spectrum rises; and the slope of the mean spectrum.
    shapes: Floats
    slope: Floats
    #: Each one's probability, its course or -1, its variance of a visit's gain, and that of the images'.
    probabilities: Floats
    course: Ints
    wanders: Floats
    gains: Floats
    #: The posterior of the shapes' amplitudes and, last, of the images' gain.
    means: Floats
    covariances: Floats
    #: (course, visited energy, amplitude): what each amplitude does to the model at a pixel of unit amount.
    effects: Floats
    levels: Floats

    @property
    def of_damage(self) -> Floats:
        return self.probabilities * ((self.course >= 0) & (self.course < self.courses.criticals.size))

    @cached_property
    def chances(self) -> dict[str, float]:
        """The posterior probability of each cause."""
        damage, changed = self.of_damage.sum(), self.probabilities @ (self.course >= 0)
        wander, gain = (self.probabilities @ (each > 0) for each in (self.wanders, self.gains))
        return {"damage": damage, "time": changed - damage, "change": changed, "wander": wander, "gain": gain}

    @cached_property
    def amiss(self) -> bool:
        """Whether there clearly is some cause. Two can mimic each other, so that neither is ever as clear."""
        steady = (self.course < 0) & (self.wanders == 0) & (self.gains == 0)
        return bool(self.probabilities @ steady < FALSE_ALARM)

    def possible(self, cause: str) -> bool:
        return self.amiss and bool(self.chances[cause] > _OPEN)

    def shown(self, cause: str) -> bool:
        return self.amiss and bool(self.chances[cause] > 1 - _OPEN)

    @property
    def unsteady(self) -> bool:
        """Whether the sample clearly changes or the beam wanders, though it may be open which."""
        return self.amiss and bool(self.probabilities @ ((self.course >= 0) | (self.wanders > 0)) > 1 - _OPEN)

    @property
    def corrects(self) -> bool:
        """Whether the readings are corrected by the posterior mean. Until then, it counts as error."""
        return self.shown("change") or self.shown("gain")

    @property
    def wander(self) -> float:
        return float(self.probabilities @ self.wanders)

    @property
    def image_gain(self) -> float:
        return float(self.probabilities @ self.means[:, -1])

    @cached_property
    def spectra(self) -> Floats:
        """The posterior mean of what each course does in the end, (course, energy)."""
        weights = (self.course == np.arange(len(self.effects))[:, None]) * self.probabilities
        return weights @ self.means[:, :-1] @ self.shapes.T

    @cached_property
    def moved(self) -> Floats:
        """The posterior mean of the sample's change, as it shows in an uncorrected model."""
        effects = self.effects[self.course][..., :-1]
        return np.einsum("h,hvs,hs->v", self.probabilities, effects, self.means[:, :-1])

    @cached_property
    def covariance(self) -> Floats:
        """Over the visited energies, of the error that is left at a pixel of unit amount."""
        moments = self.covariances + self.means[:, :, None] * self.means[:, None]
        left = self.wander * np.diag(self.levels**2)
        for course in np.unique(self.course):
            use, effects = self.course == course, self.effects[course]
            left += effects @ np.tensordot(self.probabilities[use], moments[use], 1) @ effects.T
        if not self.corrects:
            return left
        mean = self.moved + self.effects[0][:, -1] * self.image_gain
        return left - np.outer(mean, mean) + CORRECTION_ERROR**2 * np.outer(self.moved, self.moved)


def infer_change(ledger: Ledger, fit: Fit, history: History, found: list[Crossing], label: int) -> Change:
    # A check that failed anywhere may be of another sample, and must not correct this one.
    checks = {block.step for block in ledger.standing("repeat")}
    failed = {each.later.step for each in found if each.conflict} & checks
    found = [each for each in found if not each.conflict and each.later.step not in failed]
    highest = max(float(each.max(initial=0)) for each in history.doses.values()) or 1.0
    courses = Courses(highest * 3.0 ** np.arange(-3, 3), highest, history, max(ledger.breaks, default=0))
    shapes, slope = _shapes(ledger.settings.energies, fit.model.mean_spectrum)
    features, wanders = _features(ledger, found, courses, shapes)

    # Damage and a change with time are equally likely beforehand.
    count = courses.criticals.size
    priors = CHANGE_PRIOR / 2 / len(_SIZES) / np.where(np.arange(count + 3) < count, count, 3)
    laws = [
        (-1, 0.0, 1 - CHANGE_PRIOR),
        *((at, size, priors[at]) for at in range(count + 3) for size in _SIZES),
    ]
    table = np.array([(*law, *rest) for law in laws for rest in product(_WANDERS, _GAINS)])
    course, (size, prior, wander, gain) = table[:, 0].astype(np.intp), table[:, 1:].T
    for values, tried in (wander, _WANDERS), (gain, _GAINS):
        prior = prior * np.where(values > 0, CHANGE_PRIOR / (len(tried) - 1), 1 - CHANGE_PRIOR)

    # For each wander and course, the information and the score of the amplitudes; then each prior's share.
    differences, variances = np.array([[each.difference, each.variance] for each in found]).reshape(-1, 2).T
    noises = np.diag(variances) + np.square(_WANDERS)[:, None, None] * (wanders @ wanders.T)
    precisions, which = np.linalg.inv(noises), np.searchsorted(_WANDERS, wander)
    weighted = features.swapaxes(1, 2) @ precisions[:, None]
    roots = np.column_stack([np.outer(size, _SHAPES), gain])
    information = (weighted @ features)[which, course] * roots[:, :, None] * roots[:, None] + np.eye(
        roots.shape[1]
    )
    scores = (weighted @ differences)[which, course] * roots
    covariances = np.linalg.inv(information)
    means = np.einsum("hij,hj->hi", covariances, scores)
    unchanged = np.linalg.slogdet(noises)[1] + precisions @ differences @ differences
    evidence = (np.sum(scores * means, axis=1) - np.linalg.slogdet(information)[1] - unchanged[which]) / 2
    return Change(
        *(found, courses, shapes, slope, softmax(evidence + np.log(prior)), course, wander**2, gain**2),
        means=means * roots,
        covariances=covariances * roots[:, :, None] * roots[:, None],
        effects=_effects(ledger, fit, courses, shapes, label),
        levels=fit.model.mean_spectrum[fit.panel.energies],
    )


def corrected(ledger: Ledger, fit: Fit, change: Change, signal: int) -> Ledger:
    """A ledger in which one signal's readings, in the fit's region, are those of the sample as it began."""
    amount, blocks = np.zeros(ledger.settings.n_pixels), {}
    amount[fit.model.pixels] = fit.model.amount
    for block, doses in doses_before(ledger):
        blocks[key(block)] = new = block.copy()
        is_image = ledger.steps[block.step].request.kind == "image"
        for part in new.passes:
            distinct, at = np.unique(doses[part.pixels], return_inverse=True)
            per_amount = change.courses.at(block, distinct) @ change.spectra[:, block.energy]
            part.values[signal] /= 1 + change.image_gain * is_image
            part.values[signal] -= amount[part.pixels] * per_amount[at]
    twin = ledger.copy()
    twin.steps = [
        replace(step, blocks={energy: blocks[index, energy] for energy in step.blocks})
        for index, step in enumerate(ledger.steps)
    ]
    return twin


def _shapes(energies: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """A shift, a gain, and bumps that lie closest where the spectrum is steep; and its slope."""
    order = np.argsort(energies)
    steps = np.gradient(gaussian_filter1d(mean[order], 0.7, mode="nearest"))
    along = np.cumsum(np.abs(steps) + (np.abs(steps).mean() or 1.0))
    centres = np.arange(len(_SHAPES) - 2)
    bumps = np.exp(-(((along - along[0])[:, None] / np.ptp(along) * centres[-1] - centres) ** 2))
    shapes = np.column_stack([steps / np.gradient(energies[order]), mean[order], bumps])[np.argsort(order)]
    return shapes * np.ptp(mean) / np.maximum(np.abs(shapes).max(axis=0), 1e-300), shapes[:, 0]


def _features(
    ledger: Ledger, found: list[Crossing], courses: Courses, shapes: Floats
) -> tuple[Floats, Floats]:
    """What amplitudes do to the crossings, (course, crossing, amplitude), and each visit's gain does."""
    features = np.zeros((courses.criticals.size + 3, len(found), shapes.shape[1] + 1))
    visits = {at: index for index, at in enumerate(courses.history.times)}
    wanders = np.zeros((len(found), len(visits)))
    for row, each in enumerate(found):
        for sign, block, dose in zip((-1, 1), (each.earlier, each.later), each.doses, strict=True):
            features[:, row, :-1] += sign * np.outer(courses.at(block, dose), shapes[block.energy])
            features[:, row, -1] += sign * each.level * (ledger.steps[block.step].request.kind == "image")
            wanders[row, visits[key(block)]] = sign * each.level
    return features, wanders


def _effects(ledger: Ledger, fit: Fit, courses: Courses, shapes: Floats, label: int) -> Floats:
    """At an image's energy the model changes as that image did, and elsewhere as the panel did."""
    energies, history = fit.panel.energies, courses.history
    sums, totals = np.zeros((energies.size, courses.criticals.size + 3)), np.zeros(energies.size)
    for block, row, dwells in fit.panel.visits:
        if row not in fit.imaged and dwells.any():
            dose = float(np.average(history.doses[key(block)][history.in_panel], weights=dwells))
            sums[row] += dwells.sum() * courses.at(block, dose)
            totals[row] += dwells.sum()
    for block in ledger.standing("image", label):
        row = int(np.argmax(energies == block.energy))
        sums[row] += block.dwell * courses.at(block, history.mean_doses[key(block)])
        totals[row] += block.dwell
    effects = np.zeros((sums.shape[1], energies.size, shapes.shape[1] + 1))
    effects[..., :-1] = (sums.T / np.maximum(totals, 1e-300))[..., None] * shapes[energies]
    effects[:, fit.imaged, -1] = fit.model.mean_spectrum[energies[fit.imaged]]
    return effects
