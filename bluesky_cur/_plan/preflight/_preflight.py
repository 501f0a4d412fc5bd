"""The checks that ask the devices, before anything moves."""

import logging
from dataclasses import replace
from math import isfinite, nan
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.protocols import Preparable
from bluesky.utils import MsgGenerator

from ..._documents import Signals
from ...core._dwell import Dwell
from .._setup import AXES, ScanArguments
from ..devices._async_devices import keys_in_file, signal_names
from ..devices._devices import beyond_limits, describe, hinted
from ..devices._external import check_readable, image_key
from ..devices._origin import origin_of, position_of
from ._dwell_range import find_timed_devices
from ._signal import check_reading, resolved

logger = logging.getLogger("bluesky_cur")


def check_devices(
    setup: ScanArguments, signals: Signals, signal: Any, dwell: Dwell | None
) -> MsgGenerator[tuple[Signals, dict[str, Any]]]:
    """Refuse what the devices say that they cannot do. Return the signals in their terms, and their keys."""
    signals = yield from _with_arithmetic(setup, signals, free_dwell=dwell is not None)
    if setup.fly is not None:
        longest = setup.line(setup.energies[0], setup.y[0], setup.x[0], setup.x.size)
        yield from setup.fly.learn(longest, setup.detectors if setup.steps_points else [])
    for axis, motor, ends in zip(AXES, setup.motors, setup.extremes(), strict=True):
        if refusal := (yield from _limits_refusal(setup, axis, ends)):
            # A range of the stage may yet turn out to be relative.
            here = nan if axis == "energy" else (yield from position_of(motor))
            if not isfinite(here) or (yield from _limits_refusal(setup, axis, np.add(ends, here))):
                raise refusal
    keys = yield from _stepped_keys(setup, signals, signal)
    if setup.fly is not None:
        keys = (yield from _flown_keys(setup, signals, signal)) | keys
        setup.fly.warn_of_timing()
    yield from setup.shutter.learn_values()
    if dwell is not None:
        yield from find_timed_devices(setup, signals)
    return signals, keys


def _with_arithmetic(setup: ScanArguments, signals: Signals, *, free_dwell: bool) -> MsgGenerator[Signals]:
    """Tell which of the signals' texts are data keys, and which are arithmetic on them."""
    known = set() if setup.fly is None else {*setup.fly.keys, *(yield from setup.fly.described())[0]}
    for device in dict.fromkeys([*setup.readables, *setup.flyers]):
        described = (yield from describe(device)) if device in setup.readables else None
        known.update(
            described or (), hinted(device), image_key(device), (yield from keys_in_file(device)) or ()
        )
    return Signals([resolved(quantity, known, free_dwell=free_dwell) for quantity in signals.quantities])


def with_origin(setup: ScanArguments) -> MsgGenerator[ScanArguments]:
    """Find out whether positions are relative, and check the limits of the places that they stand for."""
    origins = []
    for axis, motor, ends in zip(AXES, setup.motors, setup.extremes(), strict=True):
        origins.append((yield from origin_of(motor, sum(ends) / 2)))
        if refusal := (yield from _limits_refusal(setup, axis, np.add(ends, origins[-1] or 0.0))):
            raise refusal
    x_motor, x_origin = setup.motors[2], origins[2]
    if x_origin is not None and x_motor in setup.flyers:
        # The wrapper notes a motor's origin at its first set, which must come before a flight has moved it.
        yield from bps.abs_set(x_motor, (yield from position_of(x_motor)) - x_origin, wait=True)
    relative = any(origin is not None for origin in origins)
    return replace(setup, origin=tuple(origin or 0.0 for origin in origins), relative=relative)


def with_leeway(setup: ScanArguments) -> MsgGenerator[ScanArguments]:
    """Find how far the whole field can be steered each way before a motor meets a limit."""
    if setup.settings.drift != "follow":
        return setup
    leeway = []
    unsteered = replace(setup, offsets=None).extremes()
    for axis, grid, ends, origin in zip(
        "yx", (setup.y, setup.x), unsteered[1:], setup.origin[1:], strict=True
    ):
        pitch = abs(float(grid[1] - grid[0]))
        # Offsets may take the field a long way before steering is added.
        reach = 100 * (grid.size + setup.settings.max_shift) * pitch
        inside = np.subtract(setup.extremes()[AXES.index(axis)], ends).tolist()
        found = []
        for end, good, bad in zip(ends, inside, (inside[0] - reach, inside[1] + reach), strict=True):
            if not (yield from _limits_refusal(setup, axis, [origin + end + bad])):
                good = bad
            while abs(bad - good) > 1e-3 * pitch:
                middle = (good + bad) / 2
                refused = yield from _limits_refusal(setup, axis, [origin + end + middle])
                good, bad = (good, middle) if refused else (middle, bad)
            found.append(good)
        leeway.append((found[0], found[1]))
    if (
        setup.fly is not None
        and setup.fly.untold
        and not any(isinstance(f, Preparable) for f in setup.flyers)
    ):
        logger.warning("%s has no prepare(), so only y follows the sample.", setup.fly.untold[0].name)
        leeway[1] = (0.0, 0.0)
    return replace(setup, leeway=tuple(leeway))


def fitted_to_flyers(setup: ScanArguments) -> ScanArguments:
    """Ask no more of the flyers than they can be told."""
    if setup.fly is None:
        return setup
    counts = [np.bincount(pixels // setup.x.size) for pixels in setup.settings.regions.values()]
    partial = any((each % setup.x.size).any() for each in counts)
    if partial:
        setup.fly.expect_many_lengths()
    if not setup.fly.untold:
        return replace(setup, snake=False) if setup.routine else setup
    name = setup.fly.untold[0].name
    if not setup.fly.can_be_told:
        if partial:
            raise ValueError(
                f"{name} has no prepare(), so it cannot fly the parts of lines that mask= leaves. Give "
                "Fly(..., prepare=stub), or a mask of whole lines."
            )
        if setup.offsets is not None and setup.offsets[:, 1].any():
            logger.warning("%s has no prepare(), so it follows offsets only if it starts where x is.", name)
    if setup.snake:
        logger.warning(
            "%s has no prepare(), so it cannot be turned round. Every line is flown forwards.", name
        )
    return replace(setup, snake=False)


def _limits_refusal(setup: ScanArguments, axis: str, ends: Any) -> MsgGenerator[ValueError | None]:
    given = setup.motors[AXES.index(axis)]
    # A monochromator is often a PseudoPositioner of one axis, whose own limits are tuples.
    motor = next(iter(getattr(given, "pseudo_positioners", ())), given)
    for position in map(float, ends):
        if error := (yield from beyond_limits(motor, position)):
            added = ["offsets"] if axis != "energy" and setup.offsets is not None else []
            added += ["the run-up"] if axis == "x" and setup.fly is not None and setup.fly.margin else []
            longer = ", or give a longer least dwell" * ("the run-up" in added)
            widened = f" with {' and '.join(added)}" if added else ""
            return ValueError(
                f"The {axis} range{widened} reaches {position:g}, outside the limits of {motor.name} "
                f"({error}). Narrow the range{longer}."
            )
    return None


def _stepped_keys(setup: ScanArguments, signals: Signals, signal: Any) -> MsgGenerator[dict[str, Any]]:
    keys: dict[str, Any] = {}
    undescribed = []
    for device in setup.readables:
        described = yield from describe(device)
        undescribed += [device] if described is None else []
        if setup.steps_points and (image := image_key(device)).keys() & signals.inputs:
            check_readable(device)
            described = image | (described or {})
        for key in described or ():
            if key.startswith("cur_") or key in keys:
                clash = "another device has too" if key in keys else "begins with the reserved 'cur_'"
                raise ValueError(f"{device.name} has the data key {key!r}, which {clash}. Rename it.")
        keys.update(described or {})
    for key in signals.inputs if setup.steps_points else ():
        if key in keys:
            check_reading(signals, signal, key, keys[key])
        elif (choices := (yield from _ruled_out(key, keys, undescribed))) is not None:
            raise ValueError(
                f"signal {key!r:.80} is unknown. Choose from the detectors' data keys: {choices}, or give "
                "arithmetic on them with + - * /, abs() and log()."
            )
    return keys


def _flown_keys(setup: ScanArguments, signals: Signals, signal: Any) -> MsgGenerator[dict[str, Any]]:
    fly = setup.fly
    assert fly is not None
    flown, undescribed = yield from fly.described()
    if signal is None and len(setup.hinted_in_flight) == 1 and signals.inputs[0] not in flown:
        fly.keys.setdefault(signals.inputs[0], setup.hinted_in_flight[0])
    if not fly.automatic:
        return flown
    for key in signals.inputs:
        name = fly.keys.get(key, key)
        for flyer in fly.flyers if name not in flown else ():
            if hasattr(flyer, "describe_collect") and name in signal_names(flyer):
                raise ValueError(
                    f"{name!r} is read only at stepped points: in flight, {flyer.name} gives only what is in "
                    f"its file. Add it there as an NDAttribute, and give Fly(..., keys={{{key!r}: name}})."
                )
        if (choices := (yield from _ruled_out(name, flown, undescribed))) is not None:
            raise ValueError(
                f"signal {name!r} is unknown in flight: the flyers give {choices}. If it has another "
                f"name there, give Fly(..., keys={{{key!r}: name}})."
            )
    if fly.encoder_is_guess:
        given = list(flown)
        for flyer in undescribed:
            given += (yield from keys_in_file(flyer)) or []
        x_motor = setup.motors[2]
        fly.encoder = next((key for key in [*hinted(x_motor), x_motor.name] if key in given), None)
    elif fly.encoder and (choices := (yield from _ruled_out(fly.encoder, flown, undescribed))) is not None:
        raise ValueError(f"encoder {fly.encoder!r} is unknown in flight: the flyers give {choices}.")
    return flown


def _ruled_out(key: str, described: dict[str, Any], undescribed: list[Any]) -> MsgGenerator[list[str] | None]:
    """Return the keys to choose from, if `key` cannot come. Some devices say all only once prepared."""
    choices = list(described)
    for device in undescribed:
        if key.startswith(device.name) or (beside := (yield from keys_in_file(device))) is None:
            return None
        choices += [*hinted(device), *beside]
    return None if key in choices else choices
