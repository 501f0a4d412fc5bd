"""The scan about where the stage is."""

import inspect
from math import isfinite
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.preprocessors import finalize_wrapper
from bluesky.protocols import Movable
from bluesky.utils import MsgGenerator

from ._lineage import earlier_result
from ._origin import position_of
from ._scan import adaptive_cur_scan
from ._setup import checked_axis, checked_md

_SIGNATURE = inspect.signature(adaptive_cur_scan)


def rel_adaptive_cur_scan(*args: Any, **kwargs: Any) -> MsgGenerator:
    """Run `adaptive_cur_scan` with y and x counted from where their motors are, and return them there.

    The arguments are the same. Energies stay absolute, and so are the result's axes. A scan that is carried
    on with `resume_from` goes back to its parent's field, wherever the stage is.
    """
    given = _SIGNATURE.bind(*args, **kwargs).arguments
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

    def home() -> MsgGenerator[None]:
        for motor, position in homes.items():
            if (yield from position_of(motor)) != position:
                yield from bps.mv(motor, position)

    return (yield from finalize_wrapper(adaptive_cur_scan(**given), home))


# Queue Server and blueapi read the parameters from these.
vars(rel_adaptive_cur_scan).update(vars(adaptive_cur_scan), __signature__=_SIGNATURE)
rel_adaptive_cur_scan.__annotations__ = adaptive_cur_scan.__annotations__
