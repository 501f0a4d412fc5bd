"""The cube's norm as a target. Each scattered probe is one observation of its error."""

from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..measurements import Role
from ..model import Fit
from ._bound import Draw
from ._loss import Loss, pooled


class CubeLoss(Loss):
    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.counts = 1.0 * fit.survey.maps.valid
        readings, signal = fit.survey.readings, fit.signal
        usable = (
            readings.good[signal]
            & np.isfinite(readings.spread[signal])
            & fit.survey.inferred[readings.energy]
        )
        #: The readings that are probes.
        self.probes: Ints = np.flatnonzero(usable & (readings.role == Role.SCATTERED))

    @cached_property
    def noise(self) -> Floats:
        return self.fit.mean_noise

    @cached_property
    def unvisited(self) -> Bools:
        unvisited = ~self.survey.readings.swept
        unvisited[self.survey.maps.energies] = False
        return unvisited

    @cached_property
    def standing_for(self) -> Floats:
        """How many of those each energy stands for. One that has been imaged since hands its share on."""
        shares = 1 / self.survey.readings.energy_probabilities - 1
        total, shares[self.survey.maps.energies] = shares.sum(), 0
        return shares * total / (shares.sum() or 1.0) * self.unvisited.any()

    def strata(self, by_energy: Floats) -> Floats:
        return by_energy

    @cached_property
    def evidence(self) -> tuple[Floats, Floats]:
        readings, swept = self.survey.readings, self.survey.readings.visit_sweep >= 0
        counts, noise = np.zeros((2, len(readings.sweeps), len(self.fit.curves)))
        at = readings.visit_sweep[swept], readings.visit_energy[swept]
        # A visit's share must not depend on how many units it happened to draw.
        counts[at] = self.survey.inferred[at[1]]
        drawn = np.bincount(readings.visit_sweep[readings.visit[self.probes]], minlength=len(counts))
        counts *= (drawn / np.maximum(counts.sum(axis=1), 1))[:, None]
        noise[at] = self.fit.visit_noise(self.noise)[swept] * (self.survey.settings.dwell is not None)
        return counts, noise

    @cached_property
    def weights(self) -> Floats:
        """How many entries of its own energy each probe stands for."""
        survey, readings, probes = self.survey, self.survey.readings, self.probes
        shares = pooled(*self.evidence, self.fit.levels)[0]
        place, visit = readings.place[probes], readings.visit[probes]
        weights = shares[readings.visit_sweep[visit], readings.energy[probes]] / readings.probability[probes]
        weights *= survey.unread[place]
        # Probes that were bad or fell outside the field are made up for. What was read is not in error.
        sizes = self.fit.sizes[place]
        due = self.fit.sizes @ survey.unread * np.sum(readings.swept & survey.inferred)
        weights *= np.maximum(due - survey.keeps_readings * sizes @ survey.unread[place], 0) / (
            weights @ sizes or 1.0
        )
        return weights * survey.absorbed(probes)

    def rows(self) -> tuple[Floats, Floats]:
        """Each probe's weight as it was held out, and as it was with all of its energy held out.

        A skipped energy is taken to be as wrong as the visited ones beside it. To that is added what
        interpolation costs the energies that were drawn by chance, for all that they stand for.
        """
        survey, energy = self.survey, self.survey.readings.energy[self.probes]
        order, beside = survey.settings.ascending, np.zeros(self.unvisited.size)
        if not self.unvisited.any() or not energy.size:
            return self.weights, 0 * self.weights
        probed = np.flatnonzero(np.isin(order, energy))
        at = np.interp(np.flatnonzero(self.unvisited[order]), probed, np.arange(probed.size))
        for side, share in (np.floor(at), 1 - at % 1), (np.ceil(at), at % 1):
            np.add.at(beside, order[probed[side.astype(np.intp)]], share)
        drawn = self.weights * self.standing_for[energy]
        return self.weights * (1 + beside[energy]) - drawn, drawn

    @cached_property
    def interpolated(self) -> float:  # type: ignore[override]
        return max(sum(draw.total for draw in self.draws(self.fit.unseen)[1:]), 0.0)

    def draws(self, residuals: Floats) -> list[Draw]:
        fit, readings, probes = self.fit, self.survey.readings, self.probes
        own, drawn = self.rows()
        squares, sizes = residuals[probes] ** 2, fit.sizes[readings.place[probes]]
        found = [
            Draw(
                squares, readings.spread[fit.signal, probes] ** 2, own + drawn, sizes, readings.group[probes]
            )
        ]
        if drawn.any():
            at, position = np.flatnonzero(drawn), np.argsort(self.survey.settings.ascending)
            more = fit.unvisited[probes[at]] ** 2 - fit.unseen[probes[at]] ** 2
            energies, each = np.unique(position[readings.energy[probes[at]]], return_inverse=True)
            ones = np.ones(energies.size)
            found.append(Draw(ones * np.bincount(each, drawn[at] * more), 0 * ones, ones, ones, energies))
        counts = [np.unique(each.cluster).size for each in found]
        enough = counts[0] >= TUNING.fewest_probes and (not self.unvisited.any() or counts[1:] >= [2])
        return found if enough else []
