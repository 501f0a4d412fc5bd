"""The bounds that must come down, and how far."""

from dataclasses import dataclass
from functools import cached_property
from math import isnan

import numpy as np

from .._analysis import Analysis, Part
from .._tuning import TUNING
from ..certificate import Certificate, MapLoss, critical_dose
from ._skipping import Gaps


@dataclass(frozen=True, eq=False)
class Goal:
    """Errors are squares, in the target's units."""

    part: Part
    certificate: Certificate
    #: None if the scan is to go on for as long as that pays.
    limit: float | None

    @property
    def is_map(self) -> bool:
        return isinstance(self.certificate.loss, MapLoss)

    @cached_property
    def upper(self) -> float:
        upper = self.certificate.upper
        return np.inf if isnan(upper) else upper

    @property
    def hopeless(self) -> bool:
        """At a fixed dwell, the error against a full scan cannot fall below that scan's noise."""
        below = self.limit is not None and self.limit < min(self.certificate.floor, self.upper)
        return below and self.part.survey.settings.dwell is None

    @property
    def mostly_unlike(self) -> bool:
        return self.certificate.terms.get("unlike pixels", 0) > self.upper / 2

    @property
    def changed(self) -> float:
        """The share of it that a change of the sample takes."""
        return self.certificate.terms.get("change", 0) / (self.aim or np.inf)

    @property
    def ruined(self) -> bool:
        """Whether a change puts it out of reach. With a free dwell, more photons pin a change down too."""
        shown, free = self.part.change and self.part.change.shown, self.part.survey.settings.dwell
        leads = not free or self.certificate.terms.get("change", 0) > self.upper / 2
        # A bound that is nearly there may yet arrive, if the change leaves any room.
        most = 1.0 if self.upper * TUNING.ruin < self.scale else TUNING.ruin
        return bool(shown and leads and self.changed > most)

    @cached_property
    def aim(self) -> float | None:
        """What the bound must come down to, if to anything.

        Given a free dwell and no limit of error or time, the scan aims to be as good as a full one.
        """
        settings, floor = self.part.survey.settings, self.certificate.floor
        if self.limit is None and settings.dwell and settings.max_time is None and floor > 0:
            return floor
        return None if self.hopeless else self.limit

    @property
    def scale(self) -> float:
        """The error by which goals are compared."""
        return self.aim or (self.certificate.level if self.certificate.probed else self.limit) or 1.0

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.certificate.fit)

    @property
    def met(self) -> bool:
        if self.aim is not None:
            return self.upper <= self.aim
        certificate, survey = self.certificate, self.part.survey
        if self.is_map:  # Every image helps a map a little, so its floor would be slow to reach.
            return survey.maps.energies.size > TUNING.fewest_images + 1
        floor = TUNING.near_floor**2 * certificate.floor * (survey.settings.dwell is None)
        return certificate.estimate <= np.fmax(floor, 4 * certificate.terms["rounding"])


def goals(analysis: Analysis) -> list[Goal]:
    found = []
    any_limit = bool(analysis.settings.tolerances) or any(
        part.threshold is not None for part in analysis.parts
    )
    for part in analysis.parts:
        if not (part.cube and part.health and part.health.has_signal):
            continue
        if part.threshold is not None or not any_limit:
            found.append(
                Goal(part, part.cube, None if part.threshold is None else part.threshold**2 * part.norm)
            )
        for measure, each in zip(part.measures, part.maps, strict=True):
            if (tolerance := measure.spec.get("tolerance")) is not None and each.loss.size:
                found.append(Goal(part, each, tolerance**2))
    return found


def tolerable(analysis: Analysis) -> float:
    """The dose that a whole spectrum may take, where damage has moved a target by half its goal."""
    worn = [
        (goal, goal.part.change) for goal in goals(analysis) if goal.part.change and goal.part.change.worn
    ]
    found = [
        critical_dose(each)[0] for goal, each in worn if each.moved(goal.certificate.loss) > goal.scale / 4
    ]
    return TUNING.tolerable * min(found, default=np.inf)


def burnt(analysis: Analysis) -> bool:
    """Whether the whole field has had as much as it bears, so that little of the first sample is left."""
    mean = analysis.ledger.dose / analysis.settings.pixels.size
    return analysis.settings.dwell is not None and mean > TUNING.burnt * tolerable(analysis)
