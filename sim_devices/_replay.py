"""What the beam sees: the state and physics that every kind of simulated device shares."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._lazy_cube import Floats, LazyCube

RING_CURRENT = 400.0  # mA
MCA_SHAPE = (4, 32)
MCA_WINDOW = (8, 16)
UNITS = {"energy": "eV", "y": "um", "x": "um"}

_ON_GRID = 1e-6  # pixels


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The ways a beamline falls short of the ideal. `SimBeamline` describes them."""

    move_time: float = 0.0
    energy_move_time: float = 0.0
    dwell: float = 0.0
    seed: int = 0
    noise: float = 0.0
    flicker: float = 0.0
    dumps: Sequence[int] = ()
    dump_time: float = 0.2
    drift: tuple[float, float] = (0.0, 0.0)
    damage: float = 0.0
    shift: ArrayLike | None = None
    nan_rate: float = 0.0
    dead_pixels: Sequence[tuple[int, int]] = ()
    failing_move: int | None = None

    def __post_init__(self) -> None:
        for name in ("move_time", "energy_move_time", "dwell", "noise", "flicker", "dump_time", "damage"):
            if not 0 <= getattr(self, name) < np.inf:
                raise ValueError(f"{name} must be finite and not negative")
        if not 0 <= self.nan_rate <= 1:
            raise ValueError("nan_rate must be a fraction from 0 to 1")
        if np.shape(self.drift) != (2,) or not np.isfinite(self.drift).all():
            raise ValueError("drift must be (dy, dx), in pixels per exposure")


@dataclass(frozen=True)
class Exposures:
    """What the detectors read in consecutive exposures."""

    det: Floats
    monitor: Floats

    @property
    def mca(self) -> Floats:
        """Spectra whose window sums to `det` over all elements, with a scatter peak outside it."""
        elements, channels = MCA_SHAPE
        first, last = MCA_WINDOW
        efficiency = np.linspace(0.8, 1.2, elements)[:, None] / elements
        peak = np.hanning(last - first + 2)[1:-1]
        spectra = np.zeros((len(self.det), 1, channels))
        spectra[:, 0, first:last] = np.outer(self.det, peak / peak.sum())
        spectra[:, 0, -last + first :] = np.outer(self.monitor, peak)
        return spectra * efficiency


class Replay:
    """A cube in a beam, with the positions of the motors that look at it."""

    def __init__(
        self,
        cube: Any,
        energies: ArrayLike,
        y: ArrayLike | None,
        x: ArrayLike | None,
        i0: ArrayLike | None,
        conditions: Conditions,
    ) -> None:
        self.cube = cube if isinstance(cube, LazyCube) else np.asarray(cube)
        shape = self.cube.shape
        if len(shape) != 3 or 0 in shape:
            raise ValueError(f"cube must be a non-empty (energy, y, x) array, not one of shape {shape}")
        self.conditions = conditions
        self.axes = {
            "energy": _finite("energies", energies, shape[:1]),
            "y": _finite("y", np.arange(shape[1]) if y is None else y, shape[1:2]),
            "x": _finite("x", np.arange(shape[2]) if x is None else x, shape[2:]),
        }
        self._pitch = {axis: _pitch(axis, self.axes[axis]) for axis in "yx"}
        self._i0 = None if i0 is None else _finite("i0", i0, shape[:1])
        shift = np.zeros((shape[0], 2)) if conditions.shift is None else conditions.shift
        self._shift = _finite("shift", shift, (shape[0], 2))
        self._dead = np.zeros(shape[1:], dtype=bool)
        for row, column in conditions.dead_pixels:
            if not (0 <= row < shape[1] and 0 <= column < shape[2]):
                raise ValueError(f"dead pixel {(row, column)} is outside the field of {shape[1:]} pixels")
            self._dead[row, column] = True
        self._dose = np.zeros(shape[1:])
        self._rng = np.random.default_rng(conditions.seed)

        self.position = {axis: float(values[0]) for axis, values in self.axes.items()}
        self._moves = 0
        self.shutter_open = True
        self.shutter_log: list[str] = []
        self.energy_moves_in_beam = 0
        self._beam_on = True
        self.report_current: Callable[[float], None] = lambda current: None
        self.exposure_count = 0
        self.exposures = None if isinstance(cube, LazyCube) else np.zeros(shape, dtype=np.int32)
        self.latest = Exposures(np.zeros(1), np.zeros(1))
        self._sharing: set[str] = set()

    def limits(self, axis: str) -> tuple[float, float]:
        """The range of the data, widened by its own length on either side."""
        values = self.axes[axis]
        margin = max(np.ptp(values), 10 * abs(self._pitch.get(axis, 1.0)))
        return float(values.min() - margin), float(values.max() + margin)

    def begin_move(self, axis: str) -> float:
        """Give the seconds that a move takes, or raise if it is the one that fails."""
        self._moves += 1
        if self._moves == self.conditions.failing_move:
            raise RuntimeError(f"the {axis} motor stalled (simulated)")
        if axis != "energy":
            return self.conditions.move_time
        self.energy_moves_in_beam += self.shutter_open
        return self.conditions.energy_move_time

    def arrive(self, axis: str, position: float) -> None:
        self.position[axis] = position
        self._sharing.clear()

    def set_shutter(self, state: str) -> None:
        if state not in ("Open", "Close"):
            raise ValueError(f'the shutter takes "Open" or "Close", not {state!r}')
        self.shutter_open = state == "Open"
        self.shutter_log.append(state)

    def trigger(self, detector: str) -> None:
        """Expose where the motors are. Detectors triggered together share one exposure."""
        if not self._sharing or detector in self._sharing:
            self._sharing.clear()
            self.latest = self.expose(np.array([self.position["x"]]))
        self._sharing.add(detector)

    def expose(self, x: Floats) -> Exposures:
        """Take one exposure at each of the positions `x`, at the present energy and y."""
        conditions, count = self.conditions, len(x)
        numbers = self.exposure_count + np.arange(count)
        self.exposure_count += count
        e = int(np.argmin(np.abs(self.axes["energy"] - self.position["energy"])))
        rows = self._pixels("y", self.position["y"] - self._shift[e, 0], conditions.drift[0] * numbers)
        columns = self._pixels("x", x - self._shift[e, 1], conditions.drift[1] * numbers)
        nearest = np.rint(rows).astype(np.intp), np.rint(columns).astype(np.intp)
        if self.exposures is not None:
            np.add.at(self.exposures[e], nearest, 1)

        flux = self._flux(numbers)
        values = _interpolate(self.cube, e, rows, columns)
        if conditions.damage:
            values *= np.exp(-conditions.damage * self._dose[nearest])
            np.add.at(self._dose, nearest, flux)
        if self._i0 is not None:
            flux, values = flux * self._i0[e], np.exp(-values)
        values *= flux
        if conditions.noise:
            values *= self._rng.normal(1, conditions.noise, count)
        if conditions.nan_rate:
            values[self._rng.random(count) < conditions.nan_rate] = np.nan
        values[self._dead[nearest]] = np.nan
        return Exposures(values, flux)

    def _pixels(self, axis: str, position: float | Floats, drift: Floats) -> Floats:
        """Fractional pixel indices; outside the field, those of its edge."""
        index = (position - self.axes[axis][0]) / self._pitch[axis] - drift
        whole = np.rint(index)
        return np.where(np.abs(index - whole) < _ON_GRID, whole, index).clip(0, len(self.axes[axis]) - 1)

    def _flux(self, numbers: NDArray[np.intp]) -> Floats:
        flux = np.full(len(numbers), float(self._beam_on and self.shutter_open))
        due = [number for number in self.conditions.dumps if numbers[0] <= number <= numbers[-1]]
        if due and self._beam_on:
            flux[numbers >= min(due)] = 0
            self._set_beam(False)
            refill = threading.Timer(self.conditions.dump_time, self._set_beam, [True])
            refill.daemon = True
            refill.start()
        if self.conditions.flicker:
            flux *= self._rng.lognormal(0, self.conditions.flicker, len(numbers))
        return flux

    def _set_beam(self, on: bool) -> None:
        self._beam_on = on
        self.report_current(RING_CURRENT * on)


def _finite(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.array(values, dtype=float)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape} to match the cube, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def _pitch(name: str, centres: Floats) -> float:
    if len(centres) == 1:
        return 1.0
    if centres[0] == centres[-1]:
        raise ValueError(f"the first and last {name} must differ")
    return float(centres[-1] - centres[0]) / (len(centres) - 1)


def _interpolate(cube: Any, e: int, rows: Floats, columns: Floats) -> Floats:
    """Bilinear values that touch only the pixels they need, so a NaN spreads no further."""
    top, left = rows.astype(np.intp), columns.astype(np.intp)
    down, right = rows - top, columns - left
    if not (down.any() or right.any()):
        return np.array(cube[e, top, left], dtype=float)
    values = np.zeros(len(rows))
    for dy, dx in product((0, 1), repeat=2):
        weight = (down if dy else 1 - down) * (right if dx else 1 - right)
        used = weight > 0
        values[used] += weight[used] * cube[e, top[used] + dy, left[used] + dx]
    return values
