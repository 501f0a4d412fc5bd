"""A simulated microscope with no devices, for `bluesky_cur.simulate`."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._conditions import Conditions
from ._lazy_cube import Floats
from ._replay import Record, Replay

# These wait for real time to pass, or belong to motors.
_FOR_DEVICES = ("move_time", "energy_move_time", "dwell", "dumps", "dump_time", "failing_move")


class SimSource(Record):
    """The microscope of `SimBeamline`, read a whole array of places at a time.

    Parameters
    ----------
    cube, energies, i0
        As for `SimBeamline`. With `i0`, readings are optical densities.
    monitor : bool
        Divide each reading by the monitor's. That cancels top-ups and dips; with no beam it gives NaN.
    **conditions
        Those of `SimBeamline` that need no motor and no waiting. `interpolation` is "cubic" by default.
        A read of more than half the field counts as flown, for `flown_gain`.

    Attributes
    ----------
    shape : (n_energies, ny, nx)
        The cube's, less its `margin`.
    """

    def __init__(
        self,
        cube: Any,
        energies: ArrayLike,
        *,
        i0: ArrayLike | None = None,
        monitor: bool = False,
        **conditions: Any,
    ) -> None:
        if refused := [name for name in _FOR_DEVICES if name in conditions]:
            raise ValueError(f"a source has no devices, so it takes no {refused[0]}; see clock and dips")
        self._replay = Replay(
            cube, energies, None, None, i0, Conditions(**{"interpolation": "cubic", **conditions})
        )
        self._monitor = monitor
        self.shape = tuple(len(values) for values in self._replay.axes.values())

    def read(self, energy_index: int, y: ArrayLike, x: ArrayLike) -> Any:
        """Move to an energy and expose the places `y`, `x` in order. They are in pixels of the field.

        Gives an array like `y`, or for several signals a dict of them. Empty arrays only move the energy.
        """
        if not isinstance(energy_index, Integral) or not 0 <= energy_index < self.shape[0]:
            raise IndexError(
                f"energy_index must be an integer from 0 to {self.shape[0] - 1}, not {energy_index}"
            )
        rows, columns = np.asarray(y, dtype=float), np.asarray(x, dtype=float)
        if rows.shape != columns.shape or not (np.isfinite(rows).all() and np.isfinite(columns).all()):
            raise ValueError("y and x must be finite, and of the same shape")

        replay, axes = self._replay, self._replay.axes
        replay.arrive("energy", float(axes["energy"][energy_index]))
        flown = 2 * rows.size > self.shape[1] * self.shape[2]
        seen = replay.expose(columns.ravel() + axes["x"][0], rows.ravel() + axes["y"][0], flown=flown)
        steady = replay.share * (1.0 if replay.i0 is None else replay.i0[energy_index])
        incident = seen.monitor if self._monitor else steady
        signals = {
            name: self._normalised(values, incident).reshape(rows.shape)
            for name, values in (seen.signals or {"det": seen.det}).items()
        }
        return signals if seen.signals else signals["det"]

    def _normalised(self, counted: Floats, incident: Floats | float) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return counted / incident if self._replay.i0 is None else -np.log(counted / incident)
