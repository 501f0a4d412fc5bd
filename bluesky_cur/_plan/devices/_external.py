"""Readings that are only in a detector's files."""

import errno
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np

from ...core._arrays import Floats

Doc = Mapping[str, Any]

_XSPRESS3, _XSPRESS3_WHOLE = "XSP3", ("XSP3_FLY", "XPS3_FLY")
_AREA_DETECTOR = ("AD_HDF5", "AD_HDF5_SWMR")
#: Seconds to wait for a file that is locked, before it is taken to be unreadable until it is closed.
LOCK_DELAY = 1.0


class FileStillOpen(Exception):
    """Waiting will not help: the detector must close its file."""


class _Locked(OSError):
    """A file is there, but its writer does not let others read it."""


@contextmanager
def _dataset(path: str, name: str, *, heed_lock: bool = False) -> Iterator[Any]:
    """Open an HDF5 file that may still be open for writing. OSError means: not there yet.

    Without SWMR, an open file can show frames whose counts are not in it yet.
    """
    import h5py

    from ..._files._filters import load_filters
    from ..._files._paths import reading

    try:
        file = h5py.File(path, "r", swmr=True)
    except OSError as error:
        if heed_lock and error.errno != errno.ENOSYS and Path(path).exists():
            raise _Locked(str(error)) from error
        file = h5py.File(path, "r", locking=False)
    with file:
        if name not in file:
            raise OSError(f"{path} has no dataset {name}")
        with reading(path):
            load_filters(file[name])
        yield file[name]


def _frames(data: Any, start: int, stop: int) -> Floats:
    if len(data) < stop:
        raise OSError(f"{data.file.filename} holds {len(data)} frames, not {stop}")
    return np.asarray(data[start:stop], float)


def read_stream(resource: Doc, datum: Doc, shape: list[int]) -> Floats:
    """Return the readings that a stream_datum stands for, one for each event."""
    if resource["mimetype"] != "application/x-hdf5":
        raise ValueError(
            f"{resource['data_key']!r} is written as {resource['mimetype']}, but only HDF5 can be read "
            "during the scan. Write HDF5, or choose a signal that the detector puts in its events."
        )
    start, stop = datum["indices"]["start"], datum["indices"]["stop"]
    with _dataset(url2pathname(urlparse(resource["uri"]).path), resource["parameters"]["dataset"]) as data:
        # A data key's shape may begin with the number of frames in each event.
        each = shape[0] if len(shape) == data.ndim else 1
        frames = _frames(data, start * each, stop * each)
    return frames if each == 1 else frames.reshape(stop - start, each, *frames.shape[1:])


def one_frame(resource: Doc, datum: Doc) -> tuple[Doc, Doc]:
    """At a stepped point, an Xspress3's bulk datum stands for its whole file. Take the point's frame."""
    if resource["spec"] not in _XSPRESS3_WHOLE:
        return resource, datum
    frame = int(datum["datum_id"].rpartition("/")[2])
    return {**resource, "spec": _XSPRESS3, "resource_kwargs": {}}, {**datum, "datum_kwargs": {"frame": frame}}


class _AreaDetectorHDF5:
    def __init__(self, path: str, frame_per_point: int = 1) -> None:
        self._path, self._each = path, frame_per_point

    def __call__(self, point_number: int) -> Floats:
        start = point_number * self._each
        with _dataset(self._path, "/entry/data/data", heed_lock=True) as data:
            return _frames(data, start, start + self._each)


class _Xspress3HDF5:
    def __init__(self, path: str, key: str = "entry/instrument/detector/data") -> None:
        self._path, self._key = path, key

    def __call__(self, frame: int, channel: int | None = None) -> Floats:
        with _dataset(self._path, self._key, heed_lock=True) as data:
            spectra = _frames(data, frame, frame + 1)[0]
        return spectra if channel is None else spectra[channel - 1]


class Handlers:
    """Finds the handler of a classic resource: the user's, one of ours, or an installed one."""

    def __init__(self, given: Mapping[str, Callable[..., Any]]) -> None:
        self._known: dict[str, Any] = dict.fromkeys(_AREA_DETECTOR, _AreaDetectorHDF5)
        self._known |= {_XSPRESS3: _Xspress3HDF5, **given}
        self._failing_since: float | None = None
        self._asked_to_close = False

    def read(self, resource: Doc, datum: Doc) -> Floats:
        """Return a datum's array. OSError means: not there yet."""
        # An Xspress3 never writes with SWMR, so a frame that it lacks will not come either.
        hopeless = (OSError, LookupError) if resource["spec"] == _XSPRESS3 else (_Locked,)
        try:
            array = self._read(resource, datum)
        except hopeless as error:
            self._failing_since = self._failing_since or time.monotonic()
            if self._asked_to_close or time.monotonic() - self._failing_since < LOCK_DELAY:
                raise OSError(str(error)) from error
            self._asked_to_close = True
            raise FileStillOpen(f"The detector's file cannot be read while it is open ({error}).") from error
        self._failing_since = None
        return array

    def _read(self, resource: Doc, datum: Doc) -> Floats:
        spec = resource["spec"]
        if spec not in self._known:
            for entry in entry_points(group="databroker.handlers", name=spec):
                self._known[spec] = entry.load()
        if spec not in self._known:
            raise ValueError(
                f"No handler reads the detector's {spec!r} files. Install one, or pass it as "
                f'signal={{"key": ..., "handlers": {{{spec!r}: handler}}}}.'
            )
        path = str(Path(resource.get("root", ""), resource["resource_path"]))
        # A fresh handler each time, since one that keeps the file open would not see it grow.
        with ExitStack() as stack:
            handler = self._known[spec](path, **resource["resource_kwargs"])
            if hasattr(handler, "close"):
                stack.callback(handler.close)
            return np.array(handler(**datum["datum_kwargs"]), float)


def image_key(detector: Any) -> dict[str, Any]:
    """The data key that `describe` has only once a frame has been taken."""
    name = getattr(detector, "_image_name", None)
    return {name: detector.make_data_key()} if name and _writers(detector) else {}


def check_readable(detector: Any) -> None:
    """Refuse an HDF5 plugin that is known to keep its frames from other programs until it closes the file."""
    for plugin in _writers(detector):
        if getattr(plugin, "filestore_spec", None) not in _AREA_DETECTOR or not hasattr(plugin, "swmr_mode"):
            continue
        if _as_staged(plugin, "swmr_mode") in (0, "Off") or _as_staged(plugin, "num_frames_flush") > 1:
            raise ValueError(
                f"The scan must read each frame as it comes, but {plugin.name} would not let it. Put its "
                "swmr_mode to 'On' and its num_frames_flush to 1, or choose a statistics plugin's total as "
                "the signal."
            )


def _writers(detector: Any) -> list[Any]:
    read = getattr(detector, "read_attrs", ())
    parts = (getattr(detector, name) for name in getattr(detector, "component_names", ()) if name in read)
    return [part for part in parts if hasattr(part, "generate_datum")]


def _as_staged(plugin: Any, name: str) -> Any:
    signal, staged = getattr(plugin, name, None), plugin.stage_sigs
    return 1 if signal is None else staged.get(name, staged.get(signal, signal.get()))
