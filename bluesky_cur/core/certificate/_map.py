"""The error of a chemical map. Each whole probe is one observation of it."""

from functools import cached_property
from math import nan, sqrt

import numpy as np
from scipy.special import stdtrit

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..measurements import Role
from ..targets import Measure, Spec, measure_of
from ._bound import bound_factor
from ._cube import STRETCH, CubeError

#: A map is left out where the element's amount is below this share of its 99th percentile.
MIN_AMOUNT = 0.2
_FEWEST = 4
_CHUNK = 2**22


def presence(amount: Floats, spec: Spec) -> tuple[Bools, float]:
    """Where there is enough of the element for a map, and the least amount that is."""
    known = np.isfinite(amount)
    least = spec.get("min_amount", MIN_AMOUNT) * np.percentile(amount[known], 99) if known.any() else nan
    with np.errstate(invalid="ignore"):
        return (amount >= least) & (amount > 0), float(least)


class MapError:
    """One target in one region. Errors are root mean squares over the pixels where the element is."""

    def __init__(self, cube: CubeError, spec: Spec, risk: float) -> None:
        self.cube, self.risk = cube, risk
        survey, model = cube.survey, cube.fit.model
        self.measure: Measure = measure_of(spec, survey.settings.energies, cube.mean_spectrum)
        self._curves = self.measure.functionals @ np.vstack([model.coefficients, model.offset]).T
        self.present, self._least = presence(self.amount, spec)
        self._score()

    def _linear(self, columns: Ints | slice) -> Floats:
        return self._curves[:, :-1] @ self.cube.survey.maps.values[:, columns] + self._curves[:, -1:]

    @cached_property
    def amount(self) -> Floats:
        valid, size = self.cube.survey.maps.valid, _CHUNK // len(self._curves)
        parts = [self.measure.amount(self._linear(slice(at, at + size))) for at in range(0, valid.size, size)]
        return np.where(valid, np.concatenate(parts), nan)

    @cached_property
    def typical(self) -> Floats:
        """The mean spectrum where the element is."""
        maps, model = self.cube.survey.maps, self.cube.fit.model
        return maps.values @ self.present / max(self.present.sum(), 1) @ model.coefficients + model.offset

    @cached_property
    def slopes(self) -> Floats:
        return self.measure.slopes(self.typical)

    @cached_property
    def _power(self) -> float:
        """How the slopes go with the amount: -1 for a ratio, 0 for a difference."""
        once, twice = (np.linalg.norm(each) for each in (self.slopes, self.measure.slopes(2 * self.typical)))
        return float(np.clip(np.log2(twice / once), -1, 1)) if once and twice else -1.0

    @cached_property
    def scales(self) -> Floats:
        """Each pixel's expected squared error, but for a factor. Noisy, faint and odd ones are worse."""
        cube = self.cube
        amount = np.fmax(self.amount / self._least, 0.5) if self._least > 0 else 1.0
        return cube.sizes * amount ** (2 * self._power) * (1 + cube.distances / 2)

    @property
    def emphasis(self) -> Floats:
        """How much each pixel's residual counts for the map, for each unit of its size."""
        return np.sqrt(self.scales / self.cube.sizes) * self.present

    def _score(self) -> None:
        cube, survey, readings = self.cube, self.cube.survey, self.cube.survey.readings
        last, lines = readings.columns[0], survey.settings.unit == "line"
        residuals = self._filled(readings.spectra(np.where(readings.good[cube.signal], cube.fit.unseen, nan)))
        # A skeleton is fitted, and was not drawn by chance.
        use = (readings.role[last] == Role.PROBE) & (self.amount[readings.place[last]] >= 0.7 * self._least)
        last, residuals = last[use], residuals[:, use]
        predicted = self._linear(readings.place[last])
        measured = predicted + self.measure.functionals @ residuals
        errors = self.measure.combine(measured) - self.measure.combine(predicted)
        use = np.isfinite(errors).all(axis=0)
        last, residuals, scales = last[use], residuals[:, use], self.scales[readings.place[last[use]]]
        #: (component, probe): errors over the root of their scale.
        self.scores = errors[:, use] / np.sqrt(scales)
        self.squared, self.factor, self._others = nan, nan, 1.0
        #: The mean squared error allowed for at pixels that are unlike the probes.
        self.allowance = 0.0
        if last.size < _FEWEST or not self.present.any():
            return
        squares = np.mean(self.scores**2, axis=0)
        # Between a plain mean, which trusts the scales, and one by inclusion probability, which is noisy.
        weights = np.sqrt(
            scales / readings.probability[last].clip(None, np.median(readings.probability[last]) * 4)
        )
        weights /= weights.sum()
        rate = float(weights @ squares)
        if readings.probes_choose:  # Each energy was the best of many for these very probes.
            charge = np.exp(min(TUNING.selection * (survey.maps.energies.size - 1) / last.size, 1))
            rate, squares, self.scores = rate * charge, squares * charge, self.scores * sqrt(charge)
        _, group = np.unique(readings.pixel[last] // (STRETCH if lines else 1), return_inverse=True)
        variance = np.sum(np.bincount(group, weights * (squares - rate)) ** 2) / (rate**2 or 1.0)
        normal = 2 * np.sum(weights**2)  # what Gaussian errors would give; a sample may show less by luck
        spread = TUNING.map_margin * sqrt(max(variance, normal))
        self._others = self._elsewhere(last, residuals)
        self.freedom = group.max() + 1
        self.squared = rate * float(np.mean(self.scales * survey.predicted, where=self.present))
        self.allowance = rate * float(
            np.mean(self.scales * cube.excess / (1 + cube.distances / 2), where=self.present)
        )
        self.squared *= sqrt(self._others)
        self.factor = bound_factor(spread, self.freedom + 4, self.risk) * max(sqrt(self._others), 1.0)
        if lines:  # A few lines cannot show how lines differ. The scattered ones do.
            self.factor *= cube.factor

    def _filled(self, residuals: Floats) -> Floats:
        """A residual that was not measured is taken from the neighbouring energies."""
        order = self.cube.survey.settings.ascending
        for column in np.flatnonzero(np.isnan(residuals).any(axis=0)):
            rows = np.flatnonzero(np.isfinite(residuals[order, column]))
            known = residuals[order[rows], column]
            residuals[order, column] = np.interp(np.arange(order.size), rows, known) if rows.size else nan
        return residuals

    def _elsewhere(self, last: Ints, residuals: Floats) -> float:
        """How much worse the scattered probes are than the whole ones, at the energies that the map uses."""
        cube, readings = self.cube, self.cube.survey.readings
        by_energy = np.sum(self.slopes**2, axis=0)
        by_energy[cube.survey.maps.energies] = 0
        sizes = cube.sizes * (1 + cube.distances / 2)
        weights = (cube.weights > 0) * self.present[readings.place] * by_energy[readings.energy]
        whole = by_energy @ np.mean(residuals**2 / sizes[readings.place[last]], axis=1)
        if not (weights.any() and whole > 0):
            return 1.0
        everywhere = np.average(cube.fit.unseen**2 / sizes[readings.place], weights=weights) * by_energy.sum()
        return float(everywhere / whole)

    def from_noise(self, noise: float) -> float:
        """The squared error that a full scan's own map has, if the cube's has `noise` from noise."""
        cube = self.cube
        levels = (
            cube.levels * noise / (cube.levels.sum() * cube.sizes.sum(where=cube.survey.maps.valid) or 1.0)
        )
        return float(np.mean(self.slopes**2 @ levels)) * self.sensitivity

    @cached_property
    def sensitivity(self) -> float:
        """The mean over the map of a pixel's size, times its squared slopes over the typical spectrum's."""
        if not self.present.any():
            return nan
        amounts = self.amount[self.present]
        return float(np.mean(self.cube.sizes[self.present] * (amounts / amounts.mean()) ** (2 * self._power)))

    @cached_property
    def from_registration(self) -> float:
        if not (self.cube.survey.shift_variance and self.present.any()):
            return 0.0
        amounts = self.amount[self.present]
        squares = self.cube.misregistered(self.slopes)[self.present] / len(self.slopes)
        return float(np.mean(squares * (amounts / amounts.mean()) ** (2 * self._power)))

    def from_gain(self, variance: float) -> float:
        """The squared error of the map if each energy's gain has this variance."""
        return variance * float(np.mean(np.sum((self.slopes * self.typical) ** 2, axis=1)))

    def half_widths(self, confidence: float) -> Floats:
        """(component, pixel): each pixel's two-sided interval.

        It is the wider of a conformal interval, which needs enough probes, and one from Student's t.
        """
        if np.isnan(self.squared):
            return np.full((len(self.scores), self.scales.size), nan)
        sizes, count = np.sort(np.abs(self.scores), axis=1), self.scores.shape[1]
        widths = stdtrit(self.freedom, (1 + confidence) / 2) * np.sqrt(np.mean(sizes**2, axis=1))
        if (rank := int(np.ceil(confidence * (count + 1)))) < count:
            widths = np.maximum(widths, sizes[:, rank - 1])
        # A species that the probes hardly hold shows no error there, and an unusual pixel may hold any.
        cube = self.cube
        unusual = np.clip(cube.distances / 4 - 0.5, 0, 1)
        widths = widths[:, None] + unusual * (widths.max() - widths[:, None])
        scales = self.scales * (1 + cube.excess / (1 + cube.distances / 2))
        return widths * np.sqrt(scales * max(self._others, sqrt(self._others)))
