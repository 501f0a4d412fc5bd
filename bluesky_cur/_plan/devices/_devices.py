"""Asking devices about themselves, and staging them, whether they are classic or asynchronous."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from bluesky.plan_stubs import read, stage_all, unstage_all
from bluesky.utils import Msg, MsgGenerator, get_hinted_fields, root_ancestor, separate_devices, short_uid

#: Since bluesky 1.16, one message reads several devices, all at once.
READS_MANY = any(item.kind is item.VAR_POSITIONAL for item in inspect.signature(read).parameters.values())


def ask(method: Callable[..., Any], *args: Any) -> MsgGenerator[Any]:
    """Call a device's method, and wait for the answer if it comes later."""
    answer = method(*args)
    if not inspect.isawaitable(answer):
        return answer
    if inspect.iscoroutine(answer):
        answer.close()

    async def outcome() -> tuple[Any, Exception | None]:
        try:
            return await method(*args), None
        except Exception as error:
            return None, error

    while (done := (yield Msg("wait_for", None, [outcome]))) is None:
        pass  # A pause took the answer.
    answer, error = next(iter(done)).result()
    if error is not None:
        raise error
    return answer


def describe(device: Any) -> MsgGenerator[dict[str, Any] | None]:
    """Return a device's data keys, or None if it can tell only once it is prepared."""
    try:
        keys = dict((yield from ask(device.describe))) if hasattr(device, "describe") else {}
        return None if not keys and hasattr(device, "prepare") else keys
    except RuntimeError:
        if hasattr(device, "prepare"):
            return None
        raise


def beyond_limits(device: Any, value: float) -> MsgGenerator[Exception | None]:
    """Return why a device would refuse to be set to this value, if it would."""
    try:
        low, high = getattr(device, "limits", None) or (0, 0)
        if np.ndim(low) == 0 and low < high and not low <= value <= high:
            raise ValueError(f"its limits are {low:g} to {high:g}")
        if hasattr(device, "check_value"):
            yield from ask(device.check_value, value)
    except Exception as error:
        if not isinstance(error, ValueError) and "Limit" not in type(error).__name__:
            raise
        return error
    return None


def together(command: str, devices: Sequence[Any], *args: Any) -> MsgGenerator[None]:
    """Tell devices to start, and wait for them. Bluesky's own stubs format the whole stack at each call."""
    group = short_uid(command)
    for device in devices:
        yield Msg(command, device, *args, group=group)
    if devices:
        yield Msg("wait", None, group=group)


def trigger_all(devices: Sequence[Any]) -> MsgGenerator[None]:
    group = short_uid("trigger")
    for device in devices:
        try:
            yield Msg("trigger", device, group=group)
        except AttributeError as error:
            # ophyd's SingleTrigger returns no status if a short exposure is over before it returns.
            if not (hasattr(device, "_acquire_changed") and "'finished_cb'" in str(error)):
                raise
    if devices:
        yield Msg("wait", None, group=group)


def read_all(devices: Sequence[Any]) -> MsgGenerator[dict[str, Any] | None]:
    """Return the devices' readings, or None if an interruption took one."""
    if READS_MANY and devices:
        return (yield Msg("read", *devices))
    readings: dict[str, Any] = {}
    # Those with files come last, since an event that is dropped takes their documents with it.
    for device in sorted(devices, key=lambda device: hasattr(device, "collect_asset_docs")):
        if (reading := (yield Msg("read", device))) is None:
            return None
        readings.update(reading)
    return readings


def rewritten(plan: MsgGenerator[Any], replace: Callable[[Msg], MsgGenerator[Any]]) -> MsgGenerator[Any]:
    """Run a plan in each message's place. Unlike with `plan_mutator`, what it returns is the reply."""
    advance: Callable[[Any], Msg] = plan.send
    reply: Any = None
    while True:
        try:
            msg = advance(reply)
        except StopIteration as end:
            return end.value
        try:
            advance, reply = plan.send, (yield from replace(msg))
        except GeneratorExit:
            plan.close()
            raise
        except Exception as error:
            advance, reply = plan.throw, error


def hinted(device: Any) -> list[str]:
    return list(get_hinted_fields(device)) if getattr(device, "hints", None) else []


def roots(devices: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(root_ancestor(each) if hasattr(each, "parent") else each for each in devices))


def outermost(devices: Iterable[Any]) -> list[Any]:
    """Drop repeats, and devices that are part of another in the list. A device need not have a `parent`."""
    unique = list(dict.fromkeys(devices))
    kept = separate_devices([device for device in unique if hasattr(device, "parent")])
    return [device for device in unique if device in kept or not hasattr(device, "parent")]


def restage(devices: list[Any]) -> MsgGenerator[None]:
    """Bring devices back to a known state."""
    yield from unstage_all(*reversed(devices))
    yield from stage_all(*devices)
