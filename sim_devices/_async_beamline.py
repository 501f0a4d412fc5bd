"""A simulated beamline of ophyd-async devices."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ._beamline import Beamline
from ._extras import require
from ._replay import Conditions, Replay


class AsyncSimBeamline(Beamline):
    """`SimBeamline`, with its options and attributes, made of ophyd-async devices.

    The devices are soft and need no connecting. `ring_current` and `count_time` stay classic signals.
    Once staged, `stage.x` flies a ``FlyMotorInfo``: at once, or in its
    `time_for_move` if the beamline has a `dwell`.

    Parameters
    ----------
    directory : path, optional
        Where `file_det` writes.
    acceleration_time : float, optional
        Seconds that the stage takes to reach flying speed. As on a real ``Motor``, ``prepare`` goes back by
        the run-up, and ``kickoff`` is done when the run-up is. A detector on its own clock that is kicked
        off before the stage takes its first frames during the run-up.
    """

    def __init__(
        self,
        cube: Any,
        energies: ArrayLike,
        *,
        y: ArrayLike | None = None,
        x: ArrayLike | None = None,
        i0: ArrayLike | None = None,
        directory: str | PathLike[str] | None = None,
        acceleration_time: float = 0.0,
        **conditions: Any,
    ) -> None:
        require("ophyd_async")
        from ._async_devices import Detector, Motors, MultiChannelAnalyser, Shutter

        if not 0 <= acceleration_time < float("inf"):
            raise ValueError("acceleration_time must be finite and not negative")
        replay = Replay(cube, energies, y, x, i0, Conditions(**conditions))
        super().__init__(replay, timed="full_dwell" in conditions)
        self._directory = directory
        self.mono = Motors(replay, "energy", name="mono")
        self.stage = Motors(replay, "y", "x", name="stage", acceleration_time=acceleration_time)
        self.shutter = Shutter(replay, name="shutter")
        self.det = Detector(replay, name="det")
        self.monitor = Detector(replay, name="monitor")
        self.mca = MultiChannelAnalyser(replay, name="mca")

    @cached_property
    def file_det(self) -> Any:
        """A ``StandardDetector`` that writes "file_det" and "file_det_monitor" to HDF5.

        When `stage.x` flies, the frames of its ``TriggerInfo`` divide the flight into equal pixels,
        so a flight runs between the outer edges of the first and last pixel.
        """
        from ._async_file_detector import FileDetector

        if self._directory is None:
            raise ValueError("file_det needs a place to write: pass directory= to AsyncSimBeamline")
        return FileDetector(self._replay, self.stage.x.logic, Path(self._directory), name="file_det")
