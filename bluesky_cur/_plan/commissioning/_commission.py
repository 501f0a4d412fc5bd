"""Flying and stepping the same lines, to see how they differ."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.preprocessors import finalize_wrapper, run_wrapper, subs_wrapper
from bluesky.protocols import Triggerable
from bluesky.utils import MsgGenerator

from ..._documents import DWELL, Signals
from ...core import _checks
from ...core._arrays import Floats
from ...core._dwell import Dwell
from ...core.readings import GOLDEN
from .. import _setup
from ..devices._count_time import CountTime
from ..devices._devices import read_all, restage, trigger_all
from ..devices._external import FileStillOpen
from ..devices._shutter import Shutters
from ..exposure._buffer import ReadingBuffer
from ..flight._fly_controller import FlyController
from ..flight._placement import LinePlacer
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
        self._dwell = free = None if given.dwell is None else Dwell.checked(given.dwell)
        self.setup = _setup.ScanDevices(
            detectors=_setup.checked_detectors(given.detectors),
            motors=(given.energy_motor, given.y_motor, given.x_motor),
            energies=np.array([given.energy], float),
            y=np.sort(y),
            x=_setup.checked_axis("x", given.x_start, given.x_stop, given.x_num),
            offsets=None,
            shutter=Shutters(given.shutter, given.fast_shutter),
            count_time=CountTime(given.count_time, free),
            fly=None if given.fly is None else FlyController(given.fly, given.x_motor, None, free),
            steps_points=True,
            origin=(0.0, 0.0, 0.0),
        )
        self._signal = given.signal
        self._signals, self._handlers = checked_signal(
            given.signal, self.setup.candidates, 1, free_dwell=free is not None
        )
        self._md = {"plan_name": "commission_fly_scan", **_setup.checked_md(given.md)}

    def fit_to_devices(self) -> MsgGenerator[None]:
        self._signals, _ = yield from check_devices(self.setup, self._signals, self._signal, self._dwell)
        self.setup = yield from with_origin(self.setup)
        self._dwell = yield from usable_dwell(self.setup, self._dwell, self._signals)

    def run(self) -> MsgGenerator[FlightReport]:
        buffer = ReadingBuffer(lambda name, doc: None, self._handlers)
        scanner = _LineScanner(self.setup, self._signals, self._dwell, buffer)
        yield from subs_wrapper(run_wrapper(scanner.run(), md=self._md), scanner.hear)
        return compare(scanner.lines, scanner.timed)


class _LineScanner:
    """Takes each line stepped and flown, forwards and backwards, and as scattered points."""

    def __init__(
        self, setup: _setup.ScanDevices, signals: Signals, dwell: Dwell | None, buffer: ReadingBuffer
    ) -> None:
        self._setup, self._signals, self._dwell, self._buffer = setup, signals, dwell, buffer
        # After the first signal come the same without its logarithm, and without its monitor as well.
        first = signals.quantities[0]
        linear = replace(first, optical_density=False)
        self._derived = Signals([first, linear, *[replace(linear, monitor=None)] * bool(first.monitor)])
        self._placer = None if setup.fly is None else LinePlacer(setup.fly, signals)
        self._seconds, self._y = 0.0, np.nan
        self.lines: dict[str, Floats] = {}
        #: By name, the first line at one end of the dwell's range, and the same at the usual dwell.
        self.timed: dict[str, tuple[Floats, Floats]] = {}

    def hear(self, name: str, doc: Any) -> None:
        if name == "start":
            self._buffer.uid = self._buffer.uid or doc["uid"]
        self._buffer(name, doc)

    def run(self) -> MsgGenerator[None]:
        yield from bps.clear_checkpoint()
        yield from finalize_wrapper(self._passes(), self._tidy)
        yield from bps.checkpoint()

    def _passes(self) -> MsgGenerator[None]:
        setup, dwell = self._setup, self._dwell
        yield from setup.shutter.set(False)
        yield from setup.count_time.remember()
        yield from bps.mv(setup.motors[0], float(setup.energies[0]))
        takes = {"stepped": (self._step, ["forwards", "backwards", "scattered"])}
        if setup.fly is not None:
            takes["flown"] = self._flight, ["forwards"] if setup.fly.untold else ["forwards", "backwards"]
        for kind, (take, ways) in takes.items():
            rows: dict[str, list[Floats]] = {way: [] for way in ways}
            if setup.fly is not None and kind == "flown":
                yield from restage(setup.fly.refiled)
                setup.fly.restaged()
                setup.count_time.forget()
            yield from self._count_for(dwell.seconds(1) if dwell else None)
            for y in setup.y.tolist():
                for way in ways:
                    rows[way].append((yield from take(y, way)))
            self.lines |= {f"{kind} {way}": np.array(rows[way])[:, 0] for way in ways}
            for seconds in sorted({dwell.min, dwell.max} - {dwell.seconds(1)}) if dwell else ():
                yield from self._count_for(seconds)
                values = yield from take(float(setup.y[0]), "forwards")
                for suffix, *pair in zip(
                    ("", ", no monitor"), values[1:], rows["forwards"][0][1:], strict=False
                ):
                    self.timed[f"{kind} at {seconds:.3g} s{suffix}"] = pair[0], pair[1]

    def _count_for(self, seconds: float | None) -> MsgGenerator[None]:
        setup = self._setup
        if seconds is not None:
            yield from setup.count_time.set(seconds)
            self._seconds = setup.count_time.seconds
            if setup.fly is not None:
                setup.fly.timing.count_for(self._seconds)

    def _derive(self, readings: Mapping[str, Floats]) -> Floats:
        share = self._seconds / self._dwell.full if self._dwell else None
        return self._derived.derive({**readings, DWELL: np.array([self._seconds])}, 0, share)

    def _reach(self, y: float) -> MsgGenerator[None]:
        if y != self._y:
            yield from bps.mv(self._setup.motors[1], y)
        self._y = y
        yield from self._setup.shutter.set(True)

    def _step(self, y: float, way: str) -> MsgGenerator[Floats]:
        setup, fast, columns = self._setup, self._setup.shutter.fast, np.arange(self._setup.x.size)
        if setup.fly is not None:
            yield from setup.fly.ready_to_step(setup.detectors)
        yield from setup.count_time.prepare()
        yield from self._reach(y)
        values = np.empty((len(self._derived), columns.size))
        orders = {
            "forwards": columns,
            "backwards": columns[::-1],
            "scattered": np.argsort(GOLDEN * columns % 1),
        }
        for column in orders[way]:
            yield from bps.mv(setup.motors[2], float(setup.x[column]))
            self._buffer.listen(self._signals.inputs, stepped=True)
            yield from fast.set(True)
            yield from trigger_all([each for each in setup.readables if isinstance(each, Triggerable)])
            yield from bps.create("stepped")
            yield from read_all(setup.readables)
            yield from bps.save()
            yield from fast.set(False)
            values[:, column] = self._derive((yield from self._gather(self._signals.inputs)))[:, 0]
        return values

    def _flight(self, y: float, way: str) -> MsgGenerator[Floats]:
        setup, fast, backwards = self._setup, self._setup.shutter.fast, way == "backwards"
        assert setup.fly is not None and self._placer is not None
        line = setup.line(setup.energies[0], y, setup.x[0], setup.x.size, backwards=backwards)
        yield from self._reach(y)
        if setup.motors[2] not in setup.flyers:
            yield from bps.mv(setup.motors[2], float(setup.x[-1 if backwards else 0]))
        self._buffer.listen(self._placer.needed)
        yield from setup.fly.fly(line, setup.origins, fast.set(True), fast.set(False))
        values = self._placer.place((yield from self._gather(self._placer.needed)), line, self._derive)
        if np.isnan(values).all():
            raise RuntimeError(f"A flown line gave no values.{self._placer.problem}")
        return values[:, :: -1 if backwards else 1]

    def _gather(self, keys: list[str]) -> MsgGenerator[dict[str, Floats]]:
        try:
            raw = yield from self._buffer.take()
        except FileStillOpen as error:
            raise OSError(f"{error} Turn on SWMR, or choose an ROI as the signal.") from error
        if missing := [key for key in keys if key not in raw]:
            raise ValueError(f"No device gave a reading of {missing[0]!r}. Choose another data key.")
        return raw

    def _tidy(self) -> MsgGenerator[None]:
        yield from self._setup.shutter.set(False)
        yield from self._setup.count_time.put_back()
        if self._setup.fly is not None:
            yield from self._setup.fly.restore_velocity()
