"""An ophyd-async detector whose values reach only an HDF5 file, stepped or flown."""

import asyncio
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ophyd_async.core import (
    DetectorAcquireLogic,
    DetectorDataLogic,
    DetectorTriggerLogic,
    StandardDetector,
    StreamResourceDataProvider,
    StreamResourceInfo,
    soft_signal_r_and_setter,
)

from ._async_devices import Flight, MotorLogic
from ._hdf5 import DATASET
from ._replay import Exposures, Replay

_MONITOR_DATASET = "/entry/instrument/NDAttributes/monitor"
_CHUNK = (1024,)


class _Triggers(DetectorTriggerLogic):
    frames = 1
    external = False
    #: The share of a frame's period in which it is exposed.
    duty = 1.0
    #: Zero if it counts for as long as it did, or for a gate.
    livetime = 0.0

    def get_deadtime(self, config_values: Any) -> float:
        return 0.0

    async def prepare_internal(self, num: int, livetime: float, deadtime: float) -> None:
        self._arm(num, livetime, external=False)
        self.duty = livetime / (livetime + deadtime) if livetime else 1.0

    async def prepare_edge(self, num: int, livetime: float) -> None:
        self._arm(num, livetime, external=True)

    async def prepare_level(self, num: int) -> None:
        self._arm(num, 0.0, external=True)

    def _arm(self, frames: int, livetime: float, *, external: bool) -> None:
        if not frames:
            raise ValueError("this detector cannot run without end; give number_of_events")
        self.frames, self.external, self.duty, self.livetime = frames, external, 1.0, livetime


class _Writer(DetectorDataLogic):
    """One file from the first prepare until unstage, readable meanwhile in SWMR mode."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._file: h5py.File | None = None
        self._datasets: list[h5py.Dataset] = []
        self.frames_written, self._set_frames_written = soft_signal_r_and_setter(int, 0)

    def get_hinted_fields(self, datakey_name: str) -> Sequence[str]:
        return [datakey_name]

    async def prepare_unbounded(self, datakey_name: str) -> StreamResourceDataProvider:
        self._directory.mkdir(parents=True, exist_ok=True)
        path = self._directory / f"{uuid.uuid4()}.h5"
        datasets = {datakey_name: DATASET, f"{datakey_name}_monitor": _MONITOR_DATASET}
        self._file = h5py.File(path, "x", libver="latest")
        self._datasets = [
            self._file.create_dataset(dataset, (0,), "<f8", maxshape=(None,), chunks=_CHUNK)
            for dataset in datasets.values()
        ]
        self._file.swmr_mode = True
        self._set_frames_written(0)
        resources = [
            StreamResourceInfo(
                data_key=key, shape=(), chunk_shape=_CHUNK, dtype_numpy="<f8", parameters={"dataset": dataset}
            )
            for key, dataset in datasets.items()
        ]
        uri = path.as_uri().replace("file://", "file://localhost", 1)
        return StreamResourceDataProvider(uri, resources, "application/x-hdf5", self.frames_written)

    def append(self, exposures: Exposures) -> None:
        start = len(self._datasets[0])
        stop = start + len(exposures.det)
        for dataset, values in zip(self._datasets, (exposures.det, exposures.monitor), strict=True):
            dataset.resize((stop,))
            dataset[start:] = values
            dataset.flush()
        self._set_frames_written(stop)

    async def stop(self) -> None:
        if self._file:
            self._file.close()


class _Acquisition(DetectorAcquireLogic):
    """Frames follow x's flight if it is prepared for one."""

    def __init__(
        self, name: str, replay: Replay, x: MotorLogic, triggers: _Triggers, writer: _Writer
    ) -> None:
        self._name, self._replay, self._x = name, replay, x
        self._triggers, self._writer = triggers, writer
        self._early = False

    async def start_acquiring(self) -> None:
        flight, external = self._x.flight, self._triggers.external
        self._early = not external and flight is not None and not flight.up_to_speed
        if external or (flight and flight.covered is None):
            self._x.on_landing = self._record
        elif flight:
            self._record(flight)
        else:
            for _ in range(self._triggers.frames):
                with self._replay.counting_for(self._triggers.livetime):
                    self._replay.trigger(self._name)
                    wait = self._replay.wait
                await asyncio.sleep(wait)
                self._writer.append(self._replay.latest)

    def _record(self, flight: Flight) -> None:
        self._x.flight = self._x.on_landing = None
        shares = (np.arange(self._triggers.frames) + self._triggers.duty / 2) / self._triggers.frames
        shares -= flight.ramp * self._early
        covered = flight.covered or 0.0
        # A stage that halts sends no more triggers, but the detector's own clock runs on.
        shares = shares[shares <= covered] if self._triggers.external else shares.clip(max=covered)
        if shares.size:
            gate = flight.info.time_for_move / self._triggers.frames
            with self._replay.counting_for(self._triggers.livetime or gate):
                self._writer.append(self._replay.expose(flight.at(shares)))

    async def wait_for_idle(self) -> None:
        """The detector is idle as soon as its last frame is written."""

    async def ensure_stopped(self) -> None:
        self._x.on_landing = None


class FileDetector(StandardDetector):
    names_files_afresh = True

    def __init__(self, replay: Replay, x: MotorLogic, directory: Path, *, name: str) -> None:
        triggers, writer = _Triggers(), _Writer(directory.resolve())
        self.frames_written = writer.frames_written
        self.nd_attributes_file, _ = soft_signal_r_and_setter(
            str, f'<Attributes><Attribute name="{name}_monitor" dbrtype="DBR_DOUBLE"/></Attributes>'
        )
        self.add_detector_logics(triggers, _Acquisition(name, replay, x, triggers, writer), writer)
        super().__init__(name=name)
