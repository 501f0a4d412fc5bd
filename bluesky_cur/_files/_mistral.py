"""The normalised stacks of ALBA's MISTRAL microscope."""

from typing import TYPE_CHECKING

import numpy as np

from ..core._arrays import Floats
from . import _hdf5
from ._stack import Stack

if TYPE_CHECKING:
    import h5py

_STACKS = (
    "SpecNormalized/spectroscopy_normalized_aligned",
    "FastAligned/spec_aligned",
    "SpecNormalized/spectroscopy_normalized",
)


def holds_stack(file: "h5py.File") -> bool:
    """Tell whether the file has this layout."""
    return any(name in file for name in _STACKS)


def read(file: "h5py.File") -> Stack:
    """Read the aligned stack if there is one. It is divided by the flat field already, so its I0 is one."""
    name = next(name for name in _STACKS if name in file)
    data, group = _hdf5.read_images(file[name]), file[name].parent

    def positions(axis: str, length: int) -> Floats | None:
        size = _hdf5.read_axis(group.get(f"{axis}_pixel_size"))
        return size[0] * np.arange(length) if size is not None and size.size and size[0] > 0 else None

    y, x = positions("y", data.shape[1]), positions("x", data.shape[2])
    return Stack(
        data=data,
        energies=_hdf5.read_axis(group.get("energy")),
        energy_unit=_hdf5.attribute(group.get("energy"), "units"),
        y=y,
        x=x,
        position_unit="" if x is None or y is None else "um",
        i0=np.ones(1),
        notes=[f"Reading {name}, which is transmission, so I0 is 1."],
    )
