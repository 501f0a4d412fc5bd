"""Where the sample and the monochromator really are, whatever the motors report."""

import numpy as np
from numpy.typing import ArrayLike

from ._conditions import Conditions
from ._lazy_cube import Floats

# A zone plate's guide is not straight. This is its wobble, as a share of the whole runout.
_WOBBLE = 0.1


class Motion:
    """Runout, creep, jitter and backlash, on a clock that counts exposures and energy moves."""

    def __init__(self, energies: Floats, conditions: Conditions, rng: np.random.Generator) -> None:
        self._conditions, self._rng = conditions, rng
        self._runout = _runout(conditions.runout, energies)
        self._energy_moves = 0
        self._jolt = np.zeros(2)
        self.energy_error = 0.0

    def move_energy(self, step: float) -> None:
        """Take note of a move by `step` eV. Sending the monochromator where it is moves nothing."""
        if step:
            self._energy_moves += 1
            self._jolt = self._rng.normal(0, self._conditions.jitter, 2)
            self.energy_error = self._conditions.backlash if step < 0 else 0.0

    def seconds(self, exposed: ArrayLike) -> Floats:
        """The clock after so many full dwells, with no further energy move."""
        exposure, energy_move = self._conditions.clock
        return np.multiply(exposed, exposure) + self._energy_moves * energy_move

    def displacement(self, e: int, exposed: ArrayLike) -> Floats:
        """How far the sample is from home at the energy `e`, after so many full dwells: (..., 2) pixels."""
        creep = np.multiply.outer(self.seconds(exposed) / 60, self._conditions.creep)
        return self._runout[e] + self._jolt + creep + np.multiply.outer(exposed, self._conditions.drift)


def _runout(runout: ArrayLike, energies: Floats) -> Floats:
    given = np.array(runout, dtype=float)
    if given.shape not in ((2,), (len(energies), 2)) or not np.isfinite(given).all():
        raise ValueError(
            f"runout must be a finite (dy, dx) in pixels, or one for each of {len(energies)} energies"
        )
    if given.ndim == 2:
        return given
    travel = (energies - energies.min()) / (np.ptp(energies) or 1.0)
    return np.outer(travel + _WOBBLE * np.sin(3 * np.pi * travel), given)
