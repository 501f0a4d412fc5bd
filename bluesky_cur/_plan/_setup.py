"""The devices and positions of a scan, and the checks that need no device to answer."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.preprocessors import finalize_wrapper
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..core import _checks
from ..core._arrays import Floats
from ..core._settings import Settings
from .devices._count_time import CountTime
from .devices._devices import hinted, outermost, restage, roots
from .devices._shutter import Shutters
from .flight._fly import Line
from .flight._fly_controller import FlyController

AXES = ("energy", "y", "x")


@dataclass(frozen=True, eq=False)
class ScanArguments:
    """The checked arguments of a scan: its devices, where they must go, and its settings."""

    detectors: list[Any]
    #: Energy, y and x.
    motors: tuple[Any, Any, Any]
    settings: Settings
    y: Floats
    x: Floats
    shutter: Shutters
    count_time: CountTime
    fly: FlyController | None
    steps_points: bool
    offsets: Floats | None = None
    per_energy: Any = None
    snake: bool = False
    #: What `relative_set_wrapper` adds to each ``set`` of energy, y and x.
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    #: Whether there is such a wrapper, whose origin may be zero.
    relative: bool = False
    #: How far steering may take y and x: (lowest, highest) of what is added to their positions.
    leeway: tuple[tuple[float, float], ...] = ((-inf, inf), (-inf, inf))

    def __post_init__(self) -> None:
        for axis, motor in zip(AXES, self.motors, strict=True):
            if not isinstance(motor, Movable):
                raise ValueError(
                    f"The {axis} motor must be a device with set(), not {motor!r:.80}. The order is "
                    "detectors, energy motor, energies, y motor, start, stop, num, x motor, start, stop, num."
                )
        if len(set(self.motors)) < 3:
            raise ValueError("The same motor is given twice. Energy, y and x each need their own.")
        if self.steps_points and not self.detectors:
            raise ValueError("detectors is empty, but pixel spectra are stepped. Give a detector to read.")
        taken = (*self.motors, self.shutter.slow.device, self.shutter.fast.device)
        if any(signal in taken for signal in self.count_time.signals):
            raise ValueError("count_time is one of the motors, or a shutter. Give the detector's signal.")
        if not (self.per_energy is None or callable(self.per_energy)):
            raise ValueError("per_energy must be a function that returns a plan, not the plan itself.")
        if not isinstance(self.snake, bool | np.bool_):
            raise ValueError(f"snake must be True or False, not {self.snake!r:.80}.")

    @property
    def energies(self) -> Floats:
        return self.settings.energies

    @property
    def routine(self) -> Any:
        """The beamline's own plan for an area, if that takes the images."""
        return None if self.fly is None else self.fly.routine

    @property
    def flyers(self) -> list[Any]:
        return [] if self.fly is None else self.fly.flyers

    @property
    def readables(self) -> list[Any]:
        """What is read at a stepped point."""
        return outermost([*self.detectors, *(motor for motor in self.motors if isinstance(motor, Readable))])

    @property
    def pitch(self) -> tuple[float, float]:
        """From one pixel to the next, in y and x."""
        dx = float(self.x[1] - self.x[0])
        return float(self.y[1] - self.y[0]) if self.y.size > 1 else dx, dx

    def candidates(self, monitor: str | None) -> list[str]:
        """The fields among which the default signal is sought."""
        from ophyd import Signal

        detectors = [detector for detector in self.detectors if detector not in self.motors]
        taken = [monitor, *re.findall(r"\w+", monitor or ""), *_hinted(list(self.motors))]
        fields = _hinted(detectors) if self.detectors else self.hinted_in_flight
        # A bare signal often hints nothing, but has only one field.
        bare = [detector.name for detector in detectors if isinstance(detector, Signal)]
        return [name for name in fields if name not in taken] or [name for name in bare if name not in taken]

    @property
    def hinted_in_flight(self) -> list[str]:
        return _hinted([flyer for flyer in self.flyers if flyer not in self.motors])

    def extremes(self) -> list[tuple[float, float]]:
        """The lowest and highest position of each motor, from the origin."""
        offsets = np.zeros((1, 2)) if self.offsets is None else self.offsets
        y, x = (axis[[0, -1], None] + offsets[:, column] for column, axis in enumerate((self.y, self.x)))
        if self.fly is not None:
            margin = max(self.fly.margin, self.fly.stated_margin(self.x[1] - self.x[0]))
            x = x[..., None] + [-margin, margin]
        return [(float(values.min()), float(values.max())) for values in (self.energies, y, x)]

    def line(self, energy: float, y: float, start: float, num: int, *, backwards: bool = False) -> Line:
        """The absolute line to fly over `num` pixels, of which the one at `start` has the lowest index."""
        assert self.fly is not None
        energy, y, start = np.add(self.origin, (energy, y, start)).tolist()
        step = float(self.x[1] - self.x[0])
        stop = start + (num - 1) * float(self.x[-1] - self.x[0]) / (self.x.size - 1)
        ends = (stop, start, num, -step) if backwards else (start, stop, num, step)
        return self.fly.widened(Line(*ends, y, energy))

    def staged(self, plan: MsgGenerator) -> MsgGenerator:
        """Run a plan with the devices staged."""
        devices = roots([*self.detectors, *self.motors, *self.flyers])
        nested = [] if self.fly is None else self.fly.nested

        def inner() -> MsgGenerator:
            yield from bps.stage_all(*devices)
            yield from restage(nested)
            return (yield from plan)

        def unstaged() -> MsgGenerator:
            yield from bps.unstage_all(*nested, *reversed(devices))

        return (yield from finalize_wrapper(inner(), unstaged))

    @property
    def origins(self) -> dict[Any, float]:
        return dict(zip(self.motors, self.origin, strict=True))

    def on_halt(self) -> None:
        """Ask the devices back to safety, when the plan may neither send messages nor wait."""
        self.shutter.close_on_halt()
        self.count_time.put_back_on_halt()
        if self.fly is not None:
            self.fly.restore_velocity_on_halt()


def _hinted(devices: list[Any]) -> list[str]:
    return list(dict.fromkeys(field for device in devices for field in hinted(device)))


def checked_detectors(given: Any) -> list[Any]:
    if not isinstance(given, list | tuple):
        raise ValueError(f"detectors must be a list, such as [det], not {given!r:.80}.")
    for detector in given:
        if not isinstance(detector, Readable):
            raise ValueError(f"detectors must have a name, read() and describe(), unlike {detector!r:.80}.")
    return list(dict.fromkeys(given))


def checked_axis(name: str, start: Any, stop: Any, num: int) -> Floats:
    if not (_checks.is_number(start) and _checks.is_number(stop)):
        raise ValueError(f"{name}_start and {name}_stop must be finite numbers, not {start!r} and {stop!r}.")
    if start == stop:
        raise ValueError(f"{name}_start and {name}_stop are both {start}. Give the two ends of the field.")
    return np.linspace(float(start), float(stop), num)


def checked_offsets(given: Any, n_energies: int) -> Floats | None:
    if given is None:
        return None
    offsets = _checks.numbers("offsets", given)
    if offsets.shape != (n_energies, 2):
        raise ValueError(
            f"offsets has shape {offsets.shape}, but must be ({n_energies}, 2): (dy, dx) per energy."
        )
    if not np.isfinite(offsets).all():
        raise ValueError("offsets must be finite. Give 0 where there is no shift.")
    return offsets


def checked_md(given: Any) -> dict[str, Any]:
    if not (given is None or isinstance(given, Mapping)):
        raise ValueError(f"md must be a dict, not {given!r:.80}.")
    for key in given or ():
        if key in ("cur", "uid", "time"):
            raise ValueError(f"md has the key {key!r}, which the run needs for itself. Rename it.")
        if not isinstance(key, str) or "." in key or "/" in key:
            raise ValueError(f"md has the key {key!r}, but keys must be text without '.' or '/'. Rename it.")
    if not isinstance((given or {}).get("hints", {}), Mapping):
        raise ValueError("md['hints'] must be a dict, such as {'dimensions': ...}.")
    return dict(given or {})
