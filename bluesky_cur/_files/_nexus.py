"""NeXus: NXstxm stacks, and any data group over energy, y and x, however it marks its axes."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from . import _hdf5
from ._details import Tree
from ._paths import FileProblem, printable
from ._stack import Order, Stack, grid_order
from ._summary import Result, axes_of, caution, summarise
from ._writing import new_hdf5

if TYPE_CHECKING:
    import h5py

_SUMMARY = "reconstruction"
_AXIS_NAMES = {"energy": r"(.*_)?energy", "y": r"(.*_)?y", "x": r"(.*_)?x"}


def read(file: "h5py.File") -> Stack:
    """Read the default stack, or else the first."""
    groups = [group for entry in _children(file, "NXentry") for group in _children(entry, "NXdata")]
    stacks = [(group, *layout) for group in groups if (layout := _layout(group))]
    if not stacks:
        raise FileProblem(
            "it holds no stack: there is no 'exchange' group, and no NXdata group over energy, y and x."
        )
    group, names, order = stacks[0]
    energy, y, x = (group.get(names[role]) if role in names else None for role in _AXIS_NAMES)
    definition = group.parent.get("definition")
    stack = Stack(
        data=_hdf5.read_images(_signal(group)),
        order=order,
        energies=_hdf5.read_axis(energy),
        energy_unit=_hdf5.attribute(energy, "units"),
        y=_hdf5.read_axis(y),
        x=_hdf5.read_axis(x),
        position_unit=_hdf5.attribute(x, "units"),
        is_transmission=definition is not None and _hdf5.words(definition[()]) == ["NXstxm"],
        summary=_hdf5.read_summary(group.parent.get(_SUMMARY)),
    )
    stack.grid_order = grid_order(y, x)
    if len(stacks) > 1:
        stack.notes.append(f"The file holds {len(stacks)} stacks; reading {printable(group.name)}.")
    return stack


def _children(parent: "h5py.Group", nx_class: str) -> list["h5py.Group"]:
    """List the groups of one class, the default first, and then those that state no class."""
    import h5py

    default = _hdf5.attribute(parent, "default")
    nodes = [parent.get(name) for name in sorted(parent, key=lambda name: name != default)]
    groups = [node for node in nodes if isinstance(node, h5py.Group)]
    return [
        group for kind in (nx_class, "") for group in groups if _hdf5.attribute(group, "NX_class") == kind
    ]


def _signal(group: "h5py.Group") -> "h5py.Dataset":
    marked = (name for name in group if _hdf5.attribute(group.get(name), "signal") == "1")
    return group.get(_hdf5.attribute(group, "signal") or next(marked, "data"))


def _role(name: str) -> str | None:
    return next((role for role, pattern in _AXIS_NAMES.items() if re.fullmatch(pattern, name.lower())), None)


def _layout(group: "h5py.Group") -> tuple[dict[str, str], Order | None] | None:
    """Give the names of the axes' datasets, and their order if it is stated. None if this is no stack."""
    signal = _signal(group)
    if getattr(signal, "ndim", 0) != 3:
        return None
    if stated := _hdf5.attribute(group, "axes") or _hdf5.attribute(signal, "axes"):
        listed = [name.strip() for name in re.split("[:,]", stated)]
        names = {role: name for name in listed if (role := _role(name))}
        return (names, tuple(names)) if len(listed) == len(names) == 3 else None
    # The older way gives each axis' dataset the number of its dimension. Some files give nothing.
    fields = [name for name in group if getattr(group.get(name), "ndim", 3) < 3]
    numbers = {name: _hdf5.attribute(group[name], "axis") for name in fields}
    names = {}
    for name in sorted(fields, key=lambda name: (not numbers[name], not name.startswith("sample_"))):
        if role := _role(name):
            names.setdefault(role, name)
    if len(names) < 3:
        return None
    places = sorted((numbers[name], role) for role, name in names.items())
    is_stated = [number for number, _ in places] in (["1", "2", "3"], ["0", "1", "2"])
    return names, tuple(role for _, role in places) if is_stated else None


def write(result: Result, details: Tree, path: Path) -> None:
    """Write one NXentry with the cube as its default plot."""
    with new_hdf5(path) as (file, check):
        file.attrs.update(NX_class="NXroot", default="entry")
        entry = file.create_group("entry")
        entry.attrs.update(NX_class="NXentry", default="data")
        entry["title"] = caution(result)
        if uid := (summary := summarise(result))["uid"]:
            entry["entry_identifier"] = uid
        data = entry.create_group("data")
        data.attrs.update(NX_class="NXdata", signal="data", auxiliary_signals=["measured"])
        data.attrs["axes"] = list(_AXIS_NAMES)
        _hdf5.write_images(data, result, check, transposed=False)
        _hdf5.write_axes(data, axes_of(result))
        data.attrs.update(energy_indices=0, y_indices=1, x_indices=2)
        record = entry.create_group(_SUMMARY)
        record.attrs["NX_class"] = "NXcollection"
        _hdf5.write_summary(record, summary)
        _hdf5.write_details(entry, details, check)
