"""Flying and stepping the same lines, to see how they differ."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace
from typing import Any

import numpy as np
from bluesky.preprocessors import finalize_wrapper, run_wrapper, subs_wrapper
from bluesky.utils import MsgGenerator

from ..._documents import TRIAL, Signals
from ...core import _checks
from ...core._arrays import Floats
from ...core._dwell import Dwell
from ...core._settings import Settings
from ...core.readings import GOLDEN, Ledger
from .. import _setup
from .._interruptions import InterruptionHandler
from .._publisher import Publisher
from ..devices._count_time import CountTime
from ..devices._shutter import Shutters
from ..exposure._buffer import ReadingBuffer
from ..exposure._dose import DoseKeeper
from ..exposure._exposure import Exposer
from ..exposure._shot import Shot
from ..flight._fly_controller import FlyController
from ..preflight._dwell_range import usable_dwell
from ..preflight._preflight import check_devices, with_origin
from ..preflight._signal import checked_signal
from ._flight_report import FlightReport, compare

_MOST_LINES, _FEWEST_PIXELS, _MOST_PIXELS = 16, 16, 1024


class Commissioning:
    """One call of `commission_fly_scan`. Making it refuses all that can be refused without a device."""

    def __init__(self, given: SimpleNamespace) -> None:
        y = _checks.numbers("y_positions", given.y_positions)
        if not (y.ndim == 1 and 1 <= y.size <= _MOST_LINES and np.isfinite(y).all()):
            raise ValueError(
                f"y_positions must be a list of 1 to {_MOST_LINES} numbers, not {given.y_positions!r:.80}."
            )
        if not (_checks.is_integer(given.x_num) and _FEWEST_PIXELS <= given.x_num <= _MOST_PIXELS):
            raise ValueError(
                f"x_num must be {_FEWEST_PIXELS} to {_MOST_PIXELS} pixels, not {given.x_num!r:.80}."
            )
        if not _checks.is_number(given.energy):
            raise ValueError(f"energy must be one number, not {given.energy!r:.80}.")
        y, free = np.unique(y), None if given.dwell is None else Dwell.checked(given.dwell)
        self.setup = _setup.ScanArguments(
            detectors=_setup.checked_detectors(given.detectors),
            motors=(given.energy_motor, given.y_motor, given.x_motor),
            settings=Settings(np.array([given.energy], float), (y.size, given.x_num), dwell=free),
            y=y,
            x=_setup.checked_axis("x", given.x_start, given.x_stop, given.x_num),
            shutter=Shutters(given.shutter, given.fast_shutter),
            count_time=CountTime(given.count_time, free),
            fly=None if given.fly is None else FlyController(given.fly, given.x_motor, None, free),
            steps_points=True,
        )
        self._signal = given.signal
        self._signals, self._handlers = checked_signal(
            given.signal, self.setup.candidates, 1, free_dwell=free is not None
        )
        self._md = {"plan_name": "commission_fly_scan", **_setup.checked_md(given.md)}

    def fit_to_devices(self) -> MsgGenerator[None]:
        settings = self.setup.settings
        self._signals, _ = yield from check_devices(self.setup, self._signals, self._signal, settings.dwell)
        self.setup = yield from with_origin(self.setup)
        dwell = yield from usable_dwell(self.setup, settings.dwell, self._signals)
        self.setup = replace(self.setup, settings=replace(settings, dwell=dwell))

    def run(self) -> MsgGenerator[FlightReport]:
        scanner = _LineScanner(
            self.setup, self._signals, ReadingBuffer(lambda name, doc: None, self._handlers)
        )
        yield from subs_wrapper(run_wrapper(scanner.run(), md=self._md), scanner.hear)
        return compare(scanner.lines, scanner.timed)


class _LineScanner:
    """Takes each line stepped and flown, forwards and backwards, and as scattered points."""

    def __init__(self, setup: _setup.ScanArguments, signals: Signals, buffer: ReadingBuffer) -> None:
        self._setup, self._buffer = setup, buffer
        # After the first signal come the same without its logarithm, and without its monitor as well.
        first = signals.quantities[0]
        linear = replace(first, optical_density=False)
        derived = Signals([first, linear, *[replace(linear, monitor=None)] * bool(first.monitor)])
        self._interruptions = InterruptionHandler(setup.shutter)
        publisher = Publisher(self._interruptions)
        dose = DoseKeeper(Ledger(setup.settings), setup, publisher)
        self._exposer = Exposer(setup, derived, self._interruptions, buffer, publisher, dose)
        self.lines: dict[str, Floats] = {}
        #: By name, the first line at one end of the dwell's range, and the same at the usual dwell.
        self.timed: dict[str, tuple[Floats, Floats]] = {}

    def hear(self, name: str, doc: Any) -> None:
        if name == "start":
            self._buffer.uid = self._buffer.uid or doc["uid"]
        self._buffer(name, doc)

    def run(self) -> MsgGenerator[None]:
        try:
            yield from self._interruptions.start()
            yield from finalize_wrapper(self._passes(), self._tidy)
        except GeneratorExit:
            self._setup.on_halt()
            raise
        finally:
            self._interruptions.end()

    def _passes(self) -> MsgGenerator[None]:
        setup, dwell = self._setup, self._setup.settings.dwell
        usual = dwell.seconds(1) if dwell else None
        yield from self._exposer.mover.close_shutter()
        yield from setup.count_time.remember()
        kinds = {"stepped": ["forwards", "backwards", "scattered"]}
        if setup.fly is not None:
            kinds["flown"] = ["forwards"] if setup.fly.untold or setup.routine else ["forwards", "backwards"]
        for kind, ways in kinds.items():
            rows: dict[str, list[Floats]] = {way: [] for way in ways}
            for row, way in product(range(setup.y.size), ways):
                rows[way].append((yield from self._line(kind, row, way, usual)))
            self.lines |= {f"{kind} {way}": np.array(rows[way])[:, 0] for way in ways}
            for seconds in sorted({dwell.min, dwell.max} - {dwell.seconds(1)}) if dwell else ():
                values = yield from self._line(kind, 0, "forwards", seconds)
                for suffix, *pair in zip(
                    ("", ", no monitor"), values[1:], rows["forwards"][0][1:], strict=False
                ):
                    self.timed[f"{kind} at {seconds:.3g} s{suffix}"] = pair[0], pair[1]

    def _line(self, kind: str, row: int, way: str, seconds: float | None) -> MsgGenerator[Floats]:
        """Return (signal, pixel)."""
        width = self._setup.x.size
        line = Shot(0, row * width, width, TRIAL, True, way == "backwards", dwell=seconds)
        if kind == "flown":
            values = yield from self._exposer.take(line, retake=False)
            if np.isnan(values).all():
                raise RuntimeError(f"A flown line gave no values.{self._exposer.readout.problem}")
            return values
        columns, points = np.arange(width), {}
        orders = {
            "forwards": columns,
            "backwards": columns[::-1],
            "scattered": np.argsort(GOLDEN * columns % 1),
        }
        for column in orders[way].tolist():
            point = Shot(0, line.first + column, 1, TRIAL, False, dwell=seconds)
            points[column] = yield from self._exposer.take(point, retake=False)
            if np.isnan(points[column]).all():  # As when a file had to be closed before it could be read.
                points[column] = yield from self._exposer.take(point, retake=True)
        return np.hstack([points[column] for column in range(width)])

    def _tidy(self) -> MsgGenerator[None]:
        yield from self._exposer.mover.close_shutter()
        yield from self._exposer.mover.put_back_count_time()
        if self._setup.fly is not None:
            yield from self._setup.fly.restore_velocity()
