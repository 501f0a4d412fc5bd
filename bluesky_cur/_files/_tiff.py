"""TIFF stacks: a page for each energy, or a folder with a file for each."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from . import _hdf5
from ._details import Tree
from ._file_names import numbers_in
from ._paths import FileProblem, decoding
from ._stack import Stack, check_cube
from ._summary import PROGRAM, Result, axes_for_mantis, summarise
from ._writing import new_hdf5

SUFFIXES = (".tif", ".tiff")
_CLASSIC_TIFF_BYTES = 2**32 - 2**26
# MANTiS takes a page's rows for x. This Orientation tag, on every page, has its TIFF library hand it the
# columns instead. The pages stay (y, x) for tifffile, which leaves the tag to its caller.
_ROWS_ARE_Y = [(274, "H", 1, 5, False)]


def read(path: Path) -> Stack:
    """Read a file of many pages. Only this package's exports hold their own coordinates."""
    with _opened(path) as file:
        series = file.series
        if series[0].axes.endswith("S") and series[0].keyframe.photometric.name == "RGB":
            raise FileProblem("it holds colour pictures, but a stack has one value a pixel.")
        if len(series) == 1:
            check_cube(series[0].shape, series[0].dtype)
            data = series[0].asarray()
        else:  # pages that were appended one at a time
            if len({page.shape for page in file.pages}) > 1:
                raise FileProblem("its pages differ in size.")
            check_cube((len(file.pages), *series[0].keyframe.shape), series[0].dtype)
            data = np.stack([page.asarray() for page in file.pages])
        stack = Stack(data=data.astype(float, copy=False))
        record = (file.shaped_metadata or [{}])[0]
        if record.get("program") == PROGRAM:
            stack.summary = record
            stack.energies, stack.y, stack.x = (np.array(record[name]) for name in ("energy", "y", "x"))
            stack.energy_unit, stack.position_unit = record["energy_units"], record["x_units"]
    return stack


def read_folder(folder: Path) -> Stack:
    """Read single images in the order of the numbers in their names."""
    paths = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and path.name[0] != "."]
    paths.sort(key=lambda path: (numbers_in(path.stem), path.stem))
    if not paths:
        raise FileProblem("this folder holds no TIFF images and no single .hdr file; name the stack's file.")
    with _opened(paths[0]) as file:
        shape = (len(paths), *file.series[0].shape)
        check_cube(shape, file.series[0].dtype)
    data = np.empty(shape)
    for i, path in enumerate(paths):
        with _opened(path) as file:
            if file.series[0].shape != shape[1:]:
                raise FileProblem(f"{path.name} differs in size from {paths[0].name}.")
            data[i] = file.series[0].asarray()
    note = f"Read {len(paths)} images, from {paths[0].name} to {paths[-1].name}."
    return Stack(data=data, names=[path.stem for path in paths], notes=[note])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a TIFF file. tifffile only logs some kinds of damage, so turn those records into errors."""
    tifffile = require("tifffile", "export")
    damage: list[str] = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            damage.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        with decoding("TIFF"), tifffile.TiffFile(path) as file:
            try:
                yield file
            finally:
                if damage:
                    raise OSError(damage[0])
    finally:
        logger.removeFilter(intercept)


def side_files(path: Path, details: Tree) -> list[Path]:
    """Name the energy list (where MANTiS looks for it), the mask, the summary, the details and each map."""
    maps = (f"_map_{name}.tif" for name in details.get("maps", ()))
    return [
        path.with_name(path.stem + end) for end in (".txt", "_measured.tif", ".json", "_details.h5", *maps)
    ]


def write(result: Result, details: Tree, path: Path) -> None:
    """Write the stack as 32-bit floats, since MANTiS opens no wider ones, and its side files."""
    tifffile = require("tifffile", "export")
    energy_list, mask, summary, rest, *maps = side_files(path, details)
    axes = axes_for_mantis(result)
    record = {
        **{name: _for_json(value) for name, value in summarise(result).items()},
        **{f"{name}_units": unit for name, (_, unit) in axes.items()},
        **{name: values.tolist() for name, (values, _) in axes.items()},
    }
    indices = range(result.shape[0])
    options = {
        "shape": result.shape,
        "photometric": "minisblack",
        "extratags": _ROWS_ARE_Y,
        "bigtiff": 4 * math.prod(result.shape) > _CLASSIC_TIFF_BYTES,
    }
    images = (result.image(i).astype(np.float32) for i in indices)
    tifffile.imwrite(path, images, dtype=np.float32, metadata={"axes": "ZYX", **record}, **options)
    masks = (result.measured_image(i).astype(np.uint8) for i in indices)
    tifffile.imwrite(mask, masks, dtype=np.uint8, compression="zlib", metadata={"axes": "ZYX"}, **options)
    energy_list.write_text("".join(f"{energy!r}\n" for energy in record["energy"]))
    summary.write_text(json.dumps(record, indent=1) + "\n")
    with new_hdf5(rest) as (file, check):
        _hdf5.write_details(file, details, check)
    for name, found in zip(maps, details.get("maps", {}).values(), strict=True):
        pages = np.stack(
            [found[key].values for key in ("value", "lower", "upper")], axis=-3, dtype=np.float32
        )
        axes_named = {"axes": "ZCYX"[-pages.ndim :]}
        tifffile.imwrite(name, pages, photometric="minisblack", metadata=axes_named, extratags=_ROWS_ARE_Y)


def _for_json(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
