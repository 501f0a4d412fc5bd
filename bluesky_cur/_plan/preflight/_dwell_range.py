"""Which dwells the devices really take, found before the sample is exposed."""

import logging
from dataclasses import replace
from math import isclose
from typing import Any

from bluesky.utils import MsgGenerator

from ..._documents import Signals
from ...core._dwell import Dwell
from ...core._settings import Settings
from .._setup import ScanArguments
from ..devices._async_devices import is_async, keys_in_file
from ..devices._devices import describe, roots

logger = logging.getLogger("bluesky_cur")


def find_timed_devices(setup: ScanArguments, signals: Signals) -> MsgGenerator[None]:
    """Hand `count_time` the ophyd-async detectors, and refuse a signal whose dwell nothing would set."""
    count_time, stepped = setup.count_time, setup.detectors if setup.steps_points else []
    timed = []
    for device in dict.fromkeys([*stepped, *setup.flyers]):
        # One with no trigger logic refuses any live time.
        takes_dwell = is_async(device, "StandardDetector") and getattr(device, "_trigger_logic", True)
        if not hasattr(device, "get_trigger_deadtime") and roots([device])[0] in roots(count_time.signals):
            continue  # In an early ophyd-async, a detector keeps the exposure that count_time gives it.
        if takes_dwell and (device in setup.flyers or not (yield from _keeps_its_own(device, signals))):
            yield from count_time.adopt(device, prepare=device not in setup.flyers)
            timed.append(device)
    if stepped and not count_time.signals:
        untimed: set[str] = set()
        for device in stepped:
            untimed.update({} if device in timed else (yield from describe(device)) or {})
        if not set(timed) & set(stepped) or any(untimed >= set(each.counted) for each in signals.quantities):
            raise ValueError(
                "dwell needs count_time: the signal that sets how long the detectors count, such as "
                "det.count_time, cam.acquire_time or a scaler's preset_time, or a list of them."
            )
    for flyer in setup.fly.untold if setup.fly else ():
        if roots([flyer])[0] not in roots(count_time.signals):
            raise ValueError(
                f"{flyer.name} has no prepare(), so it cannot be told the dwell. Give its own dwell signal "
                "in count_time, or Fly(..., prepare=stub), which finds the seconds in line.dwell."
            )


def usable_dwell(setup: ScanArguments, dwell: Dwell | None, signals: Signals) -> MsgGenerator[Dwell | None]:
    """Narrow a range to what every device takes. Settings are tried and put back, and nothing moves."""
    if dwell is None:
        if setup.fly is not None:
            yield from setup.fly.try_slowest()
        return None
    ends, causes = (dwell.min, dwell.max), []

    def narrow(cause: str, found: tuple[float, float]) -> tuple[float, float]:
        if not all(isclose(*pair, rel_tol=1e-6) for pair in zip(ends, found, strict=True)):
            causes.append(cause)
        return found

    ends = narrow("the detectors' limits", (yield from setup.count_time.stated_range(*ends)))
    if setup.fly is not None:
        ends = narrow("the stage's speed and the gates", (yield from setup.fly.tried_range(*ends)))
    least = min(max(ends[0], dwell.full * signals.least_dwell), ends[1])
    ends = narrow("the few photons of a shorter one, whose logarithm is biased", (least, ends[1]))
    ends = narrow("what the detectors read back", (yield from setup.count_time.tried_range(*ends)))
    if causes:
        logger.warning("The dwell is narrowed to %g to %g seconds, by %s.", *ends, " and by ".join(causes))
    return replace(dwell, min=ends[0], max=ends[1])


def on_these_devices(settings: Settings, setup: ScanArguments, dwell: Dwell) -> Settings:
    """The settings, with the range that the devices take and with what they add to each reading."""
    costs = settings.costs
    if costs is not None:
        dead = [
            costs.dead_time,
            *setup.count_time.prepared.values(),
            setup.fly.timing.deadtime if setup.fly else 0,
        ]
        costs = replace(costs, dead_time=max(dead))
    try:
        return settings.changed(dwell=dwell, costs=costs)
    except ValueError as error:
        raise ValueError(f"The dwell can be no shorter than {dwell.min:g} seconds here. {error}") from None


def _keeps_its_own(detector: Any, signals: Signals) -> MsgGenerator[bool]:
    """Whether a detector gives only a monitor that the user says does not follow the dwell."""
    monitored = signals.monitored
    if monitored is None or monitored.monitor_follows_dwell:
        return False
    beside = (yield from keys_in_file(detector)) or []
    own = {key for key in signals.inputs if key == detector.name or key.startswith(f"{detector.name}-")}
    own |= set(signals.inputs) & set(beside)
    return bool(own) and not any(own & set(each.counted) for each in signals.quantities)
