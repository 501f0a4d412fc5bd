"""The series plan.

Queue Server reads the signature's annotations, so this module must not postpone their evaluation.
"""

import inspect
import time
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Movable
from bluesky.utils import Msg, MsgGenerator, single_gen

from .._callback import CURCallback, followed_run
from .._earlier import check_full_dwell, refuse_differences, same_axis
from .._plan import adaptive_cur_scan
from .._plan._interruptions import InterruptionHandler
from .._plan._lineage import inherited_metadata
from .._plan._setup import checked_axis, checked_md
from .._plan.devices._devices import rewritten
from .._plan.devices._shutter import Shutters
from .._plan.preflight._signal import signal_names
from .._result import CURResult
from ..core import _checks
from ..core._dwell import Dwell
from ..core._settings import Settings
from ._allowance import Allowance
from ._course import with_windows
from ._entries import KEY, SPECIES, SpeciesRow
from ._load import earlier_series
from ._schedule import Schedule
from ._series import CURSeries, Step
from ._watch import SpeciesWatch

_SCAN = inspect.signature(adaptive_cur_scan)


def adaptive_cur_series(
    *args: Any,
    times: Sequence[float] | None = None,
    device: Movable | None = None,
    points: Sequence[float] | None = None,
    settle: float = 0.0,
    max_series_dose: float | str | None = None,
    **kwargs: Any,
) -> MsgGenerator:
    """Repeat `adaptive_cur_scan` on one field, over times or over the points of a device.

    Each cube is a run of its own. It learns from the one before, is registered to the first, takes its
    spectra at fresh pixels, and is tested for a new species. The parameters that are not described here
    are those of `adaptive_cur_scan`, and hold for each cube; `prior` is the first cube's.

    Parameters
    ----------
    times : list of float, optional
        Seconds from the start of the series at which each cube begins, or as soon after as it can.
    device : Movable, optional
        A potential, a temperature or the like. It is left at its last point.
    points : list of float, optional
        Where to set `device` for each cube. With `times` as well, it moves first and then waits.
    settle : float, optional
        Seconds to wait after each move of `device`.
    max_series_dose : float or str, optional
        No pixel gets more than this many full scans' dose from all the cubes together. Each cube's
        `max_dose` is then at most an even share of what is left. With `dose_rate` it may be a dose,
        such as "2 MGy".
    resume_from : CURSeries, catalog, search results or dict, optional
        A series to carry on; of several, the latest. A dict is ``{"catalog": path or URL, "uid": uid}``, with
        the uid of the series or of one of its runs. `times` and `points` may have grown.

    Returns
    -------
    CURSeries
        The RunEngine passes it on if it was made with ``call_returns_result=True``.
    """
    scan = _SCAN.bind(*args, **kwargs).arguments
    schedule = Schedule.checked(times, device, points, settle)
    limits = {"max_dose": scan.get("max_dose"), "max_series_dose": max_series_dose}
    each, total = (_as_share(name, limit, scan) for name, limit in limits.items())
    allowance = Allowance(each, total)
    if device is not None and any(device is scan[f"{axis}_motor"] for axis in ("energy", "y", "x")):
        raise ValueError("device is one of the motors that the scan itself moves. Give another.")
    if KEY in checked_md(scan.get("md")):
        raise ValueError(f"md has the key {KEY!r}, which the series needs for itself. Rename it.")
    earlier = earlier_series(scan.pop("resume_from", None))
    if earlier is not None:
        _check_earlier(earlier, schedule, scan)
    if (yield Msg("RE_class")) is None:
        print(f"adaptive_cur_series takes {len(schedule)} cubes. Each is like this one.")
        for point in schedule.points or ():
            yield Msg("set", device, point)
        return (yield from adaptive_cur_scan(**scan))
    yield from schedule.check_limits()
    return (yield from _SeriesDriver(scan, schedule, allowance, earlier).run())


def _signature() -> inspect.Signature:
    """The scan's parameters, with the series' own first among the keywords."""
    own = inspect.signature(adaptive_cur_series).parameters.values()
    parameters = [*(each for each in own if each.kind is each.KEYWORD_ONLY), *_SCAN.parameters.values()]
    return _SCAN.replace(parameters=sorted(parameters, key=lambda each: each.kind))


# Queue Server and blueapi read the parameters from these.
vars(adaptive_cur_series).update(vars(adaptive_cur_scan), __signature__=_signature())
adaptive_cur_series.__annotations__ = adaptive_cur_scan.__annotations__ | {
    name: kind for name, kind in adaptive_cur_series.__annotations__.items() if name not in ("args", "kwargs")
}


def _as_share(name: str, limit: Any, scan: dict[str, Any]) -> Any:
    """A limit in gray, as a share of a full scan's dose."""
    if not isinstance(limit, str):
        return limit
    given: dict[str, Any] = {key: scan.get(key) for key in ("dwell", "dose_rate")}
    return _checks.dose(name, limit, Settings.checked(scan["energies"], (2, 2), max_fraction=1, **given).gray)


def _check_earlier(earlier: CURSeries, schedule: Schedule, scan: dict[str, Any]) -> None:
    last = earlier[-1]
    shape = _checks.shape((scan["y_num"], scan["x_num"]))
    y, x = (
        checked_axis(axis, scan[f"{axis}_start"], scan[f"{axis}_stop"], num)
        for axis, num in zip("yx", shape, strict=True)
    )
    refuse_differences({
        **schedule.agrees(earlier._steps[-1].entry, len(earlier)),
        "energies": same_axis(last.energies, _checks.energies(scan["energies"])),
        "grid": same_axis(last.y, y) and same_axis(last.x, x),
        "signal": tuple(last.signals) == tuple(signal_names(scan.get("signal"))),
    })  # fmt: skip
    dwell = None if scan.get("dwell") is None else Dwell.checked(scan["dwell"])
    check_full_dwell(last._record.settings.dwell, dwell)


class _SeriesDriver:
    """Runs the scans that are left. It steps in between a scan's messages, so each checks its input first."""

    def __init__(
        self, scan: dict[str, Any], schedule: Schedule, allowance: Allowance, earlier: CURSeries | None
    ) -> None:
        self._scan, self._schedule, self._allowance = scan, schedule, allowance
        self._callback = CURCallback() if scan.get("callback") is None else scan["callback"]
        self._shutter = Shutters(scan.get("shutter"), scan.get("fast_shutter"))
        self._seed = None if scan.get("seed") is None else _checks.seed(scan["seed"])
        self._md = {"plan_name": "adaptive_cur_series", **checked_md(scan.get("md"))}
        self._steps: list[Step] = [] if earlier is None else list(earlier._steps)
        self._uid, self._began, self._delay = str(uuid.uuid4()), time.time(), 0.0
        self._unfinished: CURResult | None = None
        self._interruptions: InterruptionHandler | None = None
        if self._steps:
            last = self._steps[-1]
            self._uid, self._began, self._delay = (last.entry[key] for key in ("uid", "began", "delay"))
            self._md = inherited_metadata(last.result) | self._md
            if not last.finished:
                self._steps.pop()
                # One that measured nothing may not have stored its prior either.
                self._unfinished = last.result if last.result.fraction else None
            if schedule.times is not None and len(self._steps) < len(schedule):
                # The cubes that are overdue keep their spacing.
                self._delay = max(self._delay, time.time() - self._began - schedule.times[len(self._steps)])
        for step in self._steps:
            allowance.spend(step.result)
        self._watch = SpeciesWatch(len(schedule), [step.result for step in self._steps])

    def run(self) -> MsgGenerator[CURSeries]:
        while len(self._steps) < len(self._schedule):
            self._staging, self._interruptions = False, None
            result = yield from rewritten(adaptive_cur_scan(**self._arguments()), self._step_in)
            self._steps.append(Step.taken(result, self._report))
            self._allowance.spend(result)
            self._unfinished = None
        return CURSeries(self._steps)

    def _arguments(self) -> dict[str, Any]:
        step, seed = len(self._steps), self._seed
        if seed is not None and step:  # One seed would draw the probes of every cube alike.
            seed = int(np.random.SeedSequence([seed, step]).generate_state(1)[0])
        taught = (each.result for each in reversed(self._steps) if _has_model(each.result))
        return self._scan | {
            "max_dose": self._allowance.max_dose(len(self._schedule) - step, self._unfinished),
            "seed": seed,
            "targets": with_windows(self._scan.get("targets"), (each.result for each in self._steps)),
            "prior": next(taught, self._scan.get("prior")),
            "resume_from": self._unfinished,
            "callback": self._callback,
            "md": self._md,
        }

    def _step_in(self, msg: Msg) -> MsgGenerator[Any]:
        """Runs of `per_energy` have a key of their own."""
        if msg.command == "stage" and not self._staging:
            self._staging = True
            yield from self._get_ready()
        elif isinstance(msg.obj, InterruptionHandler) and self._interruptions is None:
            self._interruptions = msg.obj
        elif msg.command == "open_run" and msg.run is None:
            self._run_uid = yield msg._replace(kwargs={**msg.kwargs, KEY: self._entry})
            return self._run_uid
        elif msg.command == "close_run" and msg.run is None and _reached_its_end(msg):
            yield from self._report_species()
        return (yield msg)

    def _get_ready(self) -> MsgGenerator[None]:
        step, schedule = len(self._steps), self._schedule
        yield from self._shutter.learn_values()
        self._shutter.forget()
        yield from self._shutter.set(False)
        yield from schedule.reach(step, self._began + self._delay)
        self._entry = {
            "uid": self._uid,
            "step": step,
            **schedule.to_json(),
            "max_series_dose": self._allowance.total,
            "began": self._began,
            "delay": self._delay,
            "elapsed": time.time() - self._began,
            "readback": None if schedule.device is None else (yield from schedule.readback()),
            "units": "" if schedule.device is None else (yield from schedule.units()),
        }
        if self._unfinished is not None:  # The cube dates from its first reading.
            self._entry |= {key: self._unfinished.metadata[KEY][key] for key in ("elapsed", "readback")}

    def _report_species(self) -> MsgGenerator[None]:
        run = followed_run(self._callback, self._run_uid)
        assert run is not None and self._interruptions is not None
        self._report = self._watch.report(run.result())
        row = SpeciesRow(self._report)
        while not (yield from self._interruptions.event(SPECIES, single_gen(Msg("read", row)))):
            pass


def _reached_its_end(close_run: Msg) -> bool:
    """`RE.stop()` also closes a run as a success, but gives no reason."""
    return close_run.kwargs.get("exit_status") == "success" and bool(close_run.kwargs.get("reason"))


def _has_model(result: CURResult) -> bool:
    return bool(result.sweeps) and any(
        np.nan_to_num(result.image(each)).any() for each in result._record.imaged
    )
