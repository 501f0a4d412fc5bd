"""A change with time that differs from place to place, as a reaction's does and a creep's does not."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from .._arrays import Floats, Ints
from .._tuning import TUNING
from ..measurements import Role
from ._cells import Cells
from ._laws import Laws
from ._loss import Loss

#: A variance over pixels that is small beside the square of the shared change.
_SMALL = 0.1


class Patches:
    """The variance, over pixels, of how far the change has gone.

    A pixel that went its own way is off at every energy that was read twice. Only products between energies
    are used, so the noise need not be well known.
    """

    def __init__(self, cells: Cells, laws: Laws, mean: Floats | None) -> None:
        """`mean` is the spectrum of the change that all pixels share, if one is suspected."""
        self._cells, self._spectrum = cells, laws.shapes[:, 0] if mean is None else mean
        fit, survey, readings = cells.fit, cells.fit.survey, cells.fit.survey.readings
        course = laws.slowing / laws.slowing[cells.block].max()
        # The images carry the pattern into the cube.
        self._reached = float(np.mean(course[cells.of_images[1:]] ** 2)) if cells.of_images.size > 1 else 0.0

        good, noise = fit.fitted & (readings.role != Role.SCATTERED), fit.visit_noise(fit.mean_noise)
        noise = np.maximum(noise, fit.levels[readings.visit_energy] / (1 if survey.registered else 10))
        entries = readings.pixel.astype(np.int64) * len(fit.curves) + readings.energy
        swept, checked = (
            np.flatnonzero(good),
            np.flatnonzero(cells.telling & (readings.role == Role.REPEAT)),
        )
        _, *both = np.intersect1d(entries[swept], entries[checked[::-1]], return_indices=True)
        first, later = swept[both[0]], checked[::-1][both[1]]
        visits, times = readings.visit[[first, later]], course[cells.of_visits]
        pairs: list[Any] = [
            first,
            fit.seen[later] - fit.seen[first],
            np.diff(times[visits], axis=0)[0],
            noise[visits].sum(0),
        ]
        if survey.keeps_readings:  # An image then holds a second reading of the whole spectra.
            imaged = np.full(len(fit.curves), np.nan)
            imaged[survey.maps.energies] = course[cells.of_images]
            at = np.setdiff1d(swept[np.isfinite(imaged[readings.energy[swept]])], first)
            visit = readings.visit[at]
            more = at, -fit.seen[at], imaged[readings.energy[at]] - times[visit], 2 * noise[visit]
            pairs = [np.concatenate(each) for each in zip(pairs, more, strict=True)]
        self.variance, self._error = self._estimate(*pairs)
        if mean is not None and survey.settings.unit == "line":  # A line or two may lie within one patch.
            self._error = max(self._error, 0.5)
        #: Whether it is beyond doubt; and whether it is, beyond doubt, small beside the shared change.
        self.shown = bool(self.variance > -ndtri(TUNING.false_alarm / 100) * self._error)
        self.ruled_out = bool(mean is not None and self.variance + 2 * self._error < _SMALL)
        #: Species of other slopes make a creep look a little patchy too.
        self.beyond_creep = self.shown and (mean is None or self.variance > 2 * _SMALL)
        self._allowed = self.variance + self._error if self.shown else 0.0
        if mean is not None:  # With nothing to go by, places may differ by as much as they share.
            self._allowed = min(self.variance + self._error, max(self.variance * self.shown, 1.0))

    def _estimate(self, at: Ints, differences: Floats, elapsed: Floats, noise: Floats) -> tuple[float, float]:
        """The variance, and its standard error."""
        fit, readings = self._cells.fit, self._cells.fit.survey.readings
        place, energy, visit = readings.place[at], readings.energy[at], readings.visit[at]
        roots = np.sqrt(np.maximum(noise * fit.sizes[place], 1e-300))
        amount = self._cells.amount[place] / roots
        values = _beyond(differences / roots, amount, visit)
        # A pixel that was misplaced is off in proportion to its spectrum.
        shape = amount * self._spectrum[energy] * elapsed
        shape = _beyond(shape, amount * fit.mean_spectrum[energy], place)
        products, information = (
            np.bincount(place, each) ** 2 - np.bincount(place, each**2) for each in (shape * values, shape**2)
        )
        total = float(information.sum())
        if not total > 1e-9 * np.sum(shape**4):
            return 0.0, np.inf
        error = np.sqrt(2 / total * max(float(np.mean(values**2)), 1.0))
        return max(float(products.sum()) / total, 0.0), float(error)

    @property
    def spectrum(self) -> Floats:
        """The root-mean-square change that is allowed for, for each unit of amount."""
        return self._spectrum * np.sqrt(self._allowed * self._reached)

    def error(self, loss: Loss) -> float:
        """The squared error that is allowed for in a target."""
        each = float(loss.of(self._spectrum[:, None])[0] * self._cells.by_kind(loss.counts).sum())
        return self._allowed * self._reached * each


def _beyond(values: Floats, along: Floats, groups: np.ndarray) -> Floats:
    """What is left of values once each group's have been fitted as a multiple of `along`."""
    norms = np.maximum(np.bincount(groups, along**2), 1e-300)
    return values - along * (np.bincount(groups, values * along) / norms)[groups]
