"""Writing a result for other programs."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._extras import require
from . import _exchange, _nexus, _tiff
from ._paths import PathLike
from ._summary import Result, axes_of, summarise
from ._writing import drafting

if TYPE_CHECKING:
    import xarray

_WRITERS = {"exchange": _exchange.write, "nexus": _nexus.write, "tiff": _tiff.write}
_BY_SUFFIX = {
    **dict.fromkeys((".hdf5", ".hdf", ".h5"), "exchange"),
    ".nxs": "nexus",
    **dict.fromkeys(_tiff.SUFFIXES, "tiff"),
}
FORMATS = tuple(_WRITERS)


def export(result: Result, path: PathLike, *, format: str | None = None, overwrite: bool = False) -> Path:
    """Write a result image by image, with its mask, error, stop reason and uid.

    Parameters
    ----------
    result : CURResult
    path : path
        The file to write. It appears only once it is complete.
    format : {"exchange", "nexus", "tiff"}, optional
        By default, chosen by the suffix: .hdf5 or .h5, .nxs, .tif or .tiff.
    overwrite : bool
        Whether to replace existing files, a TIFF stack's side files included.

    Returns
    -------
    Path
        The file written.
    """
    path = Path(path).expanduser()
    format = _choose_format(path, format)
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name the file to write.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path.parent}: no such folder; create it first.")
    # The main file comes last, so that whoever finds it finds its side files too.
    targets = [*(_tiff.side_files(path) if format == "tiff" else []), path]
    if len(set(targets)) < len(targets):
        raise ValueError(f"{path} is the name of one of the stack's side files; end it in .tif.")
    with drafting(targets, overwrite) as drafts:
        _WRITERS[format](result, drafts / path.name)
    return path


def to_xarray(result: Result) -> "xarray.Dataset":
    """Build a dataset of `cube` and `measured` over (energy, y, x), with the summary as attributes."""
    xr = require("xarray", "export")
    cube, measured = np.empty(result.shape), np.empty(result.shape, dtype=bool)
    for i in range(result.shape[0]):
        cube[i], measured[i] = result.image(i), result.measured_image(i)
    axes = axes_of(result)
    dims = tuple(axes)
    return xr.Dataset(
        {"cube": (dims, cube, {"units": result.units["value"]}), "measured": (dims, measured)},
        coords={name: (name, np.array(at), {"units": unit}) for name, (at, unit) in axes.items()},
        attrs=summarise(result),
    )


def _choose_format(path: Path, format: str | None) -> str:
    if format is None:
        if path.suffix.lower() not in _BY_SUFFIX:
            raise ValueError(f"{path}: end the name in .hdf5, .nxs or .tif, or give a format.")
        return _BY_SUFFIX[path.suffix.lower()]
    if format not in _WRITERS:
        raise ValueError(f"Unknown format {format!r}; choose from {', '.join(FORMATS)}.")
    return format
