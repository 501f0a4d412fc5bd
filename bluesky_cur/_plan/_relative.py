"""The field of a scan about where the stage is."""

from math import isfinite
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.protocols import Movable
from bluesky.utils import MsgGenerator

from ._lineage import earlier_result
from ._setup import checked_axis, checked_md
from .devices._origin import position_of


def about_here(given: dict[str, Any]) -> MsgGenerator[tuple[dict[str, Any], dict[Any, float]]]:
    """Return the arguments of the absolute scan, and where y and x stand."""
    parent = given["resume_from"] = earlier_result("resume_from", given.get("resume_from"))
    given["md"] = {"plan_name": "rel_adaptive_cur_scan", **checked_md(given.get("md"))}
    homes = {}
    for axis in "yx":
        motor, (start, stop) = given[f"{axis}_motor"], (given[f"{axis}_{end}"] for end in ("start", "stop"))
        checked_axis(axis, start, stop, 2)
        if not (isinstance(motor, Movable) and isfinite(here := (yield from position_of(motor)))):
            raise ValueError(f"The {axis} motor must be a device that tells where it is, not {motor!r:.80}.")
        homes[motor] = here
        origin = here if parent is None else float(getattr(parent, axis)[0]) - start
        given |= {f"{axis}_start": origin + start, f"{axis}_stop": origin + stop}
    return given, homes


def go_home(homes: dict[Any, float]) -> MsgGenerator[None]:
    for motor, position in homes.items():
        if (yield from position_of(motor)) != position:
            yield from bps.mv(motor, position)
