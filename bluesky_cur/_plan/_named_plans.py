"""A plan that is given by its name, as a server must give it."""

import inspect
import sys
from typing import Any

from .._documents import PLAN_NAME


def named_plan(argument: str, given: Any) -> Any:
    """Look a name up among the plans of the modules that offer the scan, as a server's plan module does."""
    if not isinstance(given, str):
        return given
    found = set()
    for name, module in list(sys.modules.items()):
        members = getattr(module, "__dict__", {})
        if name.partition(".")[0] == "bluesky_cur" or PLAN_NAME not in members or given.startswith("_"):
            continue
        plan = members.get(given) if given in members.get("__all__", members) else None
        if plan is not None and plan is not members[PLAN_NAME] and _is_plan(plan):
            found.add(plan)
    if len(found) != 1:
        raise ValueError(
            f"{argument} is {given!r:.80}, but {len(found) or 'no'} plans have that name. It must be one "
            f"generator function, exported by the module that exports {PLAN_NAME}."
        )
    return found.pop()


def name_of(plan: Any) -> str | None:
    return None if plan is None else str(getattr(plan, "__name__", type(plan).__name__))


def _is_plan(function: Any) -> bool:
    return inspect.isfunction(function) and inspect.isgeneratorfunction(inspect.unwrap(function))
