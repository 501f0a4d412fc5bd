"""A plan that flies and steps the same lines, and says how they differ.

Queue Server reads the signature's annotations, so this module must not postpone their evaluation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isnan, nan
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.preprocessors import finalize_wrapper, run_wrapper, subs_wrapper
from bluesky.protocols import Movable, Readable
from bluesky.utils import Msg, MsgGenerator

from .._documents import Signals
from ..core import _checks
from ..core._arrays import Floats
from . import _setup
from ._buffer import ReadingBuffer
from ._fly_controller import FlyController
from ._line_match import match_lines
from ._placement import LinePlacer
from ._preflight import check_devices, with_origin
from ._scan import FlyArgument, ShutterArgument, staged
from ._shutter import Shutter
from ._signal import checked_signal

#: In pixels: the largest displacement that passes.
_TOLERANCE = 0.25
_MOST_LINES, _FEWEST_PIXELS, _MOST_PIXELS = 16, 16, 1024


@dataclass(frozen=True)
class FlightReport:
    """How flown lines differ from stepped ones. Distances are in pixels, and NaN if they could not be found.

    Attributes
    ----------
    direction : str
        "right", "unknown", or which flown lines come out mirrored.
    lag : float
        How much further along its way the stage is at a flown reading than at the stepped one.
    offset : float
        How much nearer to `x_stop` it is, whichever way it goes.
    gain : float
        The length of a flown line over that of a stepped one.
    backlash : float
        How much nearer to `x_stop` the stage is when stepped backwards than when stepped forwards.
    worst : float
        The furthest that any pixel is from its place when stepped forwards.
    lines : dict
        The (line, pixel) values: "stepped forwards", "flown backwards", and so on.
    """

    direction: str
    lag: float
    offset: float
    gain: float
    backlash: float
    worst: float
    lines: dict[str, Floats] = field(repr=False, compare=False)

    @property
    def passed(self) -> bool:
        return self.direction == "right" and self.worst <= _TOLERANCE

    def __str__(self) -> str:
        verdict = f"{'Passed' if self.passed else 'FAILED'}: pixels are up to {self.worst:.2f} out of place."
        if isnan(self.worst):
            verdict = "FAILED: the lines could not be matched. They need sharp, irregular features along x."
        distances = {"lag": self.lag, "offset": self.offset, "backlash": self.backlash}
        rows = [f"{name:10} {round(value, 2) + 0:+.2f} pixels" for name, value in distances.items()]
        return "\n".join([f"direction  {self.direction}", *rows, f"gain       {self.gain:.4f}", verdict])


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
    fly: FlyArgument,
    signal: str | dict[str, Any] | None = None,
    shutter: ShutterArgument = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator:
    """Step and fly a few lines of a test pattern both ways, and print the lag, direction, gain and backlash.

    The lines are flown and placed just as `adaptive_cur_scan` does it, and the arguments that the two share
    mean the same. A pause or a suspension ends this plan.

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
        With `direction`, `lag`, `offset`, `gain`, `backlash`, `worst`, `passed` and `lines`.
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
    setup = _setup.ScanDevices(
        detectors=_setup.checked_detectors(detectors),
        motors=(energy_motor, y_motor, x_motor),
        energies=np.array([energy], float),
        y=np.sort(y),
        x=_setup.checked_axis("x", x_start, x_stop, x_num),
        offsets=None,
        shutter=Shutter(shutter),
        fly=FlyController(fly, x_motor, None),
        steps_points=True,
        origin=(0.0, 0.0, 0.0),
    )
    signals, handlers = checked_signal(signal, setup.candidates, 1)
    md = {"plan_name": "commission_fly_scan", **_setup.checked_md(md)}
    if (yield Msg("RE_class")) is None:
        print(f"commission_fly_scan steps and flies {y.size} lines of {x_num} pixels, in both directions.")
        return None
    yield from check_devices(setup, signals, signal)
    setup = yield from with_origin(setup)
    scanner = _LineScanner(setup, signals, ReadingBuffer(lambda name, doc: None, handlers))
    yield from staged(subs_wrapper(run_wrapper(scanner.run(), md=md), scanner.hear), setup)
    print(report := compare(scanner.lines))
    return report


def compare(lines: dict[str, Floats]) -> FlightReport:
    """Measure every pass against the one that was stepped forwards."""
    passes = dict(lines)
    reference = passes.pop("stepped forwards")
    matches = {name: match_lines(values, reference) for name, values in passes.items()}
    half = (reference.shape[1] - 1) / 2
    worst = float(np.max([abs(match.shift) + abs(match.gain - 1) * half for match in matches.values()]))
    backlash = matches.pop("stepped backwards").shift
    forwards, backwards = matches["flown forwards"], matches.get("flown backwards")
    lag = nan if backwards is None else (forwards.shift - backwards.shift + backlash) / 2
    gain = float(np.mean([match.gain for match in matches.values()]))
    direction = "unknown" if isnan(gain) else "right"
    if mirrored := [name for name, match in matches.items() if match.mirrored]:
        direction = f"mirrored when {' and '.join(mirrored)}"
    offset = forwards.shift - (0.0 if backwards is None else lag)
    return FlightReport(direction, lag, offset, gain, backlash, worst, lines)


class _LineScanner:
    """Takes each line stepped and flown, forwards and backwards."""

    def __init__(self, setup: _setup.ScanDevices, signals: Signals, buffer: ReadingBuffer) -> None:
        assert setup.fly is not None
        self._setup, self._fly, self._signals, self._buffer = setup, setup.fly, signals, buffer
        self._placer = LinePlacer(setup.fly, signals)
        self.lines: dict[str, Floats] = {}

    def hear(self, name: str, doc: Any) -> None:
        if name == "start":
            self._buffer.uid = self._buffer.uid or doc["uid"]
        self._buffer(name, doc)

    def run(self) -> MsgGenerator[None]:
        yield from bps.clear_checkpoint()
        yield from finalize_wrapper(self._passes(), self._tidy)
        yield from bps.checkpoint()

    def _passes(self) -> MsgGenerator[None]:
        setup = self._setup
        yield from setup.shutter.set(False)
        yield from bps.mv(setup.motors[0], float(setup.energies[0]))
        yield from self._fly.ready_to_step(setup.detectors)
        for kind, take in (("stepped", self._step), ("flown", self._flight)):
            ways = ["forwards"] if kind == "flown" and self._fly.untold else ["forwards", "backwards"]
            rows: dict[str, list[Floats]] = {way: [] for way in ways}
            for y in setup.y.tolist():
                yield from bps.mv(setup.motors[1], y)
                yield from setup.shutter.set(True)
                for way in ways:
                    values = yield from take(y, way == "backwards")
                    rows[way].append(values[::-1] if way == "backwards" else values)
            self.lines |= {f"{kind} {way}": np.array(rows[way]) for way in ways}

    def _step(self, y: float, backwards: bool) -> MsgGenerator[Floats]:
        setup, values = self._setup, []
        for x in setup.x[:: -1 if backwards else 1].tolist():
            yield from bps.mv(setup.motors[2], x)
            self._buffer.listen(self._signals.inputs)
            yield from bps.trigger_and_read(setup.readables, name="stepped")
            values.append(self._signals.derive((yield from self._gather(self._signals.inputs)), 0)[0, 0])
        return np.array(values)

    def _flight(self, y: float, backwards: bool) -> MsgGenerator[Floats]:
        setup = self._setup
        line = setup.line(setup.energies[0], y, setup.x[0], setup.x.size, backwards=backwards)
        if setup.motors[2] not in setup.flyers:
            yield from bps.mv(setup.motors[2], float(setup.x[-1 if backwards else 0]))
        self._buffer.listen(self._placer.needed)
        yield from self._fly.fly(line, setup.origins)
        raw = yield from self._gather(self._placer.needed)
        values = self._placer.place(raw, line, lambda readings: self._signals.derive(readings, 0))[0]
        if np.isnan(values).all():
            raise RuntimeError(f"A flown line gave no values.{self._placer.problem}")
        return values

    def _gather(self, keys: list[str]) -> MsgGenerator[dict[str, Floats]]:
        raw = yield from self._buffer.take()
        if missing := [key for key in keys if key not in raw]:
            raise ValueError(f"No device gave a reading of {missing[0]!r}. Choose another data key.")
        return raw

    def _tidy(self) -> MsgGenerator[None]:
        yield from self._setup.shutter.set(False)
        yield from self._fly.restore_velocity()
