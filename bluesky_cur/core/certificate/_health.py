"""Whether the microscope and the sample held well enough for a bound to mean anything."""

from collections.abc import Sequence
from math import nan, sqrt

import numpy as np
from scipy.special import chdtrc, chdtri

from .._arrays import Bools, Floats
from ..instrument import DISAGREES, MATTERS, Comparison, Crossing
from ..measurements import Block, Ledger, Role
from ._cube import CubeError

#: The visits of a check that is long enough to measure how the beam's strength wanders.
LONG_CHECK = 20
#: In pixels.
_SLACK = 0.2
_SUSPECT, _FALSE_ALARM = 0.1, 0.003


class Health:
    """What the crossings and the checks say of one signal in one region.

    The probes share each visit's beam, so they cannot see it change from one energy to the next. Readings
    taken again at another time can.
    """

    def __init__(self, ledger: Ledger, cube: CubeError, crossings: Sequence[Crossing]) -> None:
        self._cube = cube
        #: The images that differ from the sweep by more than a gain.
        self.bad_images: list[Block] = [each.image for each in crossings if each.disagrees]
        #: "damage", "crossing", "silent", "changed", or None.
        self.fault: str | None = None
        if self.bad_images:
            self.fault = "damage" if any(each.damaged for each in crossings) else "crossing"
        #: The checks that failed, and how far the latest one was from the model.
        self.rejected: list[int] = []
        self.disagreement = nan
        #: Whether the latest check found the scout image as it was.
        self.same_sample = False
        shares = [each.comparison for each in crossings if not each.disagrees and each.comparison.level > 0]
        level = sum(each.level for each in shares)
        #: The squared noise of a reading over its square, from entries that were read twice.
        self.repeated = sum(each.misfit for each in shares) / 2 / level if level else 0.0
        groups = [[each.comparison for each in crossings if not each.disagrees]]
        since = max(ledger.breaks, default=0)
        for step in sorted({block.step for block in cube.survey.readings.blocks}):
            if ledger.steps[step].request.kind == "repeat":
                fault, visits = self._check(step)
                self.rejected += [step] * bool(fault)
                if step >= since:
                    self.fault = fault or self.fault
                    groups += [visits] * (not fault)
        self._gains(groups)

    def _check(self, step: int) -> tuple[str | None, list[Comparison]]:
        cube, readings = self._cube, self._cube.survey.readings
        visits, levels, total = [], [], np.zeros(3)
        for index in (index for index, block in enumerate(readings.blocks) if block.step == step):
            use = (readings.visit == index) & readings.good[cube.signal] & (readings.role == Role.REPEAT)
            if np.count_nonzero(use) >= 2:
                energy = readings.blocks[index].energy
                roots = np.sqrt(cube.sizes[readings.place[use]])
                values = readings.values[cube.signal, use] / roots
                predicted = values - (cube.fit.seen[use] - self._earlier(energy, use)) / roots
                # Off the grid, the two readings are not of quite one place, so their misfit is not noise.
                visits.append(Comparison.of(values, predicted, shared=cube.survey.registered / 4))
                levels.append(cube.levels[energy] + self._slack(energy, use))
                if energy == cube.survey.maps.energies[0]:
                    limit = max(DISAGREES * cube.levels.min(), MATTERS**2 * visits[-1].level)
                    self.same_sample = visits[-1].difference <= max(
                        limit, 2 * DISAGREES * self.repeated * visits[-1].level
                    )
                total += np.sum((values - predicted) ** 2), values @ values, predicted @ predicted
        if not visits:
            self.disagreement = nan
            asked = any(
                block.pixels.size and not block.read.any() for block in readings.blocks if block.step == step
            )
            return "silent" if asked else None, visits
        self.disagreement = sqrt(2 * total[0] / (total[1:].sum() or 1.0))
        typical = cube.norms["total"] / cube.gram[-1, -1] / cube.levels.size
        lost = total[0] > DISAGREES * sum(levels) and not total[2] / 2 <= total[1] <= 2 * total[2]
        # One visit can fall on a place that the model fits badly. A changed sample shows in most.
        shown = [
            (each.misfit, max(DISAGREES * level, MATTERS**2 * typical))
            for each, level in zip(visits, levels, strict=True)
        ]
        telling = sum(each.level > 4 * limit for each, (_, limit) in zip(visits, shown, strict=True))
        changed = sum(misfit > limit for misfit, limit in shown) > max(telling, 1) / 2
        return "changed" if changed or (lost and self.disagreement > 0.25) else None, visits

    def _slack(self, energy: int, use: Bools) -> float:
        """Off the grid, a check has few readings to find the sample with, and may miss it by a little."""
        cube, survey = self._cube, self._cube.survey
        if not survey.registered:
            return 0.0
        steepness = survey.steepness(cube.fit.model.coefficients[:, energy] @ survey.maps.values)
        return _SLACK**2 * float(np.mean((steepness / cube.sizes)[survey.readings.place[use]]))

    def _earlier(self, energy: int, use: Bools) -> Floats:
        """What the model left of the sweep's readings of these entries. It is not the check's to explain."""
        cube, readings = self._cube, self._cube.survey.readings
        found = np.zeros(np.count_nonzero(use))
        swept = readings.whole[readings.energy[readings.whole] == energy]
        if energy not in cube.survey.maps.energies:
            _, ours, theirs = np.intersect1d(readings.pixel[use], readings.pixel[swept], return_indices=True)
            found[ours] = cube.fit.seen[swept[theirs]]
        return found

    def _gains(self, groups: list[list[Comparison]]) -> None:
        """The variance of the beam's strength between visits. A gain common to a group does no harm."""
        squares = errors = statistic = freedom = 0.0
        self.long = any(len(group) >= LONG_CHECK / 2 for group in groups[1:])
        for index, group in enumerate(groups):
            gains, variances = np.array([[each.gain, each.variance] for each in group]).reshape(-1, 2).T
            use = variances < max(MATTERS / 2, np.abs(gains).max(initial=0) / 6) ** 2
            gains, variances = gains[use], variances[use] + 1e-8
            if gains.size < 2:
                continue
            # Both readings of a long check wander. In other groups the sweep must answer for all of it.
            share = 0.5 if index and len(group) >= LONG_CHECK / 2 else 1.0
            variances = (variances + np.median(variances)) * 0.75  # few readings know their own spread poorly
            statistic += np.sum((gains - np.average(gains, weights=1 / variances)) ** 2 / variances)
            squares += share * np.sum((gains - gains.mean()) ** 2)
            errors += share * variances.sum() / 1.5 * (1 - 1 / gains.size)
            freedom += gains.size - 1
        #: Whether the beam wanders beyond doubt, and the estimate of its variance with an upper bound.
        chance = chdtrc(freedom, statistic) if freedom else 1.0
        self.wanders, self.suspect = bool(chance < _FALSE_ALARM), bool(chance < _SUSPECT)
        self.gain_variance = self.gain_upper = max(squares - errors, 0) / freedom if self.suspect else 0.0
        if self.wanders or (self.suspect and self.long):
            self.gain_upper = max(squares / chdtri(freedom, 1 - self._cube.risk) - errors / freedom, 0)
