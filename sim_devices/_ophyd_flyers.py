"""Classic flyers that sweep x along one line, and differ in how they hand over the values."""

import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from event_model import compose_resource
from ophyd import Device, DeviceStatus

from ._fields import data_key
from ._hdf5 import write_frames
from ._lazy_cube import Floats
from ._ophyd_devices import Motor, after
from ._replay import Replay


class Flyer(Device):
    """Flies the line it was prepared for and keeps the readings until they are collected."""

    def __init__(self, replay: Replay, motor: Motor, fields: Sequence[str], stream: str | None) -> None:
        super().__init__(name="flyer")
        self._replay, self._motor, self._fields, self._stream = replay, motor, tuple(fields), stream
        self._centres: Floats | None = None
        self._flight: DeviceStatus | None = None
        self._columns: dict[str, Any] = {}

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [field for field in self._fields if field == "det"]}

    def prepare(self, line: Any) -> DeviceStatus:
        """Go to the start of a line of `line.num` pixels, centred from `line.start` to `line.stop`."""
        if line.num < 1:
            raise ValueError(f"a line needs at least one pixel, not {line.num}")
        self._motor.check_value(line.stop)
        self._centres = np.linspace(line.start, line.stop, line.num)
        self._flight, self._columns, self._dwell = None, {}, getattr(line, "dwell", None)
        return self._motor.set(line.start)

    def kickoff(self) -> DeviceStatus:
        if self._centres is None:
            raise RuntimeError(f"{self.name} must be prepared with a line before kickoff")
        centres = self._centres
        flight = self._flight = DeviceStatus(self)

        def land() -> None:
            try:
                if self._flight is flight:
                    with self._replay.counting_for(self._dwell):
                        exposures = self._replay.expose(centres)
                    self._motor.arrive(float(centres[-1]))
                    readings = {field: getattr(exposures, field) for field in self._fields}
                    self._store({**readings, self._motor.name: centres})
            except Exception as error:
                flight.set_exception(error)
            else:
                flight.set_finished()

        after(self._replay.wait * len(centres), land)
        started = DeviceStatus(self)
        started.set_finished()
        return started

    def complete(self) -> DeviceStatus:
        if self._flight is None:
            raise RuntimeError(f"{self.name} must be kicked off before complete")
        return self._flight

    def unstage(self) -> list[object]:
        self._flight = None
        return super().unstage()

    def describe_collect(self) -> dict[str, Any]:
        keys = {field: self._describe(field) for field in (*self._fields, self._motor.name)}
        return keys if self._stream is None else {self._stream: keys}

    def _describe(self, field: str) -> dict[str, Any]:
        return data_key(field)

    def _store(self, columns: dict[str, Any]) -> None:
        self._columns = columns

    def _drain(self) -> dict[str, Any]:
        columns, self._columns = self._columns, {}
        return columns


def _event(data: dict[str, Any]) -> dict[str, Any]:
    now = time.time()
    return {"time": now, "data": data, "timestamps": dict.fromkeys(data, now)}


class EventFlyer(Flyer):
    """One event per pixel."""

    def collect(self) -> Iterator[dict[str, Any]]:
        columns = self._drain()
        for row in zip(*columns.values(), strict=True):
            yield _event(dict(zip(columns, row, strict=True)))


class PageFlyer(Flyer):
    """One event page per line."""

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        if columns := self._drain():
            times = [time.time()] * len(columns[self._motor.name])
            data = {field: list(values) for field, values in columns.items()}
            yield {"time": times, "data": data, "timestamps": dict.fromkeys(data, times)}


class ArrayFlyer(Flyer):
    """One event per line, holding arrays."""

    def _describe(self, field: str) -> dict[str, Any]:
        return data_key(field, len(self._replay.axes["x"] if self._centres is None else self._centres))

    def collect(self) -> Iterator[dict[str, Any]]:
        if columns := self._drain():
            yield _event(columns)


class FileFlyer(EventFlyer):
    """One event per pixel, whose first field is a datum in the line's HDF5 file."""

    names_files_afresh = True

    def __init__(self, *args: Any, directory: Path) -> None:
        super().__init__(*args)
        self._directory = directory.resolve()
        self._assets: list[tuple[str, Any]] = []

    def _describe(self, field: str) -> dict[str, Any]:
        if field == self._fields[0]:
            return {**data_key(field, 1), "external": "FILESTORE:"}
        return data_key(field)

    def _store(self, columns: dict[str, Any]) -> None:
        frames, name = columns[self._fields[0]], f"{uuid.uuid4()}.h5"
        write_frames(self._directory / name, frames)
        resource = compose_resource(
            spec="AD_HDF5",
            root=str(self._directory),
            resource_path=name,
            resource_kwargs={"frame_per_point": 1},
        )
        datums = [
            resource.compose_datum(datum_kwargs={"point_number": number}, validate=False)
            for number in range(len(frames))
        ]
        self._assets = [("resource", resource.resource_doc), *(("datum", datum) for datum in datums)]
        super()._store({**columns, self._fields[0]: [datum["datum_id"] for datum in datums]})

    def collect_asset_docs(self) -> Iterator[tuple[str, Any]]:
        assets, self._assets = self._assets, []
        yield from assets

    def collect(self) -> Iterator[dict[str, Any]]:
        for event in super().collect():
            yield {**event, "filled": {self._fields[0]: False}}
