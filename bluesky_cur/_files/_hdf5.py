"""What the Data Exchange and NeXus layouts share."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats
from ._details import CUBE, Field, Images, Tree
from ._filters import load_filters
from ._paths import FileProblem, printable
from ._stack import as_axis, check_cube
from ._summary import PROGRAM, Result
from ._units import names_rate, seconds_per

if TYPE_CHECKING:
    import h5py

_MAX_AXIS_VALUES = 25_000_000  # positions may be stored as a full grid
_TILE = 256


def words(value: Any) -> list[str]:
    """Decode an attribute or dataset value that holds one string or several."""
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item)
        for item in np.ravel(value).tolist()
    ]


def attribute(node: "h5py.HLObject | None", name: str) -> str:
    """Read a text attribute, with several strings joined by colons. Empty when absent."""
    value = "" if node is None else node.attrs.get(name, "")
    return "" if getattr(value, "shape", ()) is None else ":".join(words(value)).strip()  # h5py.Empty


def read_axis(dataset: "h5py.Dataset | None") -> Floats | None:
    """Read coordinates, if the file has them."""
    if dataset is None:
        return None
    name = printable(dataset.name, limit=80)
    if dataset.size > _MAX_AXIS_VALUES:
        raise FileProblem(f"its '{name}' has {dataset.size:,} values, too many for an axis.")
    return as_axis(dataset[()], name)


def read_images(dataset: "h5py.Dataset") -> Any:
    """Read a cube as it is stored."""
    check_cube(dataset.shape, dataset.dtype)
    load_filters(dataset)
    return dataset[()]


def read_frames(dataset: "h5py.Dataset | None") -> Any:
    """Read darks or flats, which are one image or several, if the file has any."""
    if dataset is None or not dataset.size or dataset.ndim < 2:
        return None
    check_cube((1, *dataset.shape) if dataset.ndim == 2 else dataset.shape, dataset.dtype)
    load_filters(dataset)
    return dataset[()]


def read_dwell(dataset: "h5py.Dataset | None", data: "h5py.Dataset") -> Floats | None:
    """Read counting times in seconds, unless there are none, or `data` says that it is a rate."""
    if dataset is None or dataset.dtype.kind not in "iuf" or not 0 < (dataset.size or 0) <= data.size:
        return None
    if names_rate(attribute(data, "units")):
        return None
    return np.asarray(dataset[()], float) * (seconds_per(attribute(dataset, "units")) or 1.0)


def read_summary(group: "h5py.Group | None") -> dict[str, Any] | None:
    """Read what `write_summary` wrote, or None if another program made the group."""
    if group is None or "program" not in group or words(group["program"][()]) != [PROGRAM]:
        return None
    values = {name: dataset[()] for name, dataset in group.items()}
    return {name: words(value)[0] if isinstance(value, bytes) else value for name, value in values.items()}


def write_summary(group: "h5py.Group", summary: Mapping[str, Any]) -> None:
    """Store each entry as a scalar dataset."""
    for name, value in summary.items():
        group[name] = value


def write_axes(group: "h5py.Group", axes: Mapping[str, tuple[Floats, str]]) -> None:
    """Store coordinates with their units."""
    for name, (values, unit) in axes.items():
        group.create_dataset(name, data=values, dtype=float).attrs["units"] = unit


def write_images(group: "h5py.Group", result: Result, check: Callable[[], None], *, transposed: bool) -> None:
    """Stream `data` and `measured` into `group`, as (energy, y, x) or, if transposed, (x, y, energy)."""
    data = _stream(group, "data", Images(result.image, result.shape, float), check, transposed)
    measured = _stream(
        group, "measured", Images(result.measured_image, result.shape, bool), check, transposed
    )
    data.attrs["units"] = result.units["value"]
    measured.attrs["long_name"] = "1 where measured, 0 where reconstructed"


def write_details(parent: "h5py.Group", tree: Tree, check: Callable[[], None], name: str = "details") -> None:
    """Write a group for each branch. It is kept apart from the summary, which holds only scalars."""
    group = parent.create_group(name)
    group.attrs["NX_class"] = "NXcollection"
    for key, node in tree.items():
        check()
        if isinstance(node, dict):
            write_details(group, node, check, key)
        elif isinstance(node, Images):
            _stream(group, key, node, check).attrs.update(dimensions=":".join(CUBE), units=node.units)
        elif isinstance(node, Field):
            kind = {"b": np.uint8, "U": bytes}.get(node.values.dtype.kind, node.values.dtype)
            group[key] = node.values.astype(kind, copy=False)
            group[key].attrs.update(dimensions=":".join(node.axes), units=node.units)
        else:
            group[key] = node


def _stream(
    group: "h5py.Group", name: str, images: Images, check: Callable[[], None], transposed: bool = False
) -> "h5py.Dataset":
    step = -1 if transposed else 1
    # Chunks one energy deep let each image be written once, whichever axis energy is.
    chunks = (1, *(_tile(n) for n in images.shape[1:]))
    storage = {"dtype": np.uint8, "compression": "gzip"} if images.dtype is bool else {"dtype": float}
    dataset = group.create_dataset(name, shape=images.shape[::step], chunks=chunks[::step], **storage)
    for i in range(images.shape[0]):
        check()
        if not (image := images.image(i)).any() and images.dtype is bool:
            continue
        if transposed:
            dataset[:, :, i : i + 1] = np.ascontiguousarray(image.T, dtype=dataset.dtype)[:, :, None]
        else:
            dataset[i] = image.astype(dataset.dtype, copy=False)
    return dataset


def _tile(length: int) -> int:
    """Split `length` evenly, because HDF5 stores a partly filled chunk at full size."""
    return -(-length // -(-length // _TILE))
