"""ophyd-async's own Motor, Pilatus and PandA, in mock mode, with a model of the hardware behind their PVs.

Time is worked out, not waited for: a free-running detector that is started before the stage is told to go
runs from the start of the move, and one that is started later runs from the end of the run-up plus `latency`.
"""

import asyncio
from pathlib import Path

import h5py
import numpy as np
from ophyd_async.core import (
    StaticPathProvider,
    UUIDFilenameProvider,
    callback_on_mock_put,
    set_mock_value,
)
from ophyd_async.epics.adcore import ADBaseDataType, ADWriterFactory, NDStatsIO
from ophyd_async.epics.adpilatus import PilatusDetector, PilatusTriggerMode
from ophyd_async.epics.motor import Motor
from ophyd_async.fastcs.panda import (
    DatasetTable,
    HDFPanda,
    PandaBitMux,
    PandaHdf5DatasetType,
    PandaPcompDirection,
    SeqTrigger,
    StaticPcompFlyableLogic,
    StaticSeqTableFlyableLogic,
)

from tests.plan.scans import TINY, Scan

ATTRIBUTES = (
    '<Attributes><Attribute name="I0" type="EPICS_PV" source="I0" dbrtype="DBR_DOUBLE"/></Attributes>'
)
#: The encoder's (units per count, units at count zero). It counts against the motor.
COUNTS = (-0.001, 7.0)


class Move:
    """A trapezoid of velocity. It stops short by a backlash distance of its own sign, and then creeps."""

    def __init__(self, start, end, speed, ramp, backlash=0.0):
        self.sign = np.sign(end - start)
        self.start, self.end, self.speed, self.ramp = start, end - backlash, speed, ramp

    def at(self, t):
        cruise_end = abs(self.end - self.start) / self.speed
        up, down = np.clip(t, 0, self.ramp), np.clip(t - cruise_end, 0, self.ramp)
        travel = (up**2 - down**2) / (2 * self.ramp) + np.clip(t, self.ramp, cruise_end) - self.ramp + down
        return self.start + self.sign * self.speed * travel

    def when(self, position):
        """When the stage passes a position at full speed."""
        return abs(position - self.start) / self.speed + self.ramp / 2


class File:
    def __init__(self, counter):
        self._counter, self._file = counter, None

    def capture(self, path, shapes):
        if self._file:
            self._file.close()
        self._file = None
        if path is not None:
            self._file = h5py.File(path, "x", libver="latest")
            self._data = [
                self._file.create_dataset(name, (0, *shape), "<f8", maxshape=(None, *shape))
                for name, shape in shapes.items()
            ]
            self._file.swmr_mode = True
            set_mock_value(self._counter, 0)

    def append(self, *columns):
        for data, column in zip(self._data, columns, strict=True):
            data.resize(len(data) + len(column), 0)
            data[-len(column) :] = column.reshape(-1, *data.shape[1:])
            data.flush()
        set_mock_value(self._counter, len(data))


class Hardware(Scan):
    """The camera's file also holds "I0", and the PandA's "x_enc" and "diode"."""

    def __init__(self, directory, *, sample=TINY, latency=0.0, shortest_period=0.0, vbas=0.0, **conditions):
        super().__init__("async", sample=sample, **conditions)
        self.latency, self._shortest_period, self._replay = latency, shortest_period, self.bl._replay
        self.vbas, self.counts, self.gates = vbas, COUNTS, set()
        self.paths = paths = StaticPathProvider(UUIDFilenameProvider(), directory)
        self.x = Motor("X", name="x")
        self.camera = PilatusDetector(
            "CAM:", ADWriterFactory.hdf(paths), plugins={"stats": NDStatsIO("STATS:")}, name="camera"
        )
        self.stats = self.camera.stats
        self.panda = HDFPanda("PANDA:", paths, name="panda")
        asyncio.run_coroutine_threadsafe(self._connect(), self.RE.loop).result()
        self.pcomp = StaticPcompFlyableLogic(self.panda.pcomp[1]).with_device("pcomp")
        self.seq = StaticSeqTableFlyableLogic(self.panda.seq[1]).with_device("seq")
        self.args[0], self.args[7] = [self.camera], self.x
        self._flight = self._start = None
        self.backlash = 0.0

    async def _connect(self):
        x, driver, hdf, panda = self.x, self.camera.driver, self.camera.hdf, self.panda
        for device in (x, self.camera, panda):
            await device.connect(mock=True)
        self._frames, self._captures = File(hdf.num_captured), File(panda.data.num_captured)
        table = DatasetTable(name=["x_enc", "diode"], dtype=[PandaHdf5DatasetType.FLOAT_64] * 2)
        for signal, value in [
            (x.velocity, 50),
            (x.max_velocity, 1e4),
            (x.acceleration_time, 0.006),
            (driver.acquire_time, 0.09),  # Left by the last user.
            (driver.acquire_period, 0.1),
            (driver.array_size_x, 1),
            (driver.array_size_y, 1),
            (driver.data_type, ADBaseDataType.FLOAT64),
            (driver.nd_attributes_file, ATTRIBUTES),
            (hdf.file_path_exists, True),
            (panda.data.directory_exists, True),
            (panda.data.datasets, table),
        ]:
            set_mock_value(signal, value)
        callback_on_mock_put(x.user_setpoint, self._move)
        callback_on_mock_put(x.velocity, lambda speed: max(speed, self.vbas))
        callback_on_mock_put(driver.acquire, self._acquire)
        callback_on_mock_put(driver.acquire_period, lambda period: max(period, self._shortest_period))
        callback_on_mock_put(hdf.capture, self._capture_frames)
        callback_on_mock_put(panda.data.capture, self._capture_positions)
        callback_on_mock_put(panda.pcap.arm, lambda on: set_mock_value(panda.pcap.active, on))
        for block in (panda.pcomp[1], panda.seq[1]):
            callback_on_mock_put(
                block.enable, lambda bit, block=block: set_mock_value(block.active, bit == PandaBitMux.ONE)
            )

    def set_limits(self, low, high):
        x = self.x
        for signal in (x.low_limit_travel, x.dial_low_limit_travel):
            set_mock_value(signal, low)
        for signal in (x.high_limit_travel, x.dial_high_limit_travel):
            set_mock_value(signal, high)

    def place_x(self, position):
        self._replay.arrive("x", position)
        set_mock_value(self.x.user_setpoint, position)
        set_mock_value(self.x.user_readback, position)

    def value(self, signal):
        return asyncio.run_coroutine_threadsafe(signal.get_value(), self.RE.loop).result()

    async def _capture_frames(self, on):
        hdf = self.camera.hdf
        path = Path(await hdf.file_path.get_value(), await hdf.file_name.get_value() + ".h5") if on else None
        self._frames.capture(path, {"/entry/data/data": (1, 1), "/entry/instrument/NDAttributes/I0": ()})

    async def _capture_positions(self, on):
        data = self.panda.data
        path = (
            Path(await data.hdf_directory.get_value(), await data.hdf_file_name.get_value()) if on else None
        )
        self._captures.capture(path, {"x_enc": (), "diode": ()})

    async def _move(self, target):
        x = self.x
        start, speed, ramp = [await s.get_value() for s in (x.user_readback, x.velocity, x.acceleration_time)]
        self._flight = Move(start, target, speed, ramp, self.backlash) if self._told(x) == "kickoff" else None
        if self._flight:
            await self._run_freely()
            await self._gate(self._flight)
        self.place_x(target)

    async def _acquire(self, on):
        driver = self.camera.driver
        set_mock_value(driver.armed, on)
        self._start = None
        if not on or await driver.trigger_mode.get_value() != PilatusTriggerMode.INTERNAL:
            return
        if self._told(self.camera) == "trigger":
            self._record(np.array([self._replay.position["x"]]), await driver.acquire_time.get_value())
        else:
            late = self._told(self.x) == "kickoff"
            self._start = (await self.x.acceleration_time.get_value() + self.latency) * late
            await self._run_freely()

    def _told(self, device):
        """What the plan last told a device to begin."""
        starts = ("set", "trigger", "prepare", "kickoff")
        told = (msg.command for msg in reversed(self.messages) if msg.obj is device)
        return next(command for command in told if command in starts)

    async def _run_freely(self):
        if self._start is None or self._flight is None:
            return
        driver, start, self._start = self.camera.driver, self._start, None
        num, live, period = [
            await s.get_value() for s in (driver.num_images, driver.acquire_time, driver.acquire_period)
        ]
        self._record(self._flight.at(start + live / 2 + np.arange(num) * max(period, live)), live)

    async def _gate(self, move):
        """Send the pulses of whichever block is enabled. The stage runs `latency` ahead of them."""
        (scale, offset), pcomp, seq = self.counts, self.panda.pcomp[1], self.panda.seq[1]
        counting = move.sign * np.sign(scale)
        if await pcomp.active.get_value():
            start, width, step, num, direction = [
                await s.get_value() for s in (pcomp.start, pcomp.width, pcomp.step, pcomp.pulses, pcomp.dir)
            ]
            assert direction == (
                PandaPcompDirection.POSITIVE if counting > 0 else PandaPcompDirection.NEGATIVE
            )
            assert (start - (move.start - offset) / scale) * counting > 0
            times = move.when(offset + scale * (start + counting * (width / 2 + step * np.arange(num))))
            live, self.gap = np.array([width, step - width]) * abs(scale) / move.speed
        elif await seq.active.get_value():
            table, tick = await seq.table.get_value(), 1e-6 * await seq.prescale.get_value()
            sides = [SeqTrigger.POSA_LT, SeqTrigger.POSA_GT][:: int(counting)]
            assert list(table.trigger) == [*sides, SeqTrigger.IMMEDIATE]
            assert (table.outa1.tolist(), table.outa2.any()) == ([False, False, True], False)
            live, self.gap = tick * table.time1[2], tick * table.time2[2]
            times = move.when(offset + scale * table.position[1]) + live / 2
            times = times + (live + self.gap) * np.arange(table.repeats[2])
        else:
            return
        positions = move.at(times + self.latency)
        driver = self.camera.driver
        self.gates.add(live)
        if await driver.trigger_mode.get_value() == PilatusTriggerMode.EXT_TRIGGER:
            live = await driver.acquire_time.get_value()
        exposures = self._record(positions, live, armed=await driver.armed.get_value())
        if await self.panda.pcap.active.get_value():
            self._captures.append(positions, exposures.det)
        for block in (pcomp, seq):
            asyncio.get_running_loop().call_soon(set_mock_value, block.active, False)

    def _record(self, positions, live, armed=True):
        with self._replay.counting_for(live):
            exposures = self._replay.expose(positions)
        if armed:
            self._frames.append(exposures.det, exposures.monitor)
        set_mock_value(self.stats.total, exposures.det[-1])
        return exposures
