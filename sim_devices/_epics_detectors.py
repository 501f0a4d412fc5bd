"""ophyd's own area detector and scaler, as a beamline's profile would have them."""

from pathlib import Path

from ophyd import Component, EpicsScaler, SimDetector, SingleTrigger
from ophyd.areadetector.filestore_mixins import FileStoreHDF5IterativeWrite
from ophyd.areadetector.plugins import HDF5Plugin_V33


class _Writer(HDF5Plugin_V33, FileStoreHDF5IterativeWrite):
    pass


class _Camera(SingleTrigger, SimDetector):
    hdf5 = Component(_Writer, "HDF1:", write_path_template="/", read_attrs=[])


def camera(prefix: str, directory: Path) -> SimDetector:
    device = _Camera(f"{prefix}camera:", name="camera", read_attrs=["hdf5"])
    device.hdf5.write_path_template = device.hdf5.read_path_template = f"{directory}/"
    return device


def scaler(prefix: str) -> EpicsScaler:
    device = EpicsScaler(f"{prefix}scaler", name="scaler")
    device.channels.read_attrs = ["chan1", "chan2", "chan3"]
    for number, name in enumerate(("clock", "monitor", "det"), 1):
        getattr(device.channels, f"chan{number}").name = f"scaler_{name}"
    return device
