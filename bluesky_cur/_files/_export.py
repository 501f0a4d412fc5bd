"""Writing a result for other programs."""

from pathlib import Path
from typing import Any

from . import _exchange, _nxstxm, _tiff
from ._details import details
from ._paths import PathLike
from ._summary import Result
from ._writing import drafting

_WRITERS = {"exchange": _exchange.write, "nexus": _nxstxm.write, "tiff": _tiff.write}
_BY_SUFFIX = {
    **dict.fromkeys((".hdf5", ".hdf", ".h5"), "exchange"),
    ".nxs": "nexus",
    **dict.fromkeys(_tiff.SUFFIXES, "tiff"),
}
FORMATS = tuple(_WRITERS)


def export(
    result: Result, path: PathLike, *, format: str | None = None, targets: Any = None, overwrite: bool = False
) -> Path:
    """Write a result image by image, with its mask, its summary and its details.

    Parameters
    ----------
    result : CURResult
    path : path
        The file to write. It appears only once it is complete.
    format : {"exchange", "nexus", "tiff"}, optional
        By default, chosen by the suffix: .hdf5 or .h5, .nxs, .tif or .tiff.
    targets : target or list of them, optional
        Chemical maps to write as well as the scan's own.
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
    tree = details(result, targets)
    # The main file comes last, so that whoever finds it finds its side files too.
    files = [*(_tiff.side_files(path, tree) if format == "tiff" else []), path]
    if len(set(files)) < len(files):
        raise ValueError(f"{path} is the name of one of the stack's side files; end it in .tif.")
    with drafting(files, overwrite) as drafts:
        _WRITERS[format](result, tree, drafts / path.name)
    return path


def _choose_format(path: Path, format: str | None) -> str:
    if format is None:
        if path.suffix.lower() not in _BY_SUFFIX:
            raise ValueError(f"{path}: end the name in .hdf5, .nxs or .tif, or give a format.")
        return _BY_SUFFIX[path.suffix.lower()]
    if format not in _WRITERS:
        raise ValueError(f"Unknown format {format!r}; choose from {', '.join(FORMATS)}.")
    return format
