"""Whether the microscope and the sample held well enough for a bound to mean anything."""

from collections.abc import Sequence
from functools import cached_property
from math import nan, sqrt

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from .._arrays import Bools, Floats
from .._tuning import TUNING
from ..instrument import Comparison, Crossing
from ..measurements import Block, Ledger, Role
from ..model import ROUNDING
from ._change import Change


class Health:
    """What the crossings and the checks say of one signal in one region.

    The probes share each visit's beam, so they cannot see it change from one energy to the next. Readings
    taken again at another time can.
    """

    def __init__(self, ledger: Ledger, change: Change, crossings: Sequence[Crossing], risk: float) -> None:
        self._fit, self._risk, fit = change.fit, risk, change.fit
        # Where the beam wears the sample, readings taken again are bound to differ.
        worn = change.worn and change.restoration is None
        #: The images that differ from the sweep by more than a gain.
        self.bad_images: list[Block] = [each.image for each in crossings if each.disagrees]
        #: "crossing", "silent", "changed", or None.
        self.fault: str | None = "crossing" if self.bad_images and not worn else None
        #: The checks that failed, and how far the latest one was from the model.
        self.rejected: list[int] = []
        self.disagreement = nan
        #: Whether the latest check found the scout image as it was.
        self.same_sample = False
        groups = [[each.comparison for each in crossings if not each.disagrees]]
        since = max(ledger.breaks, default=0)
        for step in sorted({block.step for block in fit.survey.readings.blocks}):
            if ledger.steps[step].request.kind == "repeat":
                fault, visits = self._check(step, wide=step in ledger.breaks)
                if worn and fault == "changed" and step not in ledger.breaks:
                    fault, visits = None, []
                self.rejected += [step] * bool(fault)
                if step >= since:
                    self.fault = fault or self.fault
                    groups += [visits] * (not fault)
        self.long = any(len(group) >= TUNING.long_check / 2 for group in groups[1:])
        explained = change.shown and change.restoration is None and not change.wander
        self._gains([] if explained else groups)

    @cached_property
    def has_signal(self) -> bool:
        """Whether the model foretells readings better than a level does. A shut shutter gives no more."""
        fit, readings = self._fit, self._fit.survey.readings
        use = fit.fitted & fit.survey.inferred[readings.energy]
        use = use if use.any() else fit.fitted
        values, dwells = readings.values[fit.signal, use], readings.visit_dwell[readings.visit[use]]
        if not use.any() or np.ptp(values) <= ROUNDING * np.abs(values).max():
            return False
        # A model that is lost in its noise may do worse than a level, and still follow the readings.
        apart = values - np.average(values, weights=dwells)
        products = dwells * apart * (apart - fit.unseen[use])
        return bool(products.sum() > -ndtri(TUNING.false_alarm / 10) * np.linalg.norm(products))

    def _check(self, step: int, *, wide: bool) -> tuple[str | None, list[Comparison]]:
        fit, survey, readings = self._fit, self._fit.survey, self._fit.survey.readings
        typical = fit.norms["total"] / survey.maps.valid.sum() / fit.levels.size
        noise = fit.visit_noise(fit.mean_noise)
        visits, gains, limits, contrasts, total = [], [], [], [], np.zeros(3)
        for index in (index for index, block in enumerate(readings.blocks) if block.step == step):
            use = (readings.visit == index) & readings.good[fit.signal] & (readings.role == Role.REPEAT)
            if np.count_nonzero(use) >= 2:
                energy, roots = readings.visit_energy[index], np.sqrt(fit.sizes[readings.place[use]])
                values = readings.values[fit.signal, use] / roots
                predicted = values - fit.seen[use] / roots
                # Off the grid, the two readings are not of quite one place, so their misfit is not noise.
                visits.append(Comparison.of(values, predicted, survey.registered / 4, (noise[index], 0)))
                gains.append(self._against_earlier(use, noise))
                slack = self._slack(energy, use) / (1 + TUNING.across * wide)
                own = survey.noises[fit.signal].against(
                    values * roots, predicted * roots, energy, readings.visit_dwell[index]
                )
                limits.append(TUNING.disagrees * (fit.levels[energy] + np.mean(own / roots**2) + slack))
                contrasts.append(np.var(predicted * roots) / np.mean(roots**2))
                if energy == survey.maps.energies[0]:
                    limit = max(limits[-1], TUNING.matters**2 * visits[-1].level)
                    self.same_sample = visits[-1].difference <= limit
                total += np.sum((values - predicted) ** 2), values @ values, predicted @ predicted
        if not visits:
            self.disagreement = nan
            asked = any(
                block.pixels.size and not block.read.any() for block in readings.blocks if block.step == step
            )
            return "silent" if asked else None, []
        self.disagreement = sqrt(2 * total[0] / (total[1:].sum() or 1.0))
        lost = (
            sum(each.difference for each in visits) > sum(limits)
            and not total[2] / 2 <= total[1] <= 2 * total[2]
        )
        # One visit can fall on a place that the model fits badly. A changed sample shows in most.
        allowed = np.maximum(limits, TUNING.matters**2 * typical)
        telling = np.sum(contrasts > allowed)
        changed = np.sum([each.misfit for each in visits] > allowed) > max(telling, 1) / 2
        return "changed" if changed or lost else None, gains

    def _against_earlier(self, use: Bools, noise: Floats) -> Comparison:
        """A check's visit against the sweep's readings of its entries, brought to one place by the model."""
        fit, readings, at = self._fit, self._fit.survey.readings, np.flatnonzero(use)
        swept = readings.whole[
            (readings.energy[readings.whole] == readings.energy[at[0]]) & fit.fitted[readings.whole]
        ]
        _, *shared = np.intersect1d(readings.pixel[at], readings.pixel[swept], return_indices=True)
        at, swept = at[shared[0]], swept[shared[1]]
        values, roots = readings.values[fit.signal, at], np.sqrt(fit.sizes[readings.place[at]])
        earlier, noises = values - fit.seen[at] + fit.seen[swept], noise[readings.visit[[at, swept]]]
        return Comparison.of(values / roots, earlier / roots, fit.survey.registered / 4, noises)

    def _slack(self, energy: int, use: Bools) -> float:
        """Off the grid, a check has few readings to find the sample with, and may miss it by a little."""
        fit, survey = self._fit, self._fit.survey
        if not survey.registered:
            return 0.0
        image = fit.predicted(slice(None), np.arange(fit.levels.size)[None] == energy)[0]
        return TUNING.slack**2 * float(
            np.mean((survey.steepness(image) / fit.sizes)[survey.readings.place[use]])
        )

    def _gains(self, groups: list[list[Comparison]]) -> None:
        """The variance of the beam's strength between visits. A gain common to a group does no harm."""
        squares = errors = statistic = freedom = 0.0
        for index, group in enumerate(groups):
            gains, variances = np.array([[each.gain, each.variance] for each in group]).reshape(-1, 2).T
            use = variances < max(TUNING.matters / 2, min(np.abs(gains).max(initial=0), 1) / 6) ** 2
            gains, variances = gains[use], variances[use] + 1e-8
            if gains.size < 2:
                continue
            # Both readings of a long check wander. In other groups the sweep must answer for all of it.
            share = 0.5 if index and len(group) >= TUNING.long_check / 2 else 1.0
            variances = (variances + np.median(variances)) * 0.75  # few readings know their own spread poorly
            statistic += np.sum((gains - np.average(gains, weights=1 / variances)) ** 2 / variances)
            squares += share * np.sum((gains - gains.mean()) ** 2)
            errors += share * variances.sum() / 1.5 * (1 - 1 / gains.size)
            freedom += gains.size - 1
        #: Whether the beam wanders beyond doubt, and the estimate of its variance with an upper bound.
        chance = chdtrc(freedom, statistic) if freedom else 1.0
        self.wanders, self.suspect = bool(chance < TUNING.false_alarm), bool(chance < TUNING.suspect)
        self.gain_variance = self.gain_upper = max(squares - errors, 0) / freedom if self.suspect else 0.0
        if self.wanders or (self.suspect and self.long):
            self.gain_upper = max(squares / chdtri(freedom, 1 - self._risk) - errors / freedom, 0)
