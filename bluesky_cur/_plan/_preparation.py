"""From the plan's arguments to a run: the checks that need no device, and then those that ask them."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.preprocessors import subs_wrapper
from bluesky.utils import MsgGenerator

from .._arguments import checked_settings
from .._callback import CURCallback
from .._documents import Header
from .._earlier import seed_of, starting_ledger
from .._result import CURResult
from ..core._settings import Settings
from . import _setup
from ._driver import ScanDriver
from ._lineage import check_parent, earlier_result, inherited_metadata, lineage
from ._metadata import metadata, units
from ._named_plans import named_plan
from .devices._count_time import CountTime
from .devices._shutter import Shutters
from .flight._fly_controller import FlyController
from .preflight._dwell_range import on_these_devices, usable_dwell
from .preflight._preflight import check_devices, fitted_to_flyers, with_leeway, with_origin
from .preflight._signal import checked_signal, signal_names


class Scan:
    """One call of `adaptive_cur_scan`. Making it refuses all that can be refused without a device."""

    def __init__(self, given: SimpleNamespace) -> None:
        if not (given.callback is None or isinstance(given.callback, CURCallback)):
            raise ValueError(
                f"callback must be a CURCallback(), not {given.callback!r:.80}. Use RE.subscribe for others."
            )
        self._given = given
        self._parent = parent = earlier_result("resume_from", given.resume_from)
        self._prior = earlier_result("prior", given.prior)
        settings = checked_settings(
            given.settings | {"seed": seed_of(given.settings.get("seed"), parent)},
            given.energies,
            (given.y_num, given.x_num),
            signals=signal_names(given.signal),
            flown=given.fly is not None,
        )
        self.setup = fitted_to_flyers(_checked_setup(given, settings))
        self._signals, self._handlers = checked_signal(
            given.signal, self.setup.candidates, settings.energies.size, free_dwell=bool(settings.dwell)
        )
        self._md = inherited_metadata(parent) | _setup.checked_md(given.md)
        self._start = starting_ledger(self.setup.settings, parent, self._prior)
        self._keys: dict[str, Any] = {}

    def fit_to_devices(self) -> MsgGenerator[None]:
        """Refuse what the devices cannot do, and narrow the settings to what they can. Nothing is exposed."""
        setup, settings = self.setup, self.setup.settings
        self._signals, self._keys = yield from check_devices(
            setup, self._signals, self._given.signal, settings.dwell
        )
        if self._parent is not None:
            check_parent(self._parent, self._header())
        self.setup = setup = yield from with_leeway((yield from with_origin(setup)))
        if dwell := (yield from usable_dwell(setup, settings.dwell, self._signals)):
            settings = on_these_devices(settings, setup, dwell)
            self.setup = replace(setup, settings=settings)
            self._start = starting_ledger(settings, self._parent, self._prior)

    def run(self) -> MsgGenerator[CURResult]:
        driver = ScanDriver(self.setup, self._signals, self._given.callback or CURCallback(), self._handlers)
        md = metadata(self.setup, self._header(), self._keys, self._md)
        return (yield from subs_wrapper(driver.run(md, self._start, self._parent), driver.buffer))

    def outline(self) -> MsgGenerator[None]:
        """What `summarize_plan` and `check_limits` get, since they return no readings to decide from."""
        setup, settings = self.setup, self.setup.settings
        goal = "more beam no longer pays"
        if isinstance(settings.threshold, Mapping) or settings.tolerances:
            goal = "every threshold and tolerance is met"
        elif settings.threshold is not None:
            goal = f"the {settings.metric} error is at most {100 * settings.threshold:g}%"
        most = f"{settings.budget:.0f} of a full scan's {settings.full_scan:.0f} exposures"
        if (dwell := settings.dwell) is not None:
            most = f"{100 * settings.max_fraction:g}% of a full scan's dose"
            if settings.max_dose is not None:
                most += f", and {100 * settings.max_dose:g}% at any pixel"
            most += f", in dwells of {dwell.min:g} to {dwell.max:g} seconds"
        print(
            "adaptive_cur_scan chooses what to measure from its readings, so this is only an outline. It "
            f"takes images of {settings.pixels.size} pixels and {settings.unit} spectra of "
            f"{settings.energies.size} energies until {goal}, with at most {most}. The motors stay between "
            "these positions:"
        )
        yield from bps.open_run()
        for motor, ends in zip(setup.motors, setup.extremes(), strict=True):
            for position in ends:
                yield from bps.abs_set(motor, position, wait=True)
        yield from bps.close_run()

    def _header(self) -> Header:
        setup, signals = self.setup, self._signals
        found = units(setup, signals, self._keys)
        return Header(setup.settings, signals, setup.y, setup.x, found, setup.offsets, *lineage(self._parent))


def _checked_setup(given: SimpleNamespace, settings: Settings) -> _setup.ScanArguments:
    fly = given.fly
    return _setup.ScanArguments(
        detectors=_setup.checked_detectors(given.detectors),
        motors=(given.energy_motor, given.y_motor, given.x_motor),
        settings=settings,
        y=_setup.checked_axis("y", given.y_start, given.y_stop, given.y_num),
        x=_setup.checked_axis("x", given.x_start, given.x_stop, given.x_num),
        offsets=_setup.checked_offsets(given.offsets, settings.energies.size),
        per_energy=named_plan("per_energy", given.per_energy),
        snake=given.snake,
        count_time=CountTime(given.count_time, settings.dwell),
        shutter=Shutters(given.shutter, given.fast_shutter),
        fly=None if fly is None else FlyController(fly, given.x_motor, settings.costs, settings.dwell),
        steps_points=fly is None or settings.unit == "pixel",
    )
