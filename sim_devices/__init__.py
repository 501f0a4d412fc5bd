"""Simulated beamlines that replay a cube, and cubes for them to replay."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._async_beamline import AsyncSimBeamline
    from ._beamline import SimBeamline
    from ._datasets import DATASETS, fetch_dataset, local_datasets
    from ._epics_beamline import soft_ioc
    from ._hdf5 import HDF5Handler
    from ._phantom import Sample, phantom
    from ._photon_source import PhotonSource
    from ._source import SimSource

__all__ = [
    "DATASETS",
    "AsyncSimBeamline",
    "HDF5Handler",
    "PhotonSource",
    "Sample",
    "SimBeamline",
    "SimSource",
    "fetch_dataset",
    "local_datasets",
    "phantom",
    "soft_ioc",
]

_MODULES = {
    "AsyncSimBeamline": "_async_beamline",
    "DATASETS": "_datasets",
    "HDF5Handler": "_hdf5",
    "PhotonSource": "_photon_source",
    "Sample": "_phantom",
    "SimBeamline": "_beamline",
    "SimSource": "_source",
    "fetch_dataset": "_datasets",
    "local_datasets": "_datasets",
    "phantom": "_phantom",
    "soft_ioc": "_epics_beamline",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
