"""What the start document says."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from .._documents import BLIND_ERROR, PLAN_NAME, Header, Signals
from ._named_plans import name_of
from ._setup import AXES, ScanArguments
from .devices._devices import hinted


def units(setup: ScanArguments, signals: Signals, keys: Mapping[str, Any]) -> dict[str, str]:
    """The units of the axes and of the first signal, from the devices' data keys."""
    quantity = signals.quantities[0]
    fields = {
        axis: (hinted(motor) or [motor.name])[0] for axis, motor in zip(AXES, setup.motors, strict=True)
    }
    if quantity.monitor is None and quantity.i0 is None and quantity.names is None:
        fields["value"] = quantity.keys[0]
    found = {name: str(keys.get(field, {}).get("units") or "") for name, field in fields.items()}
    return {"value": "optical density" if quantity.optical_density else "", **found}


def metadata(
    setup: ScanArguments, header: Header, keys: Mapping[str, Any], md: Mapping[str, Any]
) -> dict[str, Any]:
    """The start document's contents."""
    energy, y, x = setup.motors
    energies = setup.settings.energies
    cur = header.to_json() | {
        "version": version("bluesky-cur"),
        "snake": bool(setup.snake),
        "origin": list(setup.origin),
        "per_energy": name_of(setup.per_energy),
        "shutter": setup.shutter.slow.name,
        "fast_shutter": setup.shutter.gated or setup.shutter.fast.name,
        "count_time": [signal.name for signal in setup.count_time.signals] or None,
        "fly": None if setup.fly is None else setup.fly.to_json(),
    }
    plan_args = {"detectors": [repr(detector) for detector in setup.detectors], "energy_motor": repr(energy)}
    for name, motor, axis in (("y", y, setup.y), ("x", x, setup.x)):
        values: list[Any] = [repr(motor), float(axis[0]), float(axis[-1]), axis.size]
        plan_args |= zip(
            (f"{name}_{part}" for part in ("motor", "start", "stop", "num")), values, strict=True
        )
    # The scan advances in dose. BestEffortCallback prints or draws each point of a field not named here.
    quiet = [field for device in (*setup.readables, *setup.flyers) for field in hinted(device)]
    dimensions = [(list(dict.fromkeys(["fraction", *quiet, *keys])), BLIND_ERROR)]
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
