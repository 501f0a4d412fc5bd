"""Writing a result as NXstxm, NeXus' definition for scanning microscopes."""

from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core._arrays import Floats
from ..core.readings import Block, Step
from . import _hdf5
from ._details import Tree
from ._nexus import SUMMARY
from ._summary import Result, axes_of, caution, storable, summarise
from ._writing import new_hdf5

if TYPE_CHECKING:
    import h5py

_AXES = ("energy", "sample_y", "sample_x")
_CHUNK = 4096


def write(result: Result, details: Tree, path: Path) -> None:
    """Write one NXentry with the cube as its default plot.

    Text that MANTiS reads is stored as arrays of bytes, as microscopes store it, since it takes no other.
    """
    summary = summarise(result)
    with new_hdf5(path) as (file, check):
        file.attrs.update(NX_class="NXroot", default="entry")
        entry = _group(file, "entry", "NXentry")
        entry.attrs["default"] = "data"
        entry.update(title=caution(result), definition=np.array([b"NXstxm"]))
        entry["start_time"], entry["end_time"] = _times(result)
        if summary["uid"]:
            entry["entry_identifier"] = summary["uid"]
        _write_cube(_group(entry, "data", "NXdata"), result, check)
        _write_instrument(_group(entry, "instrument", "NXinstrument"), result, check)
        sample = _group(entry, "sample", "NXsample")
        sample.update(name=summary["sample"], rotation_angle=np.nan)
        sample["rotation_angle"].attrs["units"] = "deg"
        _hdf5.write_summary(_group(entry, SUMMARY, "NXcollection"), summary)
        _hdf5.write_details(entry, details, check)


def _group(parent: "h5py.Group", name: str, nx_class: str) -> "h5py.Group":
    group = parent.create_group(name)
    group.attrs["NX_class"] = nx_class
    return group


def _write_cube(data: "h5py.Group", result: Result, check: Callable[[], None]) -> None:
    data.attrs.update(signal="data", auxiliary_signals=["measured"], axes=np.array(_AXES, dtype=bytes))
    data["stxm_scan_type"] = np.array([b"sample image stack"])
    _hdf5.write_images(data, result, check, transposed=False)
    for number, (name, (short, axis)) in enumerate(zip(_AXES, axes_of(result).items(), strict=True)):
        _hdf5.write_axes(data, {name: axis, short: axis})  # Programs may look for y and x.
        data[name].attrs["axis"] = number + 1  # NXstxm asks for it, though NeXus has retired it.
        data.attrs.update({f"{name}_indices": number, f"{short}_indices": number})
    dwell = _full_dwell(result)
    _hdf5.write_axes(data, {"count_time": (np.broadcast_to(dwell or 1.0, result.energies.shape), "s")})
    # MANTiS divides by it, so it cannot be NaN.
    data["count_time"].attrs["long_name"] = "dwell of a full scan" if dwell else "not recorded"
    data.attrs["count_time_indices"] = 0


def _full_dwell(result: Result) -> float | list[float] | None:
    settings = result._record.settings
    if settings.dwell:
        return float(settings.dwell.full)
    costs = settings.costs
    return costs and (costs.dwell if costs.dwells is None else list(costs.dwells))


def _write_instrument(instrument: "h5py.Group", result: Result, check: Callable[[], None]) -> None:
    """List the readings themselves, visit by visit, each with its energy and the pixel that was asked for.

    Second looks, locks and retakes are in the dose, but add no reading to the list.
    """
    name = storable(str(result.metadata.get("facility", "not recorded")))
    _group(instrument, "source", "NXsource").update(name=name, type="Synchrotron X-ray Source", probe="x-ray")
    (energies, energy_unit), (y, y_unit), (x, x_unit) = axes_of(result).values()
    columns: dict[str, tuple[str, Callable[[Block], Floats]]] = {
        "monochromator/energy": (
            energy_unit,
            lambda block: np.full(block.pixels.size, energies[block.energy]),
        ),
        "detector/data": (result.units["value"], lambda block: block.values[result._signal]),
        "sample_y/data": (y_unit, lambda block: y[block.pixels // x.size]),
        "sample_x/data": (x_unit, lambda block: x[block.pixels % x.size]),
    }
    if dwell := result._record.settings.dwell:
        columns["detector/count_time"] = (
            "s",
            lambda block: np.full(block.pixels.size, block.dwell * dwell.full),
        )
    _group(instrument, "monochromator", "NXmonochromator")
    for detector in ("detector", "sample_y", "sample_x"):
        _group(instrument, detector, "NXdetector")
    for name, (unit, column) in columns.items():
        options = {"maxshape": (None,), "chunks": (_CHUNK,), "compression": "gzip", "compression_opts": 1}
        dataset = instrument.create_dataset(name, (0,), float, **options)
        dataset.attrs["units"] = unit
        for step in _steps(result):
            check()
            values = np.concatenate([[], *(column(block)[block.read] for block in _blocks(step))])
            dataset.resize((len(dataset) + len(values),))
            dataset[len(dataset) - len(values) :] = values


def _steps(result: Result) -> list[Step]:
    ledger = result._record.ledger
    return [*ledger.steps, *filter(None, [ledger.pending])]


def _blocks(step: Step) -> Iterator[Block]:
    for block in step.blocks.values():
        yield from filter(None, (block, block.again))


def _times(result: Result) -> list[str]:
    """The first reading and the last. A simulation has no clock, so its export is dated when it is made."""
    stamps = (block.times for step in _steps(result) for block in _blocks(step) if block.times is not None)
    ends = [
        float(end(known))
        for times in stamps
        if (known := times[np.isfinite(times)]).size
        for end in (np.min, np.max)
    ]
    moments = [datetime.fromtimestamp(end(ends)) if ends else datetime.now() for end in (min, max)]
    return [moment.astimezone().isoformat(timespec="seconds") for moment in moments]
