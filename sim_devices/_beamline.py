"""A simulated beamline of classic ophyd devices."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike
from ophyd import Signal

from ._conditions import Conditions
from ._fluorescence import FluorescenceDetector
from ._ophyd_devices import Control, Detector, Monochromator, MultiChannelAnalyser, Stage
from ._ophyd_flyers import ArrayFlyer, EventFlyer, FileFlyer, Flyer, PageFlyer
from ._replay import RING_CURRENT, Record, Replay


def scan_args(det: Any, energy: Any, stage: Any, axes: dict[str, Any]) -> tuple[Any, ...]:
    """The positional arguments of a scan over the whole of `axes`."""
    y, x = ((float(axes[axis][0]), float(axes[axis][-1]), len(axes[axis])) for axis in "yx")
    return ([det], energy, axes["energy"].copy(), stage.y, *y, stage.x, *x)


class Beamline(Record):
    """What the classic and the ophyd-async beamline have in common."""

    det: Any
    mono: Any
    stage: Any

    def __init__(self, replay: Replay, *, timed: bool) -> None:
        self._replay, replay.timed = replay, timed
        self.count_time = Control(replay.count_for, name="count_time", value=replay.conditions.full_dwell)
        self.ring_current = Signal(name="ring_current", value=RING_CURRENT)
        replay.report_current = self.ring_current.put

    @property
    def scan_args(self) -> tuple[Any, ...]:
        """``([det], energy, energies, y, y_start, y_stop, y_num, x, x_start, x_stop, x_num)``."""
        return scan_args(self.det, self.mono.energy, self.stage, self._replay.axes)

    @cached_property
    def xrf(self) -> FluorescenceDetector:
        """A classic detector that reads every signal at each exposure, each under its own name."""
        if not self._replay.signals:
            raise ValueError(
                'xrf needs several signals: give the cube as a dict, such as {"Fe": ..., "Mn": ...}'
            )
        return FluorescenceDetector(self._replay, name="xrf")

    @property
    def shutter_log(self) -> list[str]:
        """Every "Open" and "Close" that the shutter was sent."""
        return self._replay.shutter_log

    @property
    def energy_moves_in_beam(self) -> int:
        """The number of energy moves begun with the shutter open."""
        return self._replay.energy_moves_in_beam


class SimBeamline(Beamline):
    """Classic ophyd devices that replay a cube according to where their motors are.

    A reading comes from the nearest energy, and is interpolated between pixels. With the default
    options it equals the cube's entry, and nothing sleeps or starts a thread.

    Parameters
    ----------
    cube : array (energy, y, x), or a dict of them by name
        The signal, or the optical density if `i0` is given. Of several, `det` reads the first.
    energies : array
        In eV, in the cube's order.
    y, x : array, optional
        Pixel centres, taken as evenly spaced from the first to the last. By default 0, 1, 2, ...
    i0 : array (n_energies,), optional
        Makes this a transmission experiment: `det` reads ``i0 * exp(-cube)`` and `monitor` reads `i0`.
        Otherwise `det` reads the cube and `monitor` reads 1.

    Other Parameters
    ----------------
    move_time, energy_move_time, dwell : float
        Seconds per stage move, energy move and exposure.
    noise : float
        Relative standard deviation of fresh noise on each reading.
    flicker : float
        Relative standard deviation of the flux, which `det` and `monitor` both follow.
    dumps : sequence of int
        The beam is lost after each of these numbers of exposures.
    dump_time : float
        Seconds until it returns; 0.2 by default.
    drift : (dy, dx)
        How far the sample moves with each exposure, in pixels.
    damage : float
        The fraction of a pixel's absorption that each exposure of it destroys.
    shift : array (n_energies, 2)
        The (dy, dx) to add to the motor positions at each energy to see the same spot.
    nan_rate : float
        The probability that a reading is NaN.
    dead_pixels : sequence of (row, column)
        Pixels that always read NaN.
    failing_move : int
        The move that fails, counted from 1 over all motors.
    clock : (float, float)
        The seconds that an exposure and an energy move count for, in `creep` and `top_up`; by default
        0.01 and 1. Nothing waits for them.
    runout : (dy, dx) or array (n_energies, 2)
        How far the sample moves from the lowest energy to the highest, in pixels, with some wobble on
        the way. Or its displacement at each energy.
    creep : (dy, dx)
        How far it moves in a minute of `clock`, in pixels.
    jitter : float
        Standard deviation of a displacement that is drawn anew at each energy move, in pixels.
    margin : int
        Leaves this many pixels on each side of the cube out of the field, to come into view as it moves.
    interpolation : {"linear", "cubic"}
        Between pixels. By default cubic if there is `runout`, `creep` or `jitter`.
    counts : float
        Photons per unit of `det`, for fresh shot noise at each exposure.
    full_dwell : float
        The `count_time` at which `det` reads the cube; 0.01 s by default. The other options count exposures
        of this length: one of half as long takes half the time, and does half the damage. If it is given,
        flyers count for a line's `dwell`, and `file_det` for its live time.
    read_noise : float
        Standard deviation, in photons, of what the electronics add to each reading, however short.
    top_up, top_up_period : float
        The flux falls by the fraction `top_up`, and is restored every `top_up_period` (30) seconds.
    dips : sequence of (first, count, left)
        For `count` exposures from the number `first`, counted from 0, only the share `left` of the beam
        arrives. `monitor` sees it, and `ring_current` does not.
    flown_gain : float
        Flown readings over stepped ones.
    backlash : float
        After a move downward the true energy is this many eV above the readback.
    hot_readings : sequence of int
    hot_rate, hot_value : float
        The exposures with these numbers, and others with probability `hot_rate`, read `hot_value`: by
        default 20 times the open beam, or the brightest pixel at the highest energy.
    reduction, reduction_dose : float
        A pixel's spectrum moves down by up to `reduction` eV, 63% of it in `reduction_dose` (100) exposures.
    warming : float
        The true energy creeps above the readback by this many eV in a minute of `clock`.
    reaction, reaction_time : float
        In patches, the spectrum moves down by up to `reaction` eV, beam or no beam, 63% of it in
        `reaction_time` (120) seconds.
    lag : float
        A reading that is not flown sees the sample this many pixels further along x.
    glitches : int
    glitch_value : float
        So many crystals of 3 x 3 pixels diffract into the detector, each at an energy of its own, and add
        `glitch_value` (1) to `det`.
    seed : int
        For all that is random.

    Attributes
    ----------
    mono.energy, stage.y, stage.x
        Motors with limits and units.
    det, monitor
        Scalar detectors. Only `det` is hinted.
    mca
        Reads (element, channel) spectra whose channels in ``range(*mca.window)`` sum to `det`.
    count_time
        The seconds of an exposure, at first `full_dwell`. The detectors and `monitor` read in proportion.
    shutter
        Takes "Open" or "Close", and starts open. Detectors read zero while it is closed.
    ring_current
        400 mA, or 0 during a dump.
    xrf
        Reads every signal at once, if there are several.
    scan_args
        The positional arguments of `adaptive_cur_scan`, for the whole cube.
    exposures, shutter_log, energy_moves_in_beam, displacement, seconds
        What really happened, to hold against what a scan says.
    """

    def __init__(
        self,
        cube: Any,
        energies: ArrayLike,
        *,
        y: ArrayLike | None = None,
        x: ArrayLike | None = None,
        i0: ArrayLike | None = None,
        **conditions: Any,
    ) -> None:
        replay = Replay(cube, energies, y, x, i0, Conditions(**conditions))
        super().__init__(replay, timed="full_dwell" in conditions)
        self.mono = Monochromator(name="mono")
        self.stage = Stage(name="stage")
        self.mono.energy.attach(replay, "energy")
        self.stage.y.attach(replay, "y")
        self.stage.x.attach(replay, "x")
        self.shutter = Control(replay.set_shutter, name="shutter", value="Open")
        self.det = Detector(replay, name="det")
        self.monitor = Detector(replay, name="monitor")
        self.mca = MultiChannelAnalyser(replay, name="mca")

    def flyer(
        self,
        delivery: Literal["events", "pages", "array", "file"] = "events",
        *,
        fields: Sequence[str] = ("det", "monitor"),
        stream: str | None = "fly",
        directory: str | PathLike[str] | None = None,
    ) -> Flyer:
        """Make a flyer that sweeps `stage.x` along one line per flight.

        Its ``prepare`` takes any object with `start` and `stop`, the first and last pixel centres,
        and `num`.

        Parameters
        ----------
        delivery : {"events", "pages", "array", "file"}
            An event per pixel, an event page, one event of arrays, or an event per pixel whose first
            field is a datum for `HDF5Handler`.
        fields : sequence of {"det", "monitor", "mca"} or names of signals
            What is recorded beside "stage_x".
        stream : str or None
            The stream that the flyer names. With None it names none, and the plan declares one.
        directory : path
            Where "file" delivery writes.
        """
        if not fields or not set(fields) <= {"det", "monitor", "mca", *self._replay.signals}:
            raise ValueError(f'fields must be a list of "det", "monitor", "mca" or signals, not {fields!r}')
        args = (self._replay, self.stage.x, fields, stream)
        if delivery == "file":
            if directory is None:
                raise ValueError('"file" delivery needs a directory to write in')
            return FileFlyer(*args, directory=Path(directory))
        flyers = {"events": EventFlyer, "pages": PageFlyer, "array": ArrayFlyer}
        if delivery not in flyers:
            raise ValueError(f'delivery must be "events", "pages", "array" or "file", not {delivery!r}')
        return flyers[delivery](*args)
