"""Asking devices about themselves, and staging them, whether they are classic or asynchronous."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from bluesky.plan_stubs import stage_all, unstage_all
from bluesky.utils import Msg, MsgGenerator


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
        return dict((yield from ask(device.describe))) if hasattr(device, "describe") else {}
    except RuntimeError:
        if hasattr(device, "prepare"):
            return None
        raise


def hinted(device: Any) -> list[str]:
    return list((getattr(device, "hints", None) or {}).get("fields", ()))


def _ancestry(device: Any) -> list[Any]:
    parent = getattr(device, "parent", None)
    return [device] if parent is None else [device, *_ancestry(parent)]


def roots(devices: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(_ancestry(device)[-1] for device in devices))


def outermost(devices: Iterable[Any]) -> list[Any]:
    """Drop repeats, and devices that are part of another in the list."""
    unique = dict.fromkeys(devices)
    return [device for device in unique if not any(above in unique for above in _ancestry(device)[1:])]


def restage(devices: list[Any]) -> MsgGenerator[None]:
    """Bring devices back to a known state."""
    yield from unstage_all(*reversed(devices))
    yield from stage_all(*devices)
