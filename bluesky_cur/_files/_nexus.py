"""NeXus: NXstxm stacks, and any data group over energy, y and x, however it marks its axes."""

import re
from typing import TYPE_CHECKING

from . import _hdf5
from ._paths import FileProblem, printable
from ._stack import ENERGY_FIRST, Stack, grid_order
from ._units import EV_PER_UNIT

if TYPE_CHECKING:
    import h5py

SUMMARY = "reconstruction"


def read(file: "h5py.File") -> Stack:
    """Read the default stack, or else the first. One whose axes we know comes before any other."""
    entries = [*_children(file, "NXentry"), file]
    groups = [group for entry in entries for group in _children(entry, "NXdata")]
    found = [(group, _axes(group)) for group in groups if getattr(_signal(group), "ndim", 0) == 3]
    stacks = [each for each in found if all(role for _, role in each[1][0])] or found
    if not stacks:
        raise FileProblem(
            "it holds no stack: there is no 'exchange' group, and no NXdata group with three axes."
        )
    group, (axes, is_stated) = stacks[0]
    roles = [role for _, role in axes]
    scales = [group.get(name) if name.strip(".") else None for name, _ in axes]
    # Axes of unknown meaning take the roles that are left, in the usual order.
    left = (role for role in ENERGY_FIRST if role not in roles)
    order = tuple(role or next(left) for role in roles)
    definition, summary = group.parent.get("definition"), _hdf5.read_summary(group.parent.get(SUMMARY))
    stack = Stack(
        data=_hdf5.read_images(_signal(group)),
        order=order if is_stated and roles.count("") < 2 else None,
        usual_orders=(order,),
        unknown_axes="" if "energy" in roles else ", ".join(name or "." for name, _ in axes),
        scales=[(_hdf5.read_axis(scale), _hdf5.attribute(scale, "units")) for scale in scales],
        grid_order=grid_order(*(scales[order.index(role)] for role in "yx")),
        dwell=None if summary else _hdf5.read_dwell(_count_time(group), _signal(group)),
        is_transmission=not summary and definition is not None and _hdf5.words(definition[()]) == ["NXstxm"],
        summary=summary,
    )
    stack.place(order)
    if all(roles) or not is_stated:
        stack.scales = ()  # They go by their names, whatever the order.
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


def _count_time(group: "h5py.Group") -> "h5py.Dataset | None":
    """It stands beside the data, with the detector of the same name, with another, or in the entry."""
    entry, name = group.parent, group.name.split("/")[-1]
    detectors = [
        each for parts in _children(entry, "NXinstrument") for each in _children(parts, "NXdetector")
    ]
    places = [group, entry.get(f"instrument/{name}", {}), *detectors, entry]
    return next((place["count_time"] for place in places if "count_time" in place), None)


def _role(group: "h5py.Group", name: str) -> str:
    """Tell what an axis is from its name, its long name, or a unit of energy. Empty if none says."""
    scale = group.get(name) if name.strip(".") else None
    for text in (name, _hdf5.attribute(scale, "long_name")):
        if found := re.fullmatch(r"(?:.*[_ ])?(energy|y|x)(?: *[(\[].*)?", text.lower()):
            return found[1]
    return "energy" if _hdf5.attribute(scale, "units").lower() in EV_PER_UNIT else ""


def _axes(group: "h5py.Group") -> tuple[list[tuple[str, str]], bool]:
    """Give each axis' dataset and role, either of which may be empty, and whether their order is stated."""
    stated = _hdf5.attribute(group, "axes") or _hdf5.attribute(_signal(group), "axes")
    names, is_stated = [name.strip() for name in re.split("[:,]", stated)], True
    if len(names) != 3:
        # The older way gives each axis' dataset the number of its dimension. Some files give nothing.
        fields = [name for name in group if getattr(group.get(name), "ndim", 3) < 3]
        numbers = {name: _hdf5.attribute(group[name], "axis") for name in fields}
        fields.sort(
            key=lambda name: (not numbers[name], not name.startswith("sample_"), "energy" not in name)
        )
        names = [next((name for name in fields if _role(group, name) == role), "") for role in ENERGY_FIRST]
        marked = [name for name in (names if all(names) else fields) if numbers[name]]
        if is_stated := sorted(numbers[name] for name in marked) in (["1", "2", "3"], ["0", "1", "2"]):
            names = sorted(marked, key=numbers.__getitem__)
    roles = [_role(group, name) for name in names]
    return [
        (name, role * (roles.count(role) == 1)) for name, role in zip(names, roles, strict=True)
    ], is_stated
