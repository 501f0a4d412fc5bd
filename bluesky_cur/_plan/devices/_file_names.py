"""Whether a detector can be staged again without overwriting the file that it has just written."""

import copy
from collections.abc import Iterable
from typing import Any

from ._async_devices import is_async

#: The file names that are asked for.
_NAMES = 4
REMEDY = "Give it a new file name at each staging. If it has that already, set its names_files_afresh = True."


def writes_files(device: Any) -> bool:
    logics = getattr(device, "_data_logics", None)
    if logics is not None:  # One that only reads signals inherits this method, and does not define it.
        return any("prepare_unbounded" in vars(kind) for each in logics for kind in _own_classes(each))
    return hasattr(device, "collect_asset_docs")


def names_files_afresh(device: Any) -> bool | None:
    """Whether each staging begins a file of another name. None if the device cannot be asked."""
    if (declared := getattr(device, "names_files_afresh", None)) is not None:
        return bool(declared)
    if not writes_files(device):
        return True
    try:
        listed = _next_names(device)
    except Exception:  # It names files after the run, so it cannot be copied, or has no name yet.
        return False
    return all(len(set(names)) == _NAMES for names in listed) if listed else None


def check_restaging(devices: Iterable[Any], need: str, *, unless_unknown: bool = False) -> None:
    """Raise rather than let a file be overwritten."""
    for device in devices:
        fresh = names_files_afresh(device)
        if not fresh and not (fresh is None and unless_unknown):
            raise RuntimeError(
                f"{device.name} must be staged again {need}, which might overwrite its file, so the run "
                f"ends here with every frame kept. {REMEDY} Then carry on with resume_from=."
            )


def _own_classes(logic: Any) -> list[type]:
    return [kind for kind in type(logic).__mro__ if kind.__name__ != "DetectorDataLogic"]


def _next_names(device: Any) -> list[list[Any]]:
    """For each of a device's writers, the names of its next few files."""
    if not is_async(device):
        parts = [device, *(getattr(device, name) for name in getattr(device, "_signals", ()))]
        writers = [part for part in parts if hasattr(part, "make_filename")]
        return [[tuple(writer.make_filename()) for _ in range(_NAMES)] for writer in writers]
    holders = [*getattr(device, "_data_logics", ()), getattr(device, "_writer", None)]
    providers = [
        getattr(each, name, None) for each in holders for name in ("path_provider", "_path_provider")
    ]
    # Asking the provider itself might move its counter on.
    paths = [map(copy.deepcopy(each), [device.name] * _NAMES) for each in providers if each is not None]
    return [[(path.directory_path, path.filename) for path in each] for each in paths]
