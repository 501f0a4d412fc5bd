"""Telling from the monitor whether there was beam, when the user has not said what it reads without."""

import statistics
from collections import defaultdict, deque

import numpy as np
from numpy.typing import NDArray

from ..._documents import DISCARDED
from ...core._arrays import Floats
from ..exposure._shot import Shot

#: A monitor has no beam when it reads less than this share of what it reads with beam. That is well above
#: the dark level of a usable monitor, and well below what top-up, decay and flicker leave.
_DARK = 0.1


class BeamWatch:
    """Follows the monitor's level at each energy.

    A fall marks the readings that follow it. A rise shows that those before it had no beam. A change that
    comes with a new energy may be the beamline's own, which only a look at the last energy can tell.
    """

    def __init__(self) -> None:
        #: Shots that passed, and were later found to have had no beam.
        self.withdrawn: list[Shot] = []
        #: A shot to repeat before the latest can be judged. Answer with `settle`.
        self.witness: Shot | None = None
        self.problem = ""
        self._levels: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=15))
        self._passed: list[tuple[Shot, float]] = []
        self._lit = self._rising = False
        self._vouched: int | None = None
        #: The level of the latest shot that was held in doubt, and of one that proved to be dark.
        self._doubted = self._dark = 0.0

    def dark(self, shot: Shot, flux: Floats) -> NDArray[np.bool_]:
        """Return which of a shot's monitor readings had no beam, or cannot be trusted yet."""
        self._lit, self.problem = False, ""
        readings = np.sort(flux[np.isfinite(flux) & (flux > 0)])
        if not readings.size:
            return np.ones(flux.shape, bool)
        # The bright part of a line, whatever its share, but not a lone spike.
        level = float(np.median(readings[readings >= _DARK * readings[-2:][0]]))
        known = self._levels.get(shot.energy)
        usual = statistics.median(known) if known else level
        if not known and self._passed and shot.energy != self._vouched:
            last = self._passed[-1][0]
            before = statistics.median(self._levels[last.energy])
            if not _DARK <= level / before <= 1 / _DARK:
                self.problem = _fell(before, level)
                if not self._dark / 2 < level < 2 * self._dark:
                    self.witness, self._doubted, self._rising = last, level, level > before
                return np.ones(flux.shape, bool)
        if level < _DARK * usual:
            self.problem, self._rising = _fell(usual, level), False
            return np.ones(flux.shape, bool)
        risen = _DARK * level > usual
        if risen and (self._rising or readings.size > 1):
            self._withdraw(level)
            usual, risen = level, False
        self._lit, self._rising, self._vouched = True, risen, None
        if not risen:
            self._levels[shot.energy].append(level)
        self._passed.append((shot, level))
        return flux < _DARK * usual

    def settle(self, energy: int) -> bool:
        """Having repeated the witness, return whether it had beam. If so, any level at `energy` will do."""
        if self._lit:
            self._vouched = energy
        else:
            self._dark = self._doubted
        return self._lit

    def _withdraw(self, level: float) -> None:
        self.withdrawn += [
            shot for shot, was in self._passed if was < _DARK * level and shot.role != DISCARDED
        ]
        self._passed = [(shot, was) for shot, was in self._passed if was >= _DARK * level]
        for energy, levels in list(self._levels.items()):
            if statistics.median(levels) < _DARK * level:
                del self._levels[energy]


def _fell(usual: float, level: float) -> str:
    return f" The monitor went from {usual:g} to {level:g}; if it should, set monitor_min."
