"""What the images' shifts do to a target. Every probe shares them, so none can see it."""

from functools import cached_property

import numpy as np

from .._arrays import Floats
from .._tuning import TUNING
from ._loss import Loss
from ._map import MapLoss


class Shifts:
    """Errors are squares, in the target's units."""

    def __init__(self, loss: Loss) -> None:
        self._loss, self._survey, maps = loss, loss.survey, loss.survey.maps
        self._images = maps.values[maps.rows(loss.fit.signal)]
        self._curves = loss.fit.curves[:, : len(self._images)]

    @cached_property
    def doubt(self) -> float:
        """The error that the shifts' own errors cause, if the images are moved by them."""
        loss, variances = self._loss, self._survey.shift_variances
        weights = loss.of(self._curves)
        steepness = np.array([loss.counts @ self._survey.steepness(each) for each in self._images])
        if loss.slopes is None:
            # Where the errors differ, probes see the harm to a cube. They miss it being displaced whole.
            shared = np.median(variances[1:]) / 2 if variances.size > 1 else variances[0] / 2
            whole = loss.fit.squares(loss.counts).sum()
            weights *= whole / (weights @ [loss.counts @ each**2 for each in self._images] or 1.0)
            return float(shared * weights @ steepness)
        # Each image is off by itself, and chemistry that passes for a shift misleads its neighbours alike.
        each = variances * steepness
        return float(weights @ each + TUNING.misled * loss.of(self._curves @ np.sqrt(each)[:, None])[0])

    @cached_property
    def left(self) -> float:
        """The change that shifts which were left alone make, or zero if that is lost in their errors."""
        loss, survey = self._loss, self._survey
        if survey.registered or not survey.shifts.any():
            return 0.0
        gradients = np.array([survey.gradient(each) for each in self._images])
        found = self._in_map(loss, gradients) if isinstance(loss, MapLoss) else self._in_cube(gradients)
        return found if found > TUNING.real_shift * self.doubt else 0.0

    def _in_cube(self, gradients: Floats) -> float:
        moved = np.einsum("ka,kap->kp", self._survey.shifts, gradients)
        return float(np.sum((self._curves.T @ self._curves) * ((moved * self._loss.counts) @ moved.T)))

    def _in_map(self, loss: MapLoss, gradients: Floats) -> float:
        """A map may lean on small differences between images, so each energy moves as the sweep found."""
        measure, present = loss.measure, np.flatnonzero(loss.present)
        linear = loss.fit.predicted(present, measure.functionals)
        moved = linear - sum(
            (measure.functionals * along) @ self._curves @ gradients[:, axis, present]
            for axis, along in enumerate(self._survey.runout.T)
        )
        return float(np.nanmean((measure.combine(moved) - measure.combine(linear)) ** 2))
