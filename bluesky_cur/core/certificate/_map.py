"""A chemical map as a target. Each whole probe is one observation of its error."""

from functools import cached_property
from math import nan

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..measurements import Role
from ..model import Fit
from ..targets import Measure, Spec
from ._bound import Draw
from ._loss import Loss, pooled

#: A map is left out where the element's amount is below this share of its 99th percentile.
MIN_AMOUNT = 0.2
_CHUNK = 2**22
#: The patterns of signs with which a probe's noise is tried on the map.
_SIGNS = 24


def presence(amount: Floats, spec: Spec) -> Bools:
    """Where there is enough of the element for a map."""
    known = np.isfinite(amount)
    least = spec.get("min_amount", MIN_AMOUNT) * np.percentile(amount[known], 99) if known.any() else nan
    with np.errstate(invalid="ignore"):
        return (amount >= least) & (amount > 0)


class MapLoss(Loss):
    """The mean squared error over the pixels of one region where the element is."""

    slopes: Floats

    def __init__(self, fit: Fit, measure: Measure) -> None:
        super().__init__(fit)
        self.measure, valid, size = measure, fit.survey.maps.valid, _CHUNK // len(measure.functionals)
        parts = (
            fit.predicted(slice(at, at + size), measure.functionals) for at in range(0, valid.size, size)
        )
        amount = np.where(valid, np.concatenate([measure.amount(part) for part in parts]), nan)
        self.present = presence(amount, measure.spec)
        count = max(int(self.present.sum()), 1)
        #: The mean spectrum where the element is.
        self.typical = fit.summed(self.present / count)
        self.slopes = measure.slopes(self.typical)
        # How the slopes go with the amount: as its power -1 for a ratio, and 0 for a difference.
        once, twice = np.linalg.norm(self.slopes), np.linalg.norm(measure.slopes(2 * self.typical))
        power = np.clip(np.log2(twice / once), -1, 1) if once and twice else -1.0
        relative = np.where(self.present, amount, 1) / (np.sum(amount, where=self.present) / count or 1.0)
        #: A pixel's squared slopes over the typical ones. Fainter pixels are taken as the faintest mapped.
        self.sensitivity = relative ** (2 * power)
        self.sensitivity[~self.present] = self.sensitivity.max(where=self.present, initial=1)
        self.counts = self.sensitivity * self.present / count

    @property
    def through_amount(self) -> Floats:
        """Slopes for what a wrong amount does to the pixels whose values are not the typical one."""
        functionals, some = self.measure.functionals, np.flatnonzero(self.present)
        linear = self.fit.predicted(some[:: 1 + some.size // 256], functionals)
        spread = max(
            np.nanstd(self.measure.combine(linear), axis=1).mean(), self.measure.spec.get("tolerance", 0)
        )
        amount = self.measure.amount(functionals @ self.typical[:, None])[0]
        return functionals[-1] * spread / amount * self.measure.divides

    def strata(self, by_energy: Floats) -> Floats:
        return (by_energy @ self.by_energy)[..., None]

    @cached_property
    def _probes(self) -> tuple[Ints, Ints]:
        """The whole probes where the element is: their places among the spectra, and their first readings."""
        readings, first = self.survey.readings, self.survey.readings.columns[0]
        known = readings.spectra(np.where(self._usable, 1.0, nan))
        use = (readings.role[first] == Role.PROBE) & self.present[readings.place[first]]
        columns = np.flatnonzero(use & np.isfinite(known).any(axis=0))
        columns = columns[np.argsort(first[columns])]
        return columns, first[columns]

    @cached_property
    def _usable(self) -> Bools:
        readings = self.survey.readings
        return readings.good[self.fit.signal] & np.isfinite(readings.spread[self.fit.signal])

    @cached_property
    def _sweep(self) -> Ints:
        readings = self.survey.readings
        return readings.visit_sweep[readings.visit[self._probes[1]]]

    @cached_property
    def _filling(self) -> tuple[Ints, Ints, Floats, Floats]:
        """For each (energy, probe), the nearest readings below and above, and their weights.

        What was not read is taken to be as at the neighbouring energies, for its level.
        """
        survey, readings, order = self.survey, self.survey.readings, self.survey.settings.ascending
        numbers = np.where(
            self._usable & survey.inferred[readings.energy], np.arange(readings.energy.size), nan
        )
        table = readings.spectra(numbers)[np.ix_(order, self._probes[0])]
        rows, position = np.arange(order.size)[:, None], np.argsort(order)
        below = np.maximum.accumulate(np.where(table >= 0, rows, -1))
        above = np.minimum.accumulate(np.where(table >= 0, rows, order.size)[::-1])[::-1]
        below, above = np.where(below < 0, above, below), np.where(above == order.size, below, above)
        share = (rows - below) / np.maximum(above - below, 1) * (above > below)
        roots, sides, weights = np.sqrt(self.fit.levels), [], []
        for side, weight in (below, 1 - share), (above, share):
            at = np.take_along_axis(table, side.clip(0, order.size - 1), axis=0)[position]
            sides.append(np.nan_to_num(at).astype(np.intp))
            scale = (roots * survey.inferred)[:, None] / roots[readings.energy[sides[-1]]]
            weights.append(weight[position] * (at >= 0) * scale)
        return sides[0], sides[1], weights[0], weights[1]

    def _table(self, values: Floats) -> Floats:
        below, above, of_below, of_above = self._filling
        values = np.nan_to_num(values)
        return values[below] * of_below + values[above] * of_above

    @cached_property
    def _model(self) -> tuple[Floats, Floats]:
        linear = self.fit.predicted(self.survey.readings.place[self._probes[1]], self.measure.functionals)
        return linear, self.measure.combine(linear)

    def _moved(self, table: Floats, step: Floats) -> Floats:
        """How far each probe's map moves along a change of its spectrum, (component, probe)."""
        linear, value = self._model
        moved = (self.measure.combine(linear + self.measure.functionals @ table * step) - value) / step
        return np.nan_to_num(moved, nan=0, posinf=0, neginf=0)

    @cached_property
    def _noisy(self) -> tuple[Floats, Floats]:
        """For each probe, the share of its residual that is followed, and its squared noise in the map.

        A ratio of noisy readings has wild tails. So the map is followed from the model toward the readings
        only as far as the model's error can reach, and what that gives is scaled up.
        """
        spread, count = self.survey.readings.spread[self.fit.signal], self._probes[0].size
        if not np.nan_to_num(spread).any():
            return np.ones(count), np.zeros((len(self.slopes), count))
        # The two readings of an entry are alike, so their difference is as likely with either sign.
        signs = np.random.default_rng(0).integers(2, size=(spread.size, _SIGNS), dtype=np.int8) * 2 - 1
        tables = [self._table(spread * each) for each in signs.T]
        noise = np.mean([self.of(table) for table in tables], axis=0)
        error = self._level * self.fit.sizes[self.survey.readings.place[self._probes[1]]]
        step = np.sqrt(error / (error + noise))
        return step, np.mean([self._moved(table, step) ** 2 for table in tables], axis=0)

    @cached_property
    def _level(self) -> float:
        """The error for each unit of size at which probes are weighed. It does not depend on them."""
        asked = self.measure.spec.get("tolerance", 0) ** 2 / self.size
        return max(float(self.by_energy @ self.fit.levels), asked / 2, 1e-300)

    def errors(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each probe's squared error and squared noise, (component, probe)."""
        step, noise = self._noisy
        return self._moved(self._table(residuals), step) ** 2, noise

    @cached_property
    def expected(self) -> Floats:
        """Each probe's expected squared error, but for a factor."""
        return self.scales()[self.survey.readings.place[self._probes[1]]] * self.present.sum()

    @cached_property
    def _within(self) -> Floats:
        """Each probe's weight in its own sweep's mean of ``squares / expected``."""
        weights = self.expected / self.survey.readings.probability[self._probes[1]]
        return weights / np.bincount(self._sweep, weights)[self._sweep]

    @cached_property
    def evidence(self) -> tuple[Floats, Floats]:
        count = len(self.survey.readings.sweeps)
        squares = np.bincount(self._sweep, self._within**2, count)
        noise = self._noisy[1].mean(axis=0) / self.expected * self.scales().sum() / (self.size or 1.0)
        counts = np.divide(1, squares, out=np.zeros(count), where=squares > 0)
        return counts[:, None], 1.0 * np.bincount(self._sweep, self._within * noise, count)[:, None]

    @cached_property
    def weights(self) -> Floats:
        """Each probe's weight in the mean of ``squares / expected``."""
        return self._within * pooled(*self.evidence, np.array([self._level]))[0][self._sweep, 0]

    def draws(self, residuals: Floats) -> list[Draw]:
        if self._probes[0].size < TUNING.fewest_probes:
            return []
        squares, noise = self.errors(residuals)
        weights = self.weights / self.expected * (self.scales() @ self.survey.unread)
        weights *= self.survey.absorbed(self._probes[1])
        settings, pixel = self.survey.settings, self.survey.readings.pixel[self._probes[1]]
        cluster = self._sweep * settings.n_pixels + pixel // (TUNING.along if settings.unit == "line" else 1)
        return [Draw(squares.mean(axis=0), noise.mean(axis=0), weights, self.expected, cluster)]
