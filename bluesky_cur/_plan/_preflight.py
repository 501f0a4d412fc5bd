"""The checks that ask the devices, before anything moves."""

from typing import Any

from bluesky.utils import MsgGenerator

from .._documents import Quantity
from ._devices import ask, describe
from ._setup import AXES, Setup
from ._signal import check_reading


def check_limits(setup: Setup) -> MsgGenerator[None]:
    for axis, given, ends in zip(AXES, setup.motors, setup.extremes(), strict=True):
        # A monochromator is often a PseudoPositioner of one axis, whose own limits are tuples.
        motor = next(iter(getattr(given, "pseudo_positioners", ())), given)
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


def check_keys(setup: Setup, quantity: Quantity, signal: Any) -> MsgGenerator[dict[str, Any]]:
    """Check the signal against what the devices say that they give, and return their data keys."""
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
            check_reading(quantity, key, keys[key], may_sum=isinstance(signal, dict))
        elif not key.startswith(undescribed):
            raise ValueError(
                f"signal {key!r} is unknown. Choose from the detectors' data keys: {list(keys)}."
            )
    if setup.pilot is not None:
        flown, complete = yield from setup.pilot.described()
        if signal is None and len(setup.hinted_in_flight) == 1 and quantity.keys[0] not in flown:
            setup.pilot.keys.setdefault(quantity.keys[0], setup.hinted_in_flight[0])
        for key in quantity.inputs if complete else ():
            if (name := setup.pilot.keys.get(key, key)) not in flown:
                raise ValueError(
                    f"signal {name!r} is unknown in flight: the flyers give {list(flown)}. If it has another "
                    f"name there, give Fly(..., keys={{{key!r}: name}})."
                )
        keys = {**flown, **keys}
    return keys
