"""A run's documents in an append-only file, which outlives a killed process.

The file is JSON lines: a header with the format's version, then ``[name, document]`` for each document.
NaN and infinities are written as Python's `json` writes them, and numeric arrays as their bytes in base64.
"""

import base64
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

Document = dict[str, Any]
Named = tuple[str, Document]

_FORMAT = 1
_HEADER_KEY = "bluesky_cur_journal"
_ARRAY_KEY = "__ndarray__"


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        content = base64.b64encode(value.tobytes()).decode("ascii")
        return {_ARRAY_KEY: [value.dtype.str, value.shape, content]}
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | range):
        return list(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def _decode(value: Document) -> Any:
    if _ARRAY_KEY not in value:
        return value
    dtype, shape, content = value[_ARRAY_KEY]
    return np.frombuffer(bytearray(base64.b64decode(content)), dtype).reshape(shape)


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _with_text_keys(item) for key, item in value.items()}
    return [_with_text_keys(item) for item in value] if isinstance(value, list | tuple) else value


_to_json = json.JSONEncoder(default=_encode, separators=(",", ":")).encode
_from_json = json.JSONDecoder(object_hook=_decode).decode


class JournalWriter:
    """Create a journal and append to it. Raises `FileExistsError` if there is one already."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._unwritten = bytearray(_to_json({_HEADER_KEY: _FORMAT}).encode() + b"\n")
        self._dirty = False

    def append(self, name: str, doc: Mapping[str, Any]) -> None:
        """Hand the document to the operating system, which keeps it if this process dies.

        What a full disk refuses goes before the next document, so the journal may be short but has no gap.
        """
        try:
            line = _to_json((name, doc))
        except TypeError:
            line = _to_json((name, _with_text_keys(doc)))
        self._unwritten += line.encode() + b"\n"
        try:
            while self._unwritten:
                del self._unwritten[: self._file.write(self._unwritten)]
                self._dirty = True
        except OSError as error:
            cause = f"{error.strerror}, so no more of the run can be stored"
            raise OSError(error.errno, cause, str(self._file.name)) from None

    def sync(self) -> None:
        """Force what was appended to disk, against a power cut. Another thread may call this."""
        if self._dirty:
            self._dirty = False
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class JournalReader:
    """Iterate over a journal's whole lines. Iterating again yields those that have been added since."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.offset = 0

    def __iter__(self) -> Iterator[Named]:
        with self.path.open("rb") as file:
            if self.offset == 0:
                header = file.readline(200)
                if not header:
                    return
                self._check(header)
                self.offset = len(header)
            file.seek(self.offset)
            for line in file:
                if not line.endswith(b"\n"):
                    return
                try:
                    name, doc = _from_json(line.decode())
                except (TypeError, ValueError):
                    message = f"{self.path} is damaged at byte {self.offset}; the rest of it is ignored."
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                    return
                self.offset += len(line)
                yield name, doc

    def _check(self, header: bytes) -> None:
        try:
            version = json.loads(header)[_HEADER_KEY]
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{self.path} is not the journal of a run.") from None
        if version != _FORMAT:
            raise ValueError(f"{self.path} is a journal in format {version}. Upgrade bluesky-cur to read it.")
