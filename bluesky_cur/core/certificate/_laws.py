"""The ways in which readings may have changed: a course, with dose or with time, times a spectrum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Floats, Ints
from ..instrument import converted
from ..measurements import Ledger, visit_durations
from ._cells import Cells

_BUMPS = 12
#: The widths, in energies, by which a slope may be smoothed, and the share of its power that may be noise.
_WIDTHS, _NOISY = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8), 0.01
#: The ratio of neighbouring critical doses.
CRITICAL_STEP = 2.0
#: With no costs, the clock is unknown. An energy move may take as long as these shares of an image.
_MOVES = 0.05, 0.005, 0.5


@dataclass(frozen=True)
class Family:
    """A cause, and the sizes that it gives to the spectra of `Laws.shapes`, and to a creep beside them."""

    cause: str
    shift: float
    bend: float
    gain: float
    bumps: float
    creep: float = 0.0
    #: How likely it is beforehand, but for a factor.
    chance: float = 1.0

    @property
    def sizes(self) -> Floats:
        return np.array([self.shift, self.bend, self.gain, *[self.bumps] * _BUMPS, self.creep])


FAMILIES = (
    Family("damage", 1, 0.3, 0.1, 0.1),
    Family("damage", 0.5, 0.3, 1, 0.7),
    Family("damage", 1, 0.3, 0.1, 0.1, creep=1, chance=1e-5),
    Family("creep", 1, 0.1, 0, 0),
    Family("reaction", 0.5, 0.3, 1, 0.7),
)


class Laws:
    """The first courses are those of damage, one for each of `criticals`. The others go with time."""

    def __init__(self, ledger: Ledger, cells: Cells) -> None:
        self._cells, self._settings = cells, ledger.settings
        doses = cells.doses[0]
        # Damage that the first exposures complete cannot be told from none.
        least = 2 * doses.min(where=doses > 0, initial=1.0)
        count = int(np.log(16 * cells.dose.max(initial=least) / least) / np.log(CRITICAL_STEP)) + 1
        self.criticals: Floats = least * CRITICAL_STEP ** np.arange(count)
        #: (block, course), and each block's energy.
        self.clocks = _clocks(ledger)
        self.energies: Ints = np.array([block.energy for block in ledger.blocks()])
        #: Of those courses, a typical one that slows down.
        self.slowing: Floats = self.clocks[:, self.clocks.shape[1] // 2]
        courses = np.hstack([converted(cells.dose, self.criticals), self.clocks[cells.block]])
        #: The furthest that each course has come; and (cell, course), how far in units of that.
        self.furthest = np.maximum(courses.max(axis=0), 1e-300)
        self.courses = courses / self.furthest

    @cached_property
    def slope(self) -> Floats:
        """What moving the mean spectrum down by one unit of energy adds to it."""
        return self._derivative(self._cells.fit.mean_spectrum, self._width)

    @cached_property
    def _width(self) -> float:
        """The least smoothing at which little of the slope is noise."""
        mean, order = self._cells.fit.mean_spectrum, self._settings.ascending
        rough = np.median(np.diff(mean[order], min(2, mean.size - 1)) ** 2) / 3
        steps = np.gradient(self._settings.energies[order])
        noise = np.sum(np.maximum(self._cells.variances[order], rough) / steps**2)
        # This is the share of white noise that the slope of a Gaussian lets through.
        clear = (w for w in _WIDTHS if 0.14 / w**3 * noise < _NOISY * np.sum(self._derivative(mean, w) ** 2))
        return next(clear, _WIDTHS[-1])

    @cached_property
    def shapes(self) -> Floats:
        """(energy, shape): a shift, a broadening, a gain, and bumps that lie closest where it is steep.

        Each peaks as high as the mean spectrum rises.
        """
        mean, order = self._cells.fit.mean_spectrum, self._settings.ascending
        steps = np.abs(np.gradient(gaussian_filter1d(mean[order], 1.5, mode="nearest")))
        along = np.cumsum(steps + (steps.mean() or 1.0))[np.argsort(order)]
        along = (along - along.min()) / np.ptp(along) * (_BUMPS - 1)
        bumps = np.exp(-((along[:, None] - np.arange(_BUMPS)) ** 2))
        shapes = np.column_stack([self.slope, self._derivative(self.slope, self._width), mean, bumps])
        return shapes * np.ptp(mean) / np.maximum(np.abs(shapes).max(axis=0), 1e-300)

    def _derivative(self, spectrum: Floats, width: float) -> Floats:
        order = self._settings.ascending
        smooth = gaussian_filter1d(spectrum[order], width, mode="nearest")
        return (np.gradient(smooth) / np.gradient(self._settings.energies[order]))[np.argsort(order)]

    def features(self, chosen: Ints) -> Floats:
        """(cell, course, shape) for some courses. The last shape is a creep, the same beside every course."""
        shapes, courses = self.shapes[self._cells.energy], self.courses[:, chosen]
        found = np.empty((*courses.shape, shapes.shape[1] + 1))
        found[..., :-1] = courses[..., None] * shapes[:, None]
        found[..., -1] = (self.courses[:, self.criticals.size] * shapes[:, 0])[:, None]
        return found

    @cached_property
    def hypotheses(self) -> tuple[Ints, Ints]:
        """Each one's family and course."""
        by_dose = np.arange(self.courses.shape[1]) < self.criticals.size
        families, courses = np.nonzero([by_dose == (each.cause == "damage") for each in FAMILIES])
        return families, courses


def _clocks(ledger: Ledger) -> Floats:
    """Courses that keep their pace, that slow down, and that jump at the latest break."""
    blocks, settings = list(ledger.blocks()), ledger.settings
    durations = np.array(visit_durations(ledger))[:, None]
    if settings.costs is None:
        counts = np.array([[block.exposures] for block in blocks]) / settings.pixels.size
        durations = counts + np.array(_MOVES)
    times = (np.cumsum(durations, axis=0) - durations / 2) / durations.sum(axis=0)
    since = max(ledger.breaks, default=0)
    jumps = [[block.step >= since] * (0 < since < len(ledger.steps)) for block in blocks]
    return np.hstack([times, -np.expm1(-1.5 * times), np.array(jumps, float)])
