"""What must be small, as a weight for each pixel and a quadratic form over energy.

An error d(p) in the pixels' spectra adds ``sum(weights[p] * |slopes @ d(p)|**2)`` to a goal's squared error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ._arrays import Floats, Ints
from .model import Model
from .targets import Measure

_CHUNK = 2**22


@dataclass(frozen=True, eq=False)
class Goal:
    """The cube's error. Its form is the identity."""

    weights: Floats
    #: What the weighted sum is over: the cube's squared norm, or the pixels of a map. Regions pool by it.
    size: float
    is_map: ClassVar[bool] = False

    @property
    def largest(self) -> float:
        """No error can be above this."""
        return np.inf

    def through(self, curves: Floats) -> Floats:
        """``slopes @ curves``, for curves that are (energy, any)."""
        return curves

    def sensitivity(self, n_energies: int) -> Floats:
        """The diagonal of the form."""
        return np.ones(n_energies)

    def errors(self, interpolation: Floats, residuals: Floats, columns: Ints) -> Floats:
        """What residuals at the visited energies, (visited, probe), add to the error at each probe."""
        return self.weights[columns] * np.sum(
            residuals * (interpolation.T @ interpolation @ residuals), axis=0
        )

    def noise(self, interpolation: Floats, variances: Floats, columns: Ints) -> Floats:
        """What `errors` gives on average for independent noise with these variances."""
        return self.weights[columns] * (np.sum(self.through(interpolation) ** 2, axis=0) @ variances)

    def of_references(self, confidence: float) -> Floats:
        """Half of the interval that a map's references leave at each pixel, (component, pixel)."""
        return np.zeros((1, self.weights.size))


@dataclass(frozen=True, eq=False)
class MapGoal(Goal):
    """A map's mean squared error, over its components and the pixels that have the element."""

    measure: Measure
    model: Model
    #: (row, energy), for the weighted mean pixel. The first rows are the map's components.
    slopes: Floats
    components: int
    is_map: ClassVar[bool] = True

    @property
    def largest(self) -> float:
        return float(np.ptp(self.measure.limits))

    def through(self, curves: Floats) -> Floats:
        return self.slopes @ curves

    def sensitivity(self, n_energies: int) -> Floats:
        return np.sum(self.slopes**2, axis=0)


@dataclass(frozen=True, eq=False)
class RatioGoal(MapGoal):
    """A map ``N @ spectrum / (a @ spectrum)``, whose slopes at a pixel are ``(N - value * a) / amount``."""

    #: (component, pixel)
    values: Floats

    def errors(self, interpolation: Floats, residuals: Floats, columns: Ints) -> Floats:
        numerators, amount = (each @ interpolation @ residuals for each in self._functionals)
        changes = numerators - self.values[:, columns] * amount
        errors = self.weights[columns] * np.sum(changes**2, axis=0)
        if not np.isfinite(self.measure.limits).any():
            return errors
        # Keeping a value within its limits brings it nearer the truth, if that lies within them too.
        linear = self.measure.functionals @ self.model.spectra @ self.model.images[:, columns]
        changes += np.nan_to_num(self.values[:, columns] - self.measure.combine(linear)) * linear[-1]
        return min(errors, self.weights[columns] * np.sum(changes**2, axis=0), key=np.sum)

    def noise(self, interpolation: Floats, variances: Floats, columns: Ints) -> Floats:
        (numerators, amount), values = (
            (each @ interpolation for each in self._functionals),
            self.values[:, columns],
        )
        squares = numerators**2 @ variances - 2 * values * (numerators * amount @ variances)
        return self.weights[columns] * np.sum(squares + values**2 * (amount**2 @ variances), axis=0)

    def of_references(self, confidence: float) -> Floats:
        with np.errstate(all="ignore"):
            widths = self.measure.of_references(self.model.spectra, self.model.images, confidence)
        return np.where(self.weights > 0, widths, np.zeros(self.values.shape))

    @cached_property
    def _functionals(self) -> tuple[Floats, Floats]:
        return self.measure.numerators, self.measure.functionals[-1]


@dataclass(frozen=True, eq=False)
class FunctionGoal(MapGoal):
    """A user's function. It need not be smooth, so the probes are put through the function itself."""

    def errors(self, interpolation: Floats, residuals: Floats, columns: Ints) -> Floats:
        spectra = self.model.spectra @ self.model.images[:, columns]
        change = self.measure.combine(spectra + interpolation @ residuals) - self.measure.combine(spectra)
        return np.nan_to_num(change[0]) ** 2 * (self.weights[columns] > 0) / max(self.size, 1)


def cube_goal(model: Model, metric: str) -> Goal:
    norm = float(model.squared_norms(metric).sum())
    return Goal(np.full(model.pixels.size, 1 / (norm or 1.0)), norm)


def map_goal(model: Model, measure: Measure) -> MapGoal:
    """Linearise a map about the model."""
    curves, step = measure.functionals @ model.spectra, _CHUNK // len(measure.functionals)
    chunks = (model.images[:, start : start + step] for start in range(0, model.pixels.size, step))
    amount = np.concatenate([measure.amount(curves @ chunk) for chunk in chunks])
    present = measure.present(amount)
    count, amount = int(present.sum()), np.where(present, amount, np.inf)
    if not measure.divides:
        return _function_goal(model, measure, amount, count)
    values = measure.numerators @ model.spectra @ model.images / amount
    weights = amount**-2 / max(count, 1) / len(values)
    shares = weights / (weights.sum() or 1.0)
    mean, per_amount = values @ shares, measure.functionals[-1]
    spread = np.sqrt(np.sum((values - mean[:, None]) ** 2, axis=0) @ shares)
    slopes = np.vstack([measure.numerators - np.outer(mean, per_amount), spread * per_amount])
    return RatioGoal(weights, count, measure, model, slopes, len(values), values)


def _function_goal(model: Model, measure: Measure, amount: Floats, count: int) -> FunctionGoal:
    present = np.isfinite(amount)
    typical = model.spectra @ (model.images @ present) / max(count, 1)
    slopes, doubled = _secants(measure, typical), _secants(measure, 2 * typical)
    # Slopes go with the amount as its power -1 for a ratio, and 0 for a difference.
    power = np.clip(np.log2(np.linalg.norm(doubled) / np.linalg.norm(slopes)), -1, 1)
    relative = np.where(present, amount, 1) / (np.sum(amount, where=present) / max(count, 1) or 1.0)
    return FunctionGoal(present * relative ** (2 * power) / max(count, 1), count, measure, model, slopes, 1)


def _secants(measure: Measure, spectrum: Floats) -> Floats:
    """The function's slopes, over steps wide enough to cross those of one that picks an energy."""
    step = 0.05 * (np.ptp(spectrum) or 1.0)
    up, down = (measure.combine(spectrum[:, None] + by * np.eye(spectrum.size)) for by in (step, -step))
    return np.nan_to_num(up - down, posinf=0, neginf=0) / (2 * step) + 1e-30
