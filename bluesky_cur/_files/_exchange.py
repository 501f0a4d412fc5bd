"""Data Exchange HDF5, the layout that MANTiS uses."""

import re
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from . import _flats, _hdf5
from ._details import Tree
from ._paths import FileProblem, printable
from ._stack import ENERGY_FIRST, Order, Stack, check_cube, grid_order
from ._summary import Result, axes_for_mantis, caution, summarise
from ._writing import new_hdf5

if TYPE_CHECKING:
    import h5py

_SUMMARY = "bluesky_cur"
_WHITE = "spectromicroscopy/normalization/white_spectrum"
_DWELLS = ("exchange/count_time", "spectromicroscopy/data_dwell")
_BACKGROUND = re.compile("bkg|background", re.IGNORECASE)
_AS_MANTIS: Order = ("x", "y", "energy")


def read(file: "h5py.File") -> Stack:
    """Read `exchange/data`, with the white spectrum as I0 unless that is a placeholder."""
    data, energy, y, x = (file.get(f"exchange/{name}") for name in ("data", "energy", "y", "x"))
    if data is None:
        raise FileProblem("it has no 'exchange/data', so it holds no Data Exchange stack.")
    check_cube(data.shape, data.dtype)
    white = _hdf5.read_axis(file.get(_WHITE))
    if white is not None and ((white == 1).all() or not white.any()):
        white = None
    group = file["exchange"]
    images = {name: group[name] for name in group if getattr(group.get(name), "ndim", 0) > 1}
    darks, flats = (
        _hdf5.read_frames(images.get(_flats.name_of(kind, images))) for kind in ("darks", "flats")
    )
    # Files with darks or flats come from cameras, whose writers put one image after another.
    is_camera = darks is not None or flats is not None
    stated = _hdf5.attribute(data, "axes")
    order = _order(stated)
    stack = Stack(
        data=_hdf5.read_images(data),
        order=order,
        unknown_axes="" if order else stated,
        usual_orders=(_AS_MANTIS, ENERGY_FIRST)[:: -1 if is_camera else 1],
        is_order_documented=is_camera,
        darks=darks,
        flats=flats,
        dwell=_hdf5.read_dwell(next((file[name] for name in _DWELLS if name in file), None), data),
        energies=_hdf5.read_axis(energy),
        energy_unit=_hdf5.attribute(energy, "units"),
        y=_hdf5.read_axis(y),
        x=_hdf5.read_axis(x),
        position_unit=_hdf5.attribute(x, "units"),
        i0=white,
        i0_energies=_hdf5.read_axis(file.get(f"{_WHITE}_energy")),
        summary=_hdf5.read_summary(file.get(_SUMMARY)),
    )
    stack.grid_order = grid_order(y, x)
    for name in filter(_BACKGROUND.search, images):
        stack.caution(
            f"'exchange/{printable(name)}' may be flats or darks, so it is not used; "
            "name it 'data_white' or 'data_dark'."
        )
    return stack


def _order(stated: str) -> Order | None:
    order = ["energy" if name == "z" else name for name in re.findall(r"\w+", stated.lower())]
    if len(order) == 2:
        order.append("energy")
    return tuple(order) if sorted(order) == sorted(ENERGY_FIRST) else None


def write(result: Result, details: Tree, path: Path) -> None:
    """Write the result. There is no white spectrum, since MANTiS would take a logarithm if there were."""
    with new_hdf5(path) as (file, check):
        file["implements"] = "information:exchange"
        file["version"] = "1.0"
        file["information/comment"] = caution(result)
        file["information/file_creation_datetime"] = datetime.now().astimezone().isoformat(timespec="seconds")
        exchange = file.create_group("exchange")
        _hdf5.write_images(exchange, result, check, transposed=True)
        exchange["data"].attrs.update(signal=1, axes="x:y:energy")
        exchange["measured"].attrs["axes"] = "x:y:energy"
        _hdf5.write_axes(exchange, axes_for_mantis(result))
        _hdf5.write_summary(file.create_group(_SUMMARY), summarise(result))
        _hdf5.write_details(file, details, check)
