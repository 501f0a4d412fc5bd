"""How the readings changed with dose and with time, and what that does to a target.

Each law is weighed by how well it explains the cells, against no change at all. What the likely ones would do
to a target, less what has been corrected, is a term of its bound.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..instrument import Alignment, Restoration
from ..measurements import Ledger
from ..model import Fit
from ._cells import Cells
from ._laws import FAMILIES, Laws
from ._loss import Loss
from ._patches import Patches

#: The sizes that a change may have, as shares of the edge's step.
_SIZES = np.geomspace(0.002, 0.5, 7)
#: The variances by which the beam may wander between visits, and by which all images may be off.
_WANDERS, _FLOWN = np.array([0, 0.01, 0.05]) ** 2, 0.05**2
#: Laws that are less likely than the best by this factor are left out.
_UNLIKELY = 30.0
_CHUNK = 4096
#: A creep that changes readings by more than this share of the step no longer looks like a plain shift. And a
#: change that a gain explains but for this share may be one.
_LINEAR = 0.2


@dataclass(frozen=True, eq=False)
class Likely:
    """The likely laws: each one's weight, family and course, and the amplitudes of its shapes."""

    weights: Floats
    families: Ints
    courses: Ints
    #: (law, shape), and a factor of their covariance, (law, shape, factor).
    means: Floats
    factors: Floats

    def of(self, cause: str) -> Bools:
        return np.array([each.cause == cause for each in FAMILIES])[self.families]


class Change:
    """One signal in one region."""

    def __init__(self, ledger: Ledger, alignment: Alignment, fit: Fit) -> None:
        self.fit, self.cells = fit, Cells(ledger, alignment, fit)
        cells, self.laws = self.cells, Laws(ledger, self.cells)
        #: What the readings have been corrected by, and that for each cell.
        self.restoration = alignment.restorations.get((fit.survey.maps.label, fit.signal))
        self._undone = np.zeros((cells.dose.size, 1))
        if self.restoration is not None:
            self._undone[:, 0] = self.restoration.per_amount(cells.block, cells.energy, cells.dose)
        self._weigh()

    def equations(self, features: Floats, wanders: Iterable[float]) -> list[Floats]:
        """For every variance of the beam: the information and the score of (cell, course, shape) features;
        and with none, the logarithm of the likelihood, the chi-square and its freedom.
        """
        cells, found = self.cells, []
        observed = cells.observed[:, None] + cells.seen(self._undone)
        flown = (cells.imaged * cells.level * np.sqrt(_FLOWN))[:, None]
        table = np.hstack([observed, flown, cells.shared, cells.seen(features.reshape(len(features), -1))])
        for rows, determinant in cells.contrasts(table, wanders):
            values, others, ours = np.split(rows, [1, 2 + cells.shared.shape[1]], axis=1)
            root = np.linalg.cholesky(others.T @ others + np.eye(others.shape[1]))
            basis = np.linalg.solve(root, others.T)
            taken, (left,) = basis @ ours, (values - basis.T @ (basis @ values)).T
            own, lost = (
                each.reshape(len(each), *features.shape[1:]).transpose(1, 0, 2) for each in (ours, taken)
            )
            information = own.transpose(0, 2, 1) @ own - lost.transpose(0, 2, 1) @ lost
            likelihood = -(left @ values[:, 0] + determinant) / 2 - np.log(np.diag(root)).sum()
            found.append((information, left @ own, likelihood, left @ values[:, 0], len(values)))
        return [np.array(each) for each in zip(*found, strict=True)]

    def _weigh(self) -> None:
        families, courses = self.laws.hypotheses
        count = self.laws.courses.shape[1]
        chunks = np.array_split(np.arange(count), min(1 + self.laws.courses.size // _CHUNK, count))
        parts = [self.equations(self.laws.features(each), _WANDERS) for each in chunks]
        information, scores = (np.concatenate([each[at] for each in parts], axis=1) for at in (0, 1))
        none, squares, freedom = parts[0][2:]
        sizes = np.array([each.sizes for each in FAMILIES])[families]
        powers, vectors = np.linalg.eigh(information[:, courses] * sizes[:, None] * sizes[..., None])
        pulls = np.einsum("whij,whi->whj", vectors, scores[:, courses] * sizes)
        # From here on, the axes are (size, wander, hypothesis).
        variances = 1 / (np.maximum(powers, 0) + 1 / _SIZES[:, None, None, None] ** 2)
        gains = (
            np.sum(pulls**2 * variances + np.log(variances / _SIZES[:, None, None, None] ** 2), axis=3) / 2
        )
        gains += none[:, None] - logsumexp(none)
        chances = np.array([each.chance for each in FAMILIES])
        prior = np.log((chances / chances.sum() / np.bincount(families) / _SIZES.size)[families])
        # What the best law leaves shows whether the cells scatter by more than their noise.
        top = np.unravel_index(gains.argmax(), gains.shape)
        scatter = (squares[top[1]] - pulls[top[1:]] ** 2 @ variances[top]) / max(freedom[0], 1)
        # One line's own chemistry looks like damage that was soon complete.
        lines = self.fit.survey.settings.unit == "line"
        scatter = max(scatter, 1) * np.where(lines & (courses < self.laws.criticals.size), TUNING.by_lines, 1)
        #: How much likelier the readings are with some change than with none.
        self.evidence = float(np.exp(min(logsumexp(np.minimum(gains, gains / scatter) + prior), 100)))
        #: The same for each hypothesis alone, as a logarithm.
        self.gains: Floats = logsumexp(gains, axis=(0, 1)) - np.log(_SIZES.size)
        # No law is exact. Of a large change, the part that a law may miss says nothing about which is right.
        self.gains /= 1 + TUNING.misjudged**2 * max(self.gains.max(), 0) / 2
        best = np.unravel_index(gains.reshape(-1, families.size).argmax(axis=0), gains.shape[:2])
        posterior = self.gains + prior
        kept = np.flatnonzero(posterior >= posterior.max() - np.log(_UNLIKELY))
        kept = kept[self.gains[kept] >= most / 2] if (most := self.gains[kept].max()) > 0 else kept
        size, wander = best[0][kept], best[1][kept]
        self.wander = _WANDERS[wander[self.gains[kept].argmax()]]
        factors = (
            sizes[kept, :, None] * vectors[wander, kept] * np.sqrt(variances[size, wander, kept])[:, None]
        )
        means = np.einsum("hij,hj->hi", factors, pulls[wander, kept] * np.sqrt(variances[size, wander, kept]))
        self.likely = Likely(softmax(posterior[kept]), families[kept], courses[kept], means, factors)

    @property
    def suspect(self) -> bool:
        return self.evidence > TUNING.hint or self.restoration is not None

    @property
    def shown(self) -> bool:
        return self.evidence > 1 / TUNING.false_alarm or self.restoration is not None or self.patches.shown

    @property
    def worn(self) -> bool:
        """Whether it is the beam that changes the sample."""
        return self.shown and self.chance("damage") > 0.9

    def chance(self, cause: str) -> float:
        return float(self.likely.weights @ self.likely.of(cause)) * self.suspect

    @cached_property
    def _slow(self) -> Floats | None:
        """The spectrum of a change with time, if one is suspected."""
        if self.chance("damage") > 0.5 or not self.suspect:
            return None
        likely = self.likely
        return self.laws.shapes @ (likely.weights * ~likely.of("damage") @ likely.means)[:-1]

    @cached_property
    def patches(self) -> Patches:
        return Patches(self.cells, self.laws, self._slow)

    @property
    def both(self) -> bool:
        """Whether there is a creep beside damage."""
        return bool(self.likely.weights @ [FAMILIES[each].creep for each in self.likely.families] > 0.9)

    @property
    def causes(self) -> list[str]:
        """Those that the readings leave open."""
        slow, mean = self._slow, self.fit.mean_spectrum
        if slow is not None and (slow @ mean) ** 2 > (1 - _LINEAR) * (slow @ slow) * (mean @ mean):
            return ["gain", "reaction"]
        if slow is not None and np.abs(slow).max() > _LINEAR * np.ptp(mean):
            return ["creep"] + ["reaction"] * (self.chance("creep") < 0.9 or not self.patches.ruled_out)
        if self.patches.beyond_creep and self.chance("damage") < 0.9:
            return ["damage"] * (self.chance("damage") > 0.1) + ["reaction"]
        chances = {
            "damage": self.chance("damage"),
            "creep": self.chance("creep") + self.both,
            "reaction": self.chance("reaction") + self.chance("creep") * (not self.patches.ruled_out),
        }
        return [cause for cause, chance in chances.items() if chance > 0.1]

    def correction(self) -> Restoration | None:
        """What the readings should be corrected by, if a law that can be trusted that far explains them."""
        survey, likely, laws = self.fit.survey, self.likely, self.laws
        # At a fixed dwell a whole spectrum gets a raster's dose, which leaves too little to go back from.
        weights = likely.weights * (likely.of("creep") | (likely.of("damage") & bool(survey.settings.dwell)))
        if not self.shown or self.evidence < TUNING.hint or weights.sum() < 0.5:
            return None
        amplitudes = np.zeros((laws.courses.shape[1], likely.means.shape[1]))
        np.add.at(amplitudes, likely.courses, likely.means * (weights / weights.sum())[:, None])
        count = laws.criticals.size
        amplitudes[count, 0] += amplitudes[:, -1].sum()
        spectra = amplitudes[:, :-1] @ laws.shapes.T / laws.furthest[:, None]
        amount = np.zeros(survey.settings.n_pixels)
        amount[survey.maps.pixels] = self.cells.amount.clip(-6e4, 6e4).astype(np.float16)  # as it is stored
        slow = np.sum(laws.clocks * spectra[count:, laws.energies].T, axis=1)
        return Restoration(self.fit.signal, amount, laws.criticals, spectra[:count], slow)

    @cached_property
    def _effects(self) -> tuple[Floats, Floats, Floats]:
        """On the cube, (kind, energy, factor): the change's as expected, its spread, and the correction's."""
        likely, cells = self.likely, self.cells
        features = self.laws.features(likely.courses).transpose(1, 0, 2)
        changes = (features @ likely.means[..., None])[..., 0].T
        mean, roots = changes @ likely.weights[:, None], np.sqrt(likely.weights)
        within = (features @ likely.factors * roots[:, None, None]).transpose(1, 0, 2).reshape(len(mean), -1)
        spread = np.hstack([(changes - mean) * roots, within])
        return (
            cells.effect(mean - self._undone, beside_fit=True),
            cells.effect(spread),
            cells.effect(self._undone),
        )

    def _of(self, loss: Loss, effect: Floats) -> float:
        return float(self.cells.by_kind(loss.counts) @ [loss.of(each).sum() for each in effect])

    def moved(self, loss: Loss) -> float:
        """The squared change that was made to a target, or would have been with no correction."""
        left, _, undone = self._effects
        return self._of(loss, left + undone) * self.suspect + self.patches.error(loss) * self.patches.shown

    def error(self, loss: Loss) -> tuple[float, float]:
        """What is left of the change in a target, squared: as it is expected, and its variance."""
        patchy = self.patches.error(loss)
        if not self.suspect:
            return patchy, 0.0
        left, spread, undone = (self._of(loss, each) for each in self._effects)
        doubt = TUNING.misjudged**2 * undone + TUNING.unmended**2 * (left + patchy * self.patches.shown)
        return left + patchy, spread + doubt

    def in_mean(self, weights: Floats) -> Floats:
        """A factor of its covariance in a weighted mean of the pixels' spectra, (energy, factor)."""
        amounts = weights * self.cells.amount
        factors = [self.patches.spectrum[:, None] * amounts.sum()]
        if self.suspect:
            by_kind = np.bincount(self.cells.kinds, amounts, len(self._effects[0]))
            left, spread, undone = (np.tensordot(by_kind, each, 1) for each in self._effects)
            factors += [left, spread, TUNING.misjudged * undone]
        return np.hstack(factors)
