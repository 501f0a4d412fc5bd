"""NeXus: NXstxm stacks, and any NXdata group over energy, y and x."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from . import _hdf5
from ._paths import FileProblem, printable
from ._stack import Stack
from ._summary import CAUTION, Result, axes_of, summarise

if TYPE_CHECKING:
    import h5py

_SUMMARY = "reconstruction"
_AXIS_NAMES = {"energy": r"(.*_)?energy", "y": r"(.*_)?y", "x": r"(.*_)?x"}


def read(file: "h5py.File") -> Stack:
    """Read the default stack, or else the first."""
    groups = [group for entry in _children(file, "NXentry") for group in _children(entry, "NXdata")]
    stacks = [(group, axes) for group in groups if (axes := _axes(group))]
    if not stacks:
        raise FileProblem(
            "it holds no stack: there is no 'exchange' group, and no NXdata group over energy, y and x."
        )
    group, axes = stacks[0]
    energy, y, x = (group.get(axes[role]) for role in _AXIS_NAMES)
    definition = group.parent.get("definition")
    stack = Stack(
        data=_hdf5.read_images(_signal(group), list(axes)),
        energies=_hdf5.read_axis(energy),
        energy_unit=_hdf5.attribute(energy, "units"),
        y=_hdf5.read_axis(y),
        x=_hdf5.read_axis(x),
        position_unit=_hdf5.attribute(x, "units"),
        is_transmission=definition is not None and _hdf5.words(definition[()]) == ["NXstxm"],
        summary=_hdf5.read_summary(group.parent.get(_SUMMARY)),
    )
    if len(stacks) > 1:
        stack.notes.append(f"The file holds {len(stacks)} stacks; reading {printable(group.name)}.")
    return stack


def _children(parent: "h5py.Group", nx_class: str) -> list["h5py.Group"]:
    """List the groups of one class, the default first."""
    default = _hdf5.attribute(parent, "default")
    nodes = (parent.get(name) for name in sorted(parent, key=lambda name: name != default))
    return [node for node in nodes if _hdf5.attribute(node, "NX_class") == nx_class]


def _signal(group: "h5py.Group") -> "h5py.Dataset":
    return group.get(_hdf5.attribute(group, "signal") or "data")


def _axes(group: "h5py.Group") -> dict[str, str] | None:
    """Map energy, y and x to their datasets' names, in stored order. None if the group is no stack."""
    signal = _signal(group)
    names = re.split("[:,]", _hdf5.attribute(group, "axes") or _hdf5.attribute(signal, "axes"))
    axes = {
        role: name
        for name in names
        for role, pattern in _AXIS_NAMES.items()
        if re.fullmatch(pattern, name, re.IGNORECASE)
    }
    return axes if signal is not None and len(names) == len(axes) == 3 else None


def write(result: Result, path: Path) -> None:
    """Write one NXentry with the cube as its default plot."""
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs.update(NX_class="NXroot", default="entry")
        entry = file.create_group("entry")
        entry.attrs.update(NX_class="NXentry", default="data")
        entry["title"] = CAUTION
        if uid := (summary := summarise(result))["uid"]:
            entry["entry_identifier"] = uid
        data = entry.create_group("data")
        data.attrs.update(NX_class="NXdata", signal="data", auxiliary_signals=["measured"])
        data.attrs["axes"] = list(_AXIS_NAMES)
        _hdf5.write_images(data, result, transposed=False)
        _hdf5.write_axes(data, axes_of(result))
        data.attrs.update(energy_indices=0, y_indices=1, x_indices=2)
        record = entry.create_group(_SUMMARY)
        record.attrs["NX_class"] = "NXcollection"
        _hdf5.write_summary(record, summary)
