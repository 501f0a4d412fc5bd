"""From the detectors' readings to emitted values, for points and lines alike."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from bluesky.plan_stubs import stage_all, unstage_all
from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from ..._documents import DISCARDED, DWELL, TRIAL, VALUES, Signals, pack_values
from ...core._arrays import Floats
from .._interruptions import InterruptionHandler
from .._publisher import Publisher
from .._setup import ScanArguments
from ..devices._devices import outermost, restage
from ..devices._external import FileStillOpen
from ..devices._file_names import check_restaging, writes_files
from ..faults._beam import BeamWatch
from ._buffer import ReadingBuffer
from ._shot import Shot

logger = logging.getLogger("bluesky_cur")


class Readout:
    """Gathers raw readings, derives and emits their values, and restages detectors that need it."""

    def __init__(
        self,
        setup: ScanArguments,
        signals: Signals,
        interruptions: InterruptionHandler,
        buffer: ReadingBuffer,
        publisher: Publisher,
    ) -> None:
        self.signals, self.buffer = signals, buffer
        #: What was wrong with the last shot that gave no values at all.
        self.problem = ""
        #: Whether detectors that also fly are set to take single frames.
        self.ready_to_step = False
        self._interruptions, self._publisher = interruptions, publisher
        self._readbacks = outermost(motor for motor in setup.motors[:2] if isinstance(motor, Readable))
        self._dwell, self._count_time = setup.settings.dwell, setup.count_time
        self._fly = setup.fly
        self.beam = BeamWatch()
        #: What the last shot counted, if that is a transmission with no monitor.
        self.photons: Floats | None = None
        #: The raw readings of the latest shot, line by line, and of any witness that it needed.
        self.heard: list[tuple[Shot, Mapping[str, Floats]]] = []
        #: With a free dwell, the readings of a transmission that counted no photon, and all of them.
        self._empty = self._counted = 0
        sources = outermost([*setup.detectors, *setup.flyers])
        self._writers = [device for device in sources if writes_files(device)]
        self._must_close = False

    def gather(self, names: Iterable[str]) -> MsgGenerator[dict[str, Floats]]:
        """Return what came for these data keys since the buffer began to listen, a row for each event."""
        disturbed = self._interruptions.disturbed
        raw = yield from self._take()
        for name in names:
            if not disturbed and not self.buffer.described(name):
                raise ValueError(f"signal {name!r} is unknown: no device gave that data key. Choose another.")
            raw.setdefault(name, np.empty(0))
        return raw

    def emit(
        self, shot: Shot, labels: Mapping[str, Any], values: Floats, *, delivered: int, spoilt: bool
    ) -> MsgGenerator[None]:
        """Emit a shot's values, which are (signal, pixel) in ascending order of pixel."""
        columns = {
            **labels,
            "cur_role": DISCARDED if spoilt else labels["cur_role"],
            "cur_count": shot.num,
            "cur_reversed": shot.backwards,
            "cur_delivered": delivered,
            "cur_packed": pack_values(values[0]),
            "cur_packed_others": pack_values(values[1:]),
        }
        yield from self._publisher.emit(VALUES, columns, self._readbacks)

    def derive(self, readings: Mapping[str, Floats], shot: Shot) -> Floats:
        """Return the readings' values as (signal, point): NaN where bad, +inf where saturated."""
        free = shot.dwell / self._dwell.full if shot.dwell and self._dwell else None
        readings, dwell = {**readings, DWELL: np.array([shot.dwell or 0.0])}, free or 1.0
        values, self.problem = self.signals.derive(readings, shot.energy, free), ""
        self.heard.append((shot, readings))
        if shot.role == TRIAL:
            return values
        monitored, transmission = self.signals.monitored, self.signals.transmission
        if transmission and not monitored:
            self.photons = transmission.photons(readings, shot.energy, dwell)
        flux = monitored.flux(readings, dwell) if monitored and monitored.monitor_min is None else None
        if flux is not None and not self._interruptions.disturbed:
            values[:, self.beam.dark(shot, flux)] = np.nan
            self.problem = self.beam.problem
        if transmission and free and shot.role != DISCARDED:
            kept = np.isfinite(values).all(axis=0)
            self._empty += int(
                np.count_nonzero(kept & (transmission.transmitted(readings, shot.energy, dwell) <= 0))
            )
            self._counted += int(kept.sum())
        return values

    def warnings(self) -> list[str]:
        text = (
            f"{self._empty} of {self._counted} readings counted no photon. Where a reading has under two on "
            "average, the optical density comes out too low, and the bound does not include that. If those "
            "places matter, raise dwell['min']."
        )
        return [text] if self._empty else []

    def restaged(self) -> None:
        """The detectors have new files, and have forgotten how they were prepared."""
        self.ready_to_step = self.buffer.filed = False
        self._count_time.forget()
        if self._fly is not None:
            self._fly.restaged()

    def reset_unless_filed(self, devices: list[Any]) -> MsgGenerator[None]:
        """An interrupted first read can lose the resource document, which only a new file makes good."""
        if not self.buffer.filed:
            yield from self.reset([device for device in devices if hasattr(device, "collect_asset_docs")])

    def reset(self, devices: list[Any]) -> MsgGenerator[None]:
        if self.buffer.filed:
            check_restaging(outermost(devices), "after an interruption")
        self.restaged()
        if not (yield from self._interruptions.attempt(restage(outermost(devices)))):
            raise RuntimeError("The detectors could not be staged again after an interruption.")

    def _take(self) -> MsgGenerator[dict[str, Floats]]:
        """A file that cannot be read while it is open is closed after each shot, by unstaging its writer."""
        if self._must_close:
            yield from self._interruptions.attempt(unstage_all(*reversed(self._writers)))
            raw = yield from self.buffer.take()
            self.restaged()
            if not (yield from self._interruptions.attempt(stage_all(*self._writers))):
                yield from self.reset(self._writers)
            return raw
        try:
            return (yield from self.buffer.take())
        except FileStillOpen as error:
            check_restaging(self._writers, "for each exposure, since its open file cannot be read")
            logger.warning(
                "%s So each exposure gets a file of its own, which is slow. Turn on SWMR, or set an "
                "Xspress3's total_points to 1, or choose an ROI as the signal.",
                error,
            )
        self._must_close = True
        yield from self.reset(self._writers)
        return {}
