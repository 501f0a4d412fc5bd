"""Everything that is checked before anything moves, and the start document that records it."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from .._documents import PLAN_NAME, PRIMARY, Header, Quantity
from ..core import _checks
from ..core._arrays import Floats
from ..core._settings import Settings
from ._devices import ask, describe, hinted, outermost
from ._fly import Pilot
from ._shutter import Shutter
from ._signal import check_reading

_AXES = ("energy", "y", "x")


@dataclass(frozen=True, eq=False)
class Setup:
    """The devices of a scan, and where they must go."""

    detectors: list[Any]
    #: Energy, y and x.
    motors: tuple[Any, Any, Any]
    settings: Settings
    y: Floats
    x: Floats
    offsets: Floats | None
    per_energy: Any
    snake: bool
    shutter: Shutter
    pilot: Pilot | None

    def __post_init__(self) -> None:
        for axis, motor in zip(_AXES, self.motors, strict=True):
            if not isinstance(motor, Movable):
                raise ValueError(
                    f"The {axis} motor must be a device with set(), not {motor!r:.80}. The order is "
                    "detectors, energy motor, energies, y motor, start, stop, num, x motor, start, stop, num."
                )
        if len(set(self.motors)) < 3:
            raise ValueError("The same motor is given twice. Energy, y and x each need their own.")
        if self.steps_points and not self.detectors:
            raise ValueError("detectors is empty, but pixel spectra are stepped. Give a detector to read.")
        if not (self.per_energy is None or callable(self.per_energy)):
            raise ValueError("per_energy must be a function that returns a plan, not the plan itself.")
        if not isinstance(self.snake, bool | np.bool_):
            raise ValueError(f"snake must be True or False, not {self.snake!r:.80}.")

    @property
    def steps_points(self) -> bool:
        return self.pilot is None or self.settings.unit == "pixel"

    @property
    def flyers(self) -> list[Any]:
        return [] if self.pilot is None else self.pilot.flyers

    @property
    def readables(self) -> list[Any]:
        """What is read at a stepped point."""
        return outermost([*self.detectors, *(motor for motor in self.motors if isinstance(motor, Readable))])

    @property
    def hinted(self) -> list[str]:
        """The fields among which the default signal is sought."""
        sources = self.detectors or [flyer for flyer in self.flyers if flyer not in self.motors]
        return list(dict.fromkeys(field for source in sources for field in hinted(source)))

    def extremes(self) -> list[tuple[float, float]]:
        """The lowest and highest position of each motor."""
        offsets = np.zeros((1, 2)) if self.offsets is None else self.offsets
        y, x = (axis[[0, -1], None] + offsets[:, column] for column, axis in enumerate((self.y, self.x)))
        if self.pilot is not None and self.motors[2] in self.flyers:
            x = x[..., None] + np.array([-0.5, 0.5]) * (self.x[1] - self.x[0])
        return [(float(values.min()), float(values.max())) for values in (self.settings.energies, y, x)]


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
    return dict(given or {})


def check_limits(setup: Setup) -> MsgGenerator[None]:
    for axis, motor, ends in zip(_AXES, setup.motors, setup.extremes(), strict=True):
        for position in ends:
            try:
                low, high = getattr(motor, "limits", None) or (0, 0)
                if low < high and not low <= position <= high:
                    raise ValueError(f"its limits are {low:g} to {high:g}")
                if hasattr(motor, "check_value"):
                    yield from ask(motor.check_value, position)
            except Exception as error:
                if not isinstance(error, ValueError) and "Limit" not in type(error).__name__:
                    raise
                shifted = " with offsets" if axis != "energy" and setup.offsets is not None else ""
                raise ValueError(
                    f"The {axis} range{shifted} reaches {position:g}, outside the limits of {motor.name} "
                    f"({error}). Narrow the range."
                ) from error


def check_keys(setup: Setup, quantity: Quantity, *, may_sum: bool) -> MsgGenerator[dict[str, str]]:
    """Check the signal against what the devices say that they give, and return the units."""
    keys: dict[str, Any] = {}
    undescribed: tuple[str, ...] = ()
    for device in setup.readables:
        described = yield from describe(device)
        undescribed += (device.name,) if described is None else ()
        for key in described or ():
            if key.startswith("cur_") or key in keys:
                clash = "another device has too" if key in keys else "begins with the reserved 'cur_'"
                raise ValueError(f"{device.name} has the data key {key!r}, which {clash}. Rename it.")
        keys.update(described or {})
    for key in quantity.inputs if setup.steps_points else ():
        if key in keys:
            check_reading(quantity, key, keys[key], may_sum=may_sum)
        elif not key.startswith(undescribed):
            raise ValueError(
                f"signal {key!r} is unknown. Choose from the detectors' data keys: {list(keys)}."
            )
    if setup.pilot is not None:
        flown, complete = yield from setup.pilot.described()
        for key in quantity.inputs if complete else ():
            if (name := setup.pilot.keys.get(key, key)) not in flown:
                raise ValueError(
                    f"signal {name!r} is unknown in flight: the flyers give {list(flown)}. If it has another "
                    f"name there, give Fly(..., keys={{{key!r}: name}})."
                )
        keys = {**flown, **keys}
    fields = {axis: _fields(motor)[0] for axis, motor in zip(_AXES, setup.motors, strict=True)}
    if quantity.monitor is None and quantity.i0 is None:
        fields["value"] = quantity.keys[0]
    units = {name: str(keys.get(field, {}).get("units") or "") for name, field in fields.items()}
    return {"value": "optical density" if quantity.optical_density else "", **units}


def metadata(setup: Setup, header: Header, md: Mapping[str, Any]) -> dict[str, Any]:
    """The start document's contents."""
    energy, y, x = setup.motors
    energies = setup.settings.energies
    hook = setup.per_energy
    cur = header.to_json() | {
        "version": version("bluesky-cur"),
        "snake": bool(setup.snake),
        "offsets": None if setup.offsets is None else setup.offsets.tolist(),
        "per_energy": None if hook is None else getattr(hook, "__name__", type(hook).__name__),
        "shutter": setup.shutter.name,
        "fly": None if setup.pilot is None else setup.pilot.to_json(),
    }
    plan_args = {"detectors": [repr(detector) for detector in setup.detectors], "energy_motor": repr(energy)}
    for name, motor, axis in (("y", y, setup.y), ("x", x, setup.x)):
        values: list[Any] = [repr(motor), float(axis[0]), float(axis[-1]), axis.size]
        plan_args |= zip(
            (f"{name}_{part}" for part in ("motor", "start", "stop", "num")), values, strict=True
        )
    dimensions = [(_fields(motor), PRIMARY) for motor in setup.motors]
    sources = [*setup.detectors, *(flyer for flyer in setup.flyers if flyer not in setup.motors)]
    return {
        "plan_name": PLAN_NAME,
        "plan_args": plan_args,
        "detectors": list(dict.fromkeys(source.name for source in sources)),
        "motors": [motor.name for motor in setup.motors],
        "shape": [energies.size, *setup.settings.shape],
        "extents": [[float(axis[0]), float(axis[-1])] for axis in (energies, setup.y, setup.x)],
        **md,
        "hints": {"dimensions": dimensions, **md.get("hints", {})},
        "cur": cur,
    }


def _fields(motor: Any) -> list[str]:
    return hinted(motor) or [motor.name]
