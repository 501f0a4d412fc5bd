"""Real EPICS devices, connected on loopback to a soft IOC that replays a cube."""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import ophyd
from numpy.typing import ArrayLike
from ophyd import Component, Device, EpicsMotor, EpicsSignal, EpicsSignalRO

from . import _epics_detectors
from ._beamline import scan_args
from ._conditions import Conditions
from ._extras import require
from ._motor_faults import MotorFaults
from ._replay import UNITS, Replay

_LOOPBACK = "127.0.0.1"
_TIMEOUT = 30  # seconds


class _Monochromator(Device):
    energy = Component(EpicsMotor, "energy")


class _Stage(Device):
    y = Component(EpicsMotor, "y")
    x = Component(EpicsMotor, "x")


class _Counter(Device):
    """The put to `acquire` completes after the exposure, so the next read is of a fresh value."""

    counts = Component(EpicsSignalRO, "Value")
    acquire = Component(EpicsSignal, "Acquire", put_complete=True, kind="omitted")

    def __init__(self, prefix: str, *, name: str) -> None:
        super().__init__(f"{prefix}{name}:", name=name)
        self.counts.name = name

    def trigger(self) -> Any:
        return self.acquire.set(1)


class EpicsBeamline:
    """The devices that `soft_ioc` yields."""

    def __init__(self, prefix: str, axes: dict[str, Any], folder: Path, client: Any) -> None:
        self._prefix, self._folder, self._client, self._energies = prefix, folder, client, axes["energy"]
        self.mono = _Monochromator(prefix, name="mono")
        self.stage = _Stage(prefix, name="stage")
        self.det = _Counter(prefix, name="det")
        self.det.counts.kind = "hinted"
        self.monitor = _Counter(prefix, name="monitor")
        self.shutter = EpicsSignal(f"{prefix}shutter", name="shutter", string=True, put_complete=True)
        self.ring_current = EpicsSignalRO(f"{prefix}ring_current", name="ring_current")
        self.scan_args = scan_args(self.det, self.mono.energy, self.stage, axes)
        for device in (self.mono, self.stage, self.det, self.monitor, self.shutter, self.ring_current):
            device.wait_for_connection(timeout=_TIMEOUT)

    @property
    def exposures(self) -> Any:
        """How often each (energy, y, x) entry was exposed. Readable while the IOC runs."""
        return np.load(self._folder / "exposures.npy")

    @property
    def dose(self) -> Any:
        """The beam that each (y, x) pixel has had, as a share of a raster's at `full_dwell`."""
        return np.load(self._folder / "dose.npy") / len(self._energies)

    @cached_property
    def camera(self) -> Any:
        """An area detector whose frames, "camera_image", sum to `det`. SWMR is off at first."""
        return self._connected(partial(_epics_detectors.camera, self._prefix, self._folder))

    @cached_property
    def scaler(self) -> Any:
        """An ``EpicsScaler`` that reads "scaler_clock", "scaler_monitor" and "scaler_det"."""
        return self._connected(partial(_epics_detectors.scaler, self._prefix))

    def _connected(self, make: Callable[[], Any]) -> Any:
        with _devices_use(self._client):
            device = make()
            device.wait_for_connection(all_signals=True, timeout=_TIMEOUT)
        return device


@contextmanager
def soft_ioc(
    cube: ArrayLike,
    energies: ArrayLike,
    *,
    y: ArrayLike | None = None,
    x: ArrayLike | None = None,
    i0: ArrayLike | None = None,
    motors: Mapping[str, Mapping[str, Any]] | None = None,
    **conditions: Any,
) -> Iterator[EpicsBeamline]:
    """Serve a cube from a caproto IOC in a subprocess, for the length of a ``with`` block.

    The arguments are those of `SimBeamline`. Inside the block, this process's EPICS environment
    variables point at loopback and private ports. ophyd's control layer is left as it was.
    `motors` gives "energy", "y" or "x" the faults that a `SimBeamline` motor's ``misbehave`` takes.

    Yields
    ------
    beamline
        With `mono.energy`, `stage.y` and `stage.x` (``EpicsMotor``), `det` and `monitor` (a triggered
        ``EpicsSignalRO`` each), `shutter`, `ring_current`, `scan_args`, `exposures` and `dose`. `camera`
        and `scaler` are ophyd's own classes, and count for their `cam.acquire_time` and `preset_time`.
    """
    require("caproto")
    arguments = (np.asarray(cube), energies, y, x, i0, Conditions(**conditions))
    replay = Replay(*arguments)
    faults = {axis: MotorFaults(**(motors or {}).get(axis, {})) for axis in UNITS}
    prefix = f"SIM{uuid.uuid4().hex[:8]}:"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        np.save(folder / "exposures.npy", np.asarray(replay.exposures))
        np.save(folder / "dose.npy", replay.dose)
        stack.enter_context(_private_network())
        stack.enter_context(_ioc_process((prefix, folder, arguments, faults)))
        client = stack.enter_context(_client())
        with _devices_use(client):
            beamline = EpicsBeamline(prefix, replay.axes, folder, client)
        yield beamline


@contextmanager
def _private_network() -> Iterator[None]:
    """Keep Channel Access on loopback, with an idle socket standing in for the repeater."""
    with socket.socket(type=socket.SOCK_DGRAM) as repeater:
        repeater.bind((_LOOPBACK, 0))
        repeater_port = str(repeater.getsockname()[1])
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind((_LOOPBACK, 0))
            server_port = str(probe.getsockname()[1])
        settings = {
            "EPICS_CA_ADDR_LIST": _LOOPBACK,
            "EPICS_CAS_INTF_ADDR_LIST": _LOOPBACK,
            "EPICS_CAS_BEACON_ADDR_LIST": _LOOPBACK,
            "EPICS_CA_AUTO_ADDR_LIST": "NO",
            "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
            "EPICS_CA_SERVER_PORT": server_port,
            "EPICS_CAS_SERVER_PORT": server_port,
            "EPICS_CA_REPEATER_PORT": repeater_port,
            "EPICS_CAS_BEACON_PORT": repeater_port,
        }
        with patch.dict(os.environ, settings):
            yield


@contextmanager
def _ioc_process(arguments: tuple[Any, ...]) -> Iterator[None]:
    # caproto holds monitor updates back for 10 ms to batch them, which would be the length of a move.
    environment = {**os.environ, "CAPROTO_SERVER_HIGH_LOAD_TIMEOUT_SEC": "0.001"}
    command = [sys.executable, "-m", "sim_devices._ioc"]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,  # Ctrl-C pauses a scan; it must not reach the IOC.
    ) as process:
        assert process.stdin and process.stdout
        try:
            pickle.dump(arguments, process.stdin)
            process.stdin.flush()
            if process.stdout.readline().strip() != b"ready":
                raise RuntimeError("the soft IOC did not start; its own error is printed above")
            yield
        finally:
            process.kill()


@contextmanager
def _client() -> Iterator[Any]:
    """A client of our own: the shared one would go on searching for the IOC once it has gone."""
    from caproto.threading.client import Context

    context = Context(timeout=_TIMEOUT)
    try:
        yield context
    finally:
        context.disconnect()
        context.broadcaster.disconnect()


@contextmanager
def _devices_use(client: Any) -> Iterator[None]:
    """Signals keep the control layer they were made under, so the global one can be put back."""
    from caproto.threading.pyepics_compat import PV

    with patch.object(ophyd, "cl"), patch.object(PV, "default_context", lambda *_: client):
        ophyd.set_cl("caproto")
        yield
