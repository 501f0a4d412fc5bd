"""One linear model of how readings change with dose and with time.

A reading is the sample as the scan began, plus the pixel's amount times a course times a spectrum, plus a
gain for its visit, plus one more for all images. A course is ``1 - exp(-dose / critical dose)``, or goes
with time. The spectrum is a shift, a gain and a few bumps. Each of these causes may be absent.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Floats
from .._posterior import Posterior, infer
from .._tuning import CHANGE_PRIOR, UNEVEN_DAMAGE, UNEVEN_REACTION
from ..model import Fit
from ..readings import Block, Ledger, visit_times
from ._crossings import Crossing, doses_before

#: The sizes that each cause may have, as shares of the signal.
_CHANGES, _WANDERS, _GAINS = (0.01, 0.05, 0.25), (0.005, 0.012, 0.03, 0.08), (0.05,)
#: The prior sizes of a shift, its second order, a gain and each bump, relative to each other.
_SHAPES = (1.0, 0.5, 0.5, *[0.2] * 6)
#: Damage would have shown at this many standard errors.
_SHOWS = 3.0


class Courses:
    """The first courses are those of damage, one for each of `criticals`. The others go with time."""

    def __init__(self, ledger: Ledger, fastest: float) -> None:
        #: The dose that each visit's pixels had typically had, in full dwells.
        self.doses = {
            block: float(np.median(doses[block.pixels[:: 1 + block.pixels.size // 500]]))
            for block, doses in doses_before(ledger)
            if block.pixels.size
        }
        self.highest_dose = max(self.doses.values())
        # Faster damage cannot be seen, and slower damage is linear in the dose.
        criticals = self.highest_dose * 3.0 ** np.arange(-12, 3)
        self.criticals = criticals[criticals >= np.fmin(fastest / 2, self.highest_dose)]
        self._times, self._since = visit_times(ledger), max(ledger.breaks, default=0)

    def at(self, block: Block, doses: Floats | float) -> Floats:
        """How far each has come, (..., course): 1 at the highest dose, or at the end of the scan."""
        damage = converted(doses, self.criticals) / converted(self.highest_dose, self.criticals)
        time = np.mean(self._times[block])
        slow = [time, np.expm1(-2 * time) / np.expm1(-2), *[block.step >= self._since] * (self._since > 0)]
        return np.concatenate(
            [damage, np.broadcast_to(np.array(slow), (*damage.shape[:-1], len(slow)))], axis=-1
        )


def converted(doses: Floats | float, criticals: Floats) -> Floats:
    """The first-order law: the share that is damaged, with an axis added for the critical doses."""
    return -np.expm1(-np.divide.outer(doses, criticals))


@dataclass(frozen=True, eq=False)
class Change:
    """The parameters are each course's amplitude in each shape, the images' gain, and the visits' gains."""

    crossings: list[Crossing]
    #: What the correction leaves of each one's difference.
    residuals: Floats
    courses: Courses
    posterior: Posterior
    #: (energy, shape), each as high as the mean spectrum rises; and the slope of the mean spectrum.
    shapes: Floats
    slope: Floats
    #: (visited energy, parameter): what each but the visits' gains does to the model, for a unit amount.
    effects: Floats
    #: How much the amplitude of a shift was seen to differ from place to place.
    patchiness: float
    #: The least and the largest critical dose that could have been seen, in full dwells, or NaN.
    seen: Floats

    @cached_property
    def spectra(self) -> Floats:
        """What each course does in the end, (course, energy)."""
        return self.posterior.mean[: self.effects.shape[1] - 1].reshape(-1, len(_SHAPES)) @ self.shapes.T

    @property
    def shows(self) -> bool:
        """Whether there clearly is some change, of the whole field or from place to place."""
        return self.posterior.amiss or self.patchiness > 0

    @property
    def image_gain(self) -> float:
        return float(self.posterior.mean[self.effects.shape[1] - 1])

    @property
    def wander(self) -> float:
        """The variance of a visit's gain."""
        return float(self.posterior.chances["wander"] @ np.square(_WANDERS))

    @property
    def of_damage(self) -> Floats:
        """The probability of each critical dose."""
        return self.posterior.chances["damage"].reshape(-1, len(_CHANGES)).sum(axis=1)

    @cached_property
    def moved(self) -> Floats:
        """The sample's change at the visited energies, as it would show in an uncorrected model."""
        return self.effects[:, :-1] @ self.posterior.mean[: self.effects.shape[1] - 1]

    def errors(self, fit: Fit) -> Floats:
        """Draws of what the correction leaves in a pixel of unit amount, (visited energy, draw).

        It takes out one change for all pixels. How they differ from that is in the images, and stays.
        """
        count, rows, energies = self.effects.shape[1], fit.imaged, fit.panel.energies
        errors = self.posterior.errors[:count]
        normal = np.random.default_rng(0).standard_normal((1 + energies.size, errors.shape[1]))
        is_damage = np.arange(count - 1) < self.courses.criticals.size * len(_SHAPES)
        shares = np.where(is_damage, UNEVEN_DAMAGE, UNEVEN_REACTION)
        assumed = self.effects[rows, :-1] * shares @ (errors + self.posterior.mean[:count, None])[:-1]
        seen = self.patchiness * self.shapes[energies[rows], :1]
        uneven = (
            np.where(np.abs(assumed) > np.abs(seen), assumed, seen) * (normal[0] + normal[1 + rows]) / 2**0.5
        )
        wander = self.wander**0.5 * fit.model.mean_spectrum[energies, None] * normal[:0:-1]
        return self.effects @ errors + fit.regression.coefficients[:, : rows.size] @ uneven + wander


def infer_change(ledger: Ledger, fit: Fit, found: list[Crossing], label: int) -> Change:
    # A check that failed anywhere may be of another sample, and must not correct this one.
    checks = {block.step for block in ledger.standing("repeat")}
    failed = {each.later.step for each in found if each.conflict} & checks
    found = [each for each in found if not each.conflict and each.later.step not in failed]
    shapes, slope = _shapes(ledger.settings.energies, fit.model.mean_spectrum)
    seen = _seen(found, slope * ledger.settings.electronvolt)
    courses = Courses(ledger, seen[0])
    visits = list(dict.fromkeys(block for each in found for block in (each.earlier, each.later)))
    n_courses = len(courses.at(next(ledger.blocks()), 0.0))
    count = n_courses * len(_SHAPES)

    design = np.zeros((len(found), count + 1 + len(visits)))
    for row, each in zip(design, found, strict=True):
        for sign, block, dose in zip((-1, 1), (each.earlier, each.later), each.doses, strict=True):
            row[:count] += sign * np.kron(courses.at(block, dose), shapes[block.energy])
            row[count] += sign * each.level * (ledger.steps[block.step].request.kind == "image")
            row[count + 1 + visits.index(block)] += sign * each.level
    at = np.arange(design.shape[1])
    changes = np.pad(np.kron(np.eye(n_courses), np.outer(_CHANGES, _SHAPES)), [(0, 0), (0, at.size - count)])
    causes = {
        "damage": changes[: (first := courses.criticals.size * len(_CHANGES))],
        "time": changes[first:],
        "gain": np.outer(_GAINS, at == count),
        "wander": np.outer(_WANDERS, at > count),
    }
    differences, errors = np.reshape([(each.difference, each.variance**0.5) for each in found], (-1, 2)).T
    posterior = infer(design / errors[:, None], differences / errors, causes, CHANGE_PRIOR)
    # Where the sample moved, readings differ from place to place by interpolation alone.
    patchiness = 0.0 if fit.alignment.moved else _patchiness(found, shapes[:, 0])
    return Change(
        found,
        differences - design @ posterior.mean,
        courses,
        posterior,
        shapes,
        slope,
        _effects(ledger, fit, courses, shapes, label),
        patchiness,
        seen,
    )


def corrected(ledger: Ledger, fit: Fit, change: Change, signal: int) -> Ledger:
    """A ledger in which one signal's readings, in the fit's region, are those of the sample as it began."""
    amount, twin = np.zeros(ledger.settings.n_pixels), ledger.copy()
    amount[fit.model.pixels] = fit.model.amount
    twin.steps = [replace(step, blocks={}) for step in ledger.steps]
    for block, doses in doses_before(ledger):
        step = twin.steps[block.step]
        step.blocks[block.energy] = new = block.copy()
        for part in new.passes:
            distinct, at = np.unique(doses[part.pixels], return_inverse=True)
            per_amount = change.courses.at(block, distinct) @ change.spectra[:, block.energy]
            part.values[signal] /= 1 + change.image_gain * (step.request.kind == "image")
            part.values[signal] -= amount[part.pixels] * per_amount[at]
    return twin


def _shapes(energies: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """A shift to second order, a gain, and bumps that crowd where the spectrum is steep; and its slope."""
    order = np.argsort(energies)
    steps = np.gradient(gaussian_filter1d(mean[order], 0.7, mode="nearest"))
    along = np.cumsum(np.abs(steps) + (np.abs(steps).mean() or 1.0))
    centres = np.arange(len(_SHAPES) - 3)
    bumps = np.exp(-(((along - along[0])[:, None] / np.ptp(along) * centres[-1] - centres) ** 2))
    slope = steps / np.gradient(energies[order])
    shapes = np.column_stack([slope, np.gradient(slope, energies[order]), mean[order], bumps])[
        np.argsort(order)
    ]
    return shapes * np.ptp(mean) / np.maximum(np.abs(shapes).max(axis=0), 1e-300), shapes[:, 0]


def _seen(found: list[Crossing], slope: Floats) -> Floats:
    """The range of critical doses at which damage that in the end adds `slope` would have shown."""
    criticals, information = np.geomspace(1e-5, 1e7, 200), np.zeros(200)
    for each in found:
        before, after = (converted(dose, criticals) for dose in each.doses)
        information += ((after - before) * slope[each.later.energy]) ** 2 / each.variance
    shown = criticals[information > _SHOWS**2]
    return shown[[0, -1]] if shown.size else np.full(2, np.nan)


def _patchiness(found: list[Crossing], shift: Floats) -> float:
    """The standard deviation of the shift's amplitude from place to place, as the steep energies show it."""
    steep = (each for each in found if abs(shift[each.later.energy]) > np.abs(shift).max() / 2)
    return max((each.scatter / abs(shift[each.later.energy]) for each in steep), default=0.0)


def _effects(ledger: Ledger, fit: Fit, courses: Courses, shapes: Floats, label: int) -> Floats:
    """At an image's energy the model changes as that image did, and elsewhere as the panel did."""
    energies, imaged = fit.panel.energies, np.isin(fit.panel.energies, fit.images.energies)
    sweeps = [block for block in ledger.standing("sweep", label) if block.energy in energies[~imaged]]
    blocks = [block for block in (*ledger.standing("image", label), *sweeps) if block.pixels.size]
    shares = np.array([(energies == each.energy) * each.dwell * each.pixels.size for each in blocks]).T
    reached = (
        shares
        / (shares.sum(axis=1)[:, None] + 1e-300)
        @ [courses.at(each, courses.doses[each]) for each in blocks]
    )
    changes = (reached[:, :, None] * shapes[energies, None]).reshape(energies.size, -1)
    return np.column_stack([changes, fit.model.mean_spectrum[energies] * imaged])
