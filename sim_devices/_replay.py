"""What the beam sees: the state and physics that every kind of simulated device shares."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._changes import Changes
from ._conditions import Conditions
from ._interpolation import Interpolator
from ._lazy_cube import Floats, LazyCube
from ._motion import Motion

RING_CURRENT = 400.0  # mA
MCA_SHAPE = (4, 32)
MCA_WINDOW = (8, 16)
UNITS = {"energy": "eV", "y": "um", "x": "um"}

_ON_GRID = 1e-6  # pixels
_HOT = 20.0  # times the brightest reading above the edge
_TAKEN = ("det", "monitor", "mca", "signals", "mono_energy", "stage_y", "stage_x")


@dataclass(frozen=True)
class Exposures:
    """What the detectors read in consecutive exposures."""

    det: Floats
    monitor: Floats
    signals: dict[str, Floats] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Floats:
        """Devices ask for a signal as they do for any other field."""
        try:
            return self.__dict__["signals"][name]
        except KeyError:
            raise AttributeError(name) from None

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
        self._cubes = _cubes(cube)
        self.signals = tuple(cube) if isinstance(cube, Mapping) else ()
        shape, margin = self._cubes[0].shape, conditions.margin
        if 2 * margin >= min(shape[1:]):
            raise ValueError(f"a margin of {margin} leaves nothing of {shape[1:]} pixels to scan")
        self.conditions = conditions
        self.axes = {
            "energy": _finite("energies", energies, shape[:1]),
            "y": _finite("y", np.arange(shape[1]) if y is None else y, shape[1:2]),
            "x": _finite("x", np.arange(shape[2]) if x is None else x, shape[2:]),
        }
        self._pitch = {axis: _pitch(axis, self.axes[axis]) for axis in "yx"}
        for axis in "yx":
            self.axes[axis] = self.axes[axis][margin : -margin or None]
        self._interpolators = [
            Interpolator(one, self.axes["energy"], conditions.cubic) for one in self._cubes
        ]
        self.i0 = None if i0 is None else _finite("i0", i0, shape[:1])
        shift = np.zeros((shape[0], 2)) if conditions.shift is None else conditions.shift
        self._shift = _finite("shift", shift, (shape[0], 2))
        self._dead = np.zeros(shape[1:], dtype=bool)
        for row, column in conditions.dead_pixels:
            if not (0 <= row < shape[1] and 0 <= column < shape[2]):
                raise ValueError(f"dead pixel {(row, column)} is outside the field of {shape[1:]} pixels")
            self._dead[row, column] = True
        #: The beam that each pixel has had, in full dwells.
        self.dose = np.zeros(shape[1:])
        self._rng = np.random.default_rng(conditions.seed)
        # With a stream each, these do not depend on each other or on how exposures are grouped.
        self._photons, self._spikes, for_motion, self._electronics = self._rng.spawn(4)
        self.motion = Motion(self.axes["energy"], conditions, for_motion)
        self._changes = Changes(shape, conditions)

        self.position = {axis: float(values[0]) for axis, values in self.axes.items()}
        self._moves = 0
        self.shutter_open = True
        self.shutter_log: list[str] = []
        self.energy_moves_in_beam = 0
        self._beam_on = True
        self.report_current: Callable[[float], None] = lambda current: None
        self.exposure_count = 0
        #: The present dwell, and the sum of all so far, in full dwells.
        self.share, self.exposed = 1.0, 0.0
        #: Whether devices that are prepared with a dwell count for it.
        self.timed = False
        self.exposures = None if isinstance(self._cubes[0], LazyCube) else np.zeros(shape, dtype=np.int32)
        self.latest = Exposures(np.zeros(1), np.zeros(1), {name: np.zeros(1) for name in self.signals})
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
        if axis == "energy":
            self.motion.move_energy(position - self.position[axis])
        self.position[axis] = position
        self._sharing.clear()

    def set_shutter(self, state: str) -> None:
        if state not in ("Open", "Close"):
            raise ValueError(f'the shutter takes "Open" or "Close", not {state!r}')
        self.shutter_open = state == "Open"
        self.shutter_log.append(state)

    def count_for(self, seconds: float) -> None:
        """Set the dwell of the exposures to come."""
        if not (isinstance(seconds, Real) and 0 < seconds < np.inf):
            raise ValueError(f"a dwell must be a number of seconds above zero, not {seconds!r}")
        self.share = float(seconds) / self.conditions.full_dwell
        self._sharing.clear()

    @contextmanager
    def counting_for(self, seconds: float | None) -> Iterator[None]:
        """Take the dwell that one device was prepared with, for its own exposures."""
        usual = self.share
        if self.timed and seconds:
            self.share = seconds / self.conditions.full_dwell
        try:
            yield
        finally:
            self.share = usual

    @property
    def wait(self) -> float:
        """The real seconds that an exposure takes."""
        return self.conditions.dwell * self.share

    def trigger(self, detector: str) -> None:
        """Expose where the motors are. Detectors triggered together share one exposure."""
        if not self._sharing or detector in self._sharing:
            self._sharing.clear()
            self.latest = self.expose(np.array([self.position["x"]]), flown=False)
        self._sharing.add(detector)

    @property
    def energy_index(self) -> int:
        return int(np.argmin(np.abs(self.axes["energy"] - self.position["energy"])))

    def expose(self, x: Floats, y: Floats | None = None, *, flown: bool = True) -> Exposures:
        """Take one exposure at each of the positions `x`, at the present energy and by default y."""
        if not len(x):
            return Exposures(np.empty(0), np.empty(0), {name: np.empty(0) for name in self.signals})
        conditions, count, e = self.conditions, len(x), self.energy_index
        numbers = self.exposure_count + np.arange(count)
        self.exposure_count += count
        exposed = self.exposed + self.share * np.arange(count)
        self.exposed += self.share * count
        dy, dx = self.motion.displacement(e, exposed).T
        dx = dx - conditions.lag * (not flown)
        rows = self._pixels("y", (self.position["y"] if y is None else y) - self._shift[e, 0], dy)
        columns = self._pixels("x", x - self._shift[e, 1], dx)
        nearest = np.rint(rows).astype(np.intp), np.rint(columns).astype(np.intp)
        if self.exposures is not None:
            np.add.at(self.exposures[e], nearest, 1)

        flux = self.share * self._flux(numbers, exposed)
        dose = self._dose_before(nearest, flux) if conditions.damage or conditions.reduction else 0 * flux
        np.add.at(self.dose, nearest, flux)
        error = self._changes.energy_error(self.motion.seconds(exposed), nearest)
        values = self._absorption(e, rows, columns, dose, error)
        if self.i0 is not None:
            flux, values = flux * self.i0[e], np.exp(-values)
        if conditions.glitches:
            values = values + self._changes.flashes(e, nearest)[:, None]
        values = self._detect(values * flux[:, None], numbers, flown)
        values[self._dead[nearest]] = np.nan
        signals = np.ascontiguousarray(values.T)
        return Exposures(signals[0], flux, dict(zip(self.signals, signals, strict=False)))

    def _pixels(self, axis: str, position: float | Floats, displacement: Floats) -> Floats:
        """Fractional indices in the cube; outside it, those of its edge."""
        margin = self.conditions.margin
        index = (position - self.axes[axis][0]) / self._pitch[axis] - displacement + margin
        whole, last = np.rint(index), len(self.axes[axis]) + 2 * margin - 1
        return np.where(np.abs(index - whole) < _ON_GRID, whole, index).clip(0, last)

    def _dose_before(self, pixels: tuple[NDArray[np.intp], NDArray[np.intp]], flux: Floats) -> Floats:
        """What the pixel of each of these exposures has had before it."""
        flat = np.ravel_multi_index(pixels, self.dose.shape)
        order = np.argsort(flat, kind="stable")
        so_far = np.cumsum(flux[order]) - flux[order]
        dose = self.dose[pixels]
        dose[order] += so_far - so_far[np.searchsorted(flat[order], flat[order])]
        return dose

    def _absorption(self, e: int, rows: Floats, columns: Floats, dose: Floats, error: Floats) -> Floats:
        """What places that have had this dose hold, as (place, signal)."""
        conditions = self.conditions
        if conditions.reduction or self.motion.energy_error or error.any():
            # An edge that has moved down looks as the intact one does at a higher energy.
            reduced = -conditions.reduction * np.expm1(-dose / conditions.reduction_dose)
            energies = self.axes["energy"][e] + self.motion.energy_error + reduced + error
            signals = [cube.at_energies(energies, rows, columns) for cube in self._interpolators]
        else:
            signals = [cube.in_image(e, rows, columns) for cube in self._interpolators]
        values = np.array(signals).T
        return values * np.exp(-conditions.damage * dose)[:, None] if conditions.damage else values

    def _detect(self, values: Floats, numbers: NDArray[np.intp], flown: bool) -> Floats:
        """What the detector makes of the intensities that reach it."""
        conditions = self.conditions
        if conditions.counts:
            expected = np.where(np.isfinite(values) & (values > 0), values, 0.0)
            values += self._photons.poisson(expected * conditions.counts) / conditions.counts - expected
            if conditions.read_noise:
                values += self._electronics.normal(0, conditions.read_noise / conditions.counts, values.shape)
        if flown:
            values *= conditions.flown_gain
        if conditions.noise:
            values *= self._rng.normal(1, conditions.noise, values.shape)
        if conditions.hot_rate or len(conditions.hot_readings):
            by_chance = self._spikes.random(len(numbers)) < conditions.hot_rate
            if (hot := by_chance | np.isin(numbers, conditions.hot_readings)).any():
                values[hot] = self._hot_values
        if conditions.nan_rate:
            values[self._rng.random(len(numbers)) < conditions.nan_rate] = np.nan
        return values

    @cached_property
    def _hot_values(self) -> ArrayLike:
        if self.conditions.hot_value is not None:
            return self.conditions.hot_value
        if self.i0 is not None:
            return _HOT * self.i0.max()
        top = int(np.argmax(self.axes["energy"]))
        return [_HOT * float(np.nanmax(np.abs(cube[top]))) for cube in self._cubes]

    def _flux(self, numbers: NDArray[np.intp], exposed: Floats) -> Floats:
        flux = np.full(len(numbers), float(self._beam_on and self.shutter_open))
        due = [number for number in self.conditions.dumps if numbers[0] <= number <= numbers[-1]]
        if due and self._beam_on:
            flux[numbers >= min(due)] = 0
            self._set_beam(False)
            refill = threading.Timer(self.conditions.dump_time, self._set_beam, [True])
            refill.daemon = True
            refill.start()
        for first, count, left in self.conditions.dips:
            flux[(first <= numbers) & (numbers < first + count)] *= left
        if self.conditions.top_up:
            flux *= 1 - self.conditions.top_up * (
                self.motion.seconds(exposed) / self.conditions.top_up_period % 1
            )
        if self.conditions.flicker:
            flux *= self._rng.lognormal(0, self.conditions.flicker, len(numbers))
        return flux

    def _set_beam(self, on: bool) -> None:
        self._beam_on = on
        self.report_current(RING_CURRENT * on)


class Record:
    """What a simulated microscope knows of itself, and a real one would not tell."""

    _replay: Replay

    @property
    def exposures(self) -> Any:
        """How often each (energy, y, x) entry of the cube was exposed, with beam or without."""
        if self._replay.exposures is None:
            raise ValueError("a lazy cube keeps no count per entry; use exposure_count")
        return self._replay.exposures

    @property
    def exposure_count(self) -> int:
        """The number of exposures so far."""
        return self._replay.exposure_count

    @property
    def dose(self) -> Floats:
        """The beam that each (y, x) pixel of the cube has had, as a share of a raster's at `full_dwell`."""
        return self._replay.dose / len(self._replay.axes["energy"])

    @property
    def seconds(self) -> float:
        """The time on the `clock`, which counts exposures and energy moves."""
        return float(self._replay.motion.seconds(self._replay.exposed))

    @property
    def displacement(self) -> Floats:
        """The (dy, dx) in pixels by which runout, creep, jitter and drift now displace the sample."""
        return self._replay.motion.displacement(self._replay.energy_index, self._replay.exposed)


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


def _cubes(cube: Any) -> list[Any]:
    """The cube, or that of each signal."""
    if not isinstance(cube, Mapping):
        cube = {"det": cube}
    elif not cube or not all(isinstance(n, str) and n.isidentifier() and n not in _TAKEN for n in cube):
        raise ValueError(f"signals need names such as Fe or Mn_Ka, and none of {', '.join(_TAKEN)}")
    cubes = [one if isinstance(one, LazyCube) else np.asarray(one) for one in cube.values()]
    shape = cubes[0].shape
    if len(shape) != 3 or 0 in shape:
        raise ValueError(f"cube must be a non-empty (energy, y, x) array, not one of shape {shape}")
    if any(one.shape != shape for one in cubes):
        raise ValueError(f"every signal's cube must have the shape of the first, {shape}")
    return cubes
