"""The user's `per_energy` plan."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ._guest import Guest


def run_hook(hook: Callable[..., Any], guest: Guest, energy: float) -> MsgGenerator[Any]:
    """Return the further (dy, dx) that the hook asks for, or 0."""
    try:
        inspect.signature(hook).bind(energy)
    except TypeError:
        outcome = hook()
    else:
        outcome = hook(energy)
    if hasattr(outcome, "send"):
        outcome = yield from guest.run(outcome)
        yield from guest.take_back()
    return _checked_offset(outcome)


def _checked_offset(given: Any) -> Any:
    """A hook that ends with ``return (yield from mv(...))`` returns statuses, which mean no offset."""
    if given is None or (isinstance(given, tuple) and given and all(hasattr(item, "done") for item in given)):
        return 0.0
    try:
        offset = np.array(given, float)
    except (TypeError, ValueError):
        offset = np.empty(0)
    if offset.shape != (2,) or not np.isfinite(offset).all():
        raise ValueError(f"per_energy must return None or a finite (dy, dx), not {given!r:.80}.")
    return offset
