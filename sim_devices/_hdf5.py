"""The HDF5 files that simulated detectors write, laid out as areaDetector lays them out."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ._lazy_cube import Floats

DATASET = "/entry/data/data"


def write_frames(path: Path, frames: Floats) -> None:
    import h5py

    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "x") as file:
        file[DATASET] = frames


class HDF5Handler:
    """Read the datums of a flyer that delivers to a file.

    Register it with ``event_model.Filler({"AD_HDF5": HDF5Handler})``.
    """

    specs: ClassVar = {"AD_HDF5"}

    def __init__(self, path: str, frame_per_point: int = 1) -> None:
        import h5py

        with h5py.File(path, "r") as file:
            frames = np.asarray(file[DATASET])
        self._points = frames.reshape(-1, frame_per_point, *frames.shape[1:])

    def __call__(self, point_number: int) -> Any:
        return self._points[point_number]
