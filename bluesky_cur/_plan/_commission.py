"""A plan that flies and steps the same lines, and says how they differ.

Queue Server reads the signature's annotations, so this module must not postpone their evaluation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.preprocessors import finalize_wrapper, run_wrapper, subs_wrapper
from bluesky.protocols import Movable, Readable, Triggerable
from bluesky.utils import Msg, MsgGenerator

from .._documents import DWELL, Signals
from ..core import _checks
from ..core._arrays import Floats
from ..core._dwell import Dwell
from ..core.measurements import GOLDEN
from . import _setup
from ._buffer import ReadingBuffer
from ._count_time import CountTime
from ._devices import read_all, restage, trigger_all
from ._dwell_range import find_timed_devices, usable_dwell
from ._external import FileStillOpen
from ._flight_report import compare
from ._fly_controller import FlyController
from ._placement import LinePlacer
from ._preflight import check_devices, with_arithmetic, with_origin
from ._scan import CountTimeArgument, FastShutterArgument, FlyArgument, ShutterArgument, staged
from ._shutter import Shutters
from ._signal import checked_signal

_MOST_LINES, _FEWEST_PIXELS, _MOST_PIXELS = 16, 16, 1024


def commission_fly_scan(
    detectors: Sequence[Readable],
    energy_motor: Movable,
    energy: float,
    y_motor: Movable,
    y_positions: Sequence[float],
    x_motor: Movable,
    x_start: float,
    x_stop: float,
    x_num: int,
    *,
    fly: FlyArgument = None,
    signal: str | dict[str, Any] | None = None,
    shutter: ShutterArgument = None,
    fast_shutter: FastShutterArgument = None,
    dwell: dict[str, float] | None = None,
    count_time: CountTimeArgument = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator:
    """Step and fly a few lines of a test pattern both ways, and print the lag, direction, gain and backlash.

    The lines are flown and placed just as `adaptive_cur_scan` does it, and the arguments that the two share
    mean the same. With `dwell`, the first line is also taken at both ends of the range, to see that counts
    are in proportion to it. Without `fly`, the lines are only stepped.
    A pause or a suspension ends this plan.

    Parameters
    ----------
    energy : float
        An energy at which the pattern has contrast.
    y_positions : list of float
        Where the lines are: 1 to 16 of them.
    x_num : int
        The pixels in a line: 16 to 1024.

    Returns
    -------
    FlightReport
        With `direction`, `lag`, `offset`, `gain`, `backlash`, `worst`, `scatter`, `linearity`, `passed`
        and `lines`.
    """
    y = _checks.numbers("y_positions", y_positions)
    if not (y.ndim == 1 and 1 <= y.size <= _MOST_LINES and np.isfinite(y).all()):
        raise ValueError(
            f"y_positions must be a list of 1 to {_MOST_LINES} numbers, not {y_positions!r:.80}."
        )
    if not (_checks.is_integer(x_num) and _FEWEST_PIXELS <= x_num <= _MOST_PIXELS):
        raise ValueError(f"x_num must be {_FEWEST_PIXELS} to {_MOST_PIXELS} pixels, not {x_num!r:.80}.")
    if not _checks.is_number(energy):
        raise ValueError(f"energy must be one number, not {energy!r:.80}.")
    free = None if dwell is None else Dwell.checked(dwell)
    setup = _setup.ScanDevices(
        detectors=_setup.checked_detectors(detectors),
        motors=(energy_motor, y_motor, x_motor),
        energies=np.array([energy], float),
        y=np.sort(y),
        x=_setup.checked_axis("x", x_start, x_stop, x_num),
        offsets=None,
        shutter=Shutters(shutter, fast_shutter),
        count_time=CountTime(count_time, free),
        fly=None if fly is None else FlyController(fly, x_motor, None, free),
        steps_points=True,
        origin=(0.0, 0.0, 0.0),
    )
    signals, handlers = checked_signal(signal, setup.candidates, 1, free_dwell=free is not None)
    md = {"plan_name": "commission_fly_scan", **_setup.checked_md(md)}
    if (yield Msg("RE_class")) is None:
        print(f"commission_fly_scan steps and flies {y.size} lines of {x_num} pixels, in both directions.")
        return None
    signals = yield from with_arithmetic(setup, signals, free_dwell=free is not None)
    yield from check_devices(setup, signals, signal)
    setup = yield from with_origin(setup)
    if free is not None:
        yield from find_timed_devices(setup, signals)
        free = yield from usable_dwell(setup, free, signals)
    elif setup.fly is not None:
        yield from setup.fly.try_slowest()
    scanner = _LineScanner(setup, signals, free, ReadingBuffer(lambda name, doc: None, handlers))
    yield from staged(subs_wrapper(run_wrapper(scanner.run(), md=md), scanner.hear), setup)
    print(report := compare(scanner.lines, scanner.timed))
    return report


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
                setup.fly.count_for(self._seconds)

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
