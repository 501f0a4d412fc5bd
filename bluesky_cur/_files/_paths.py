"""Opening users' files, with one-line errors that name the file."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


class FileProblem(ValueError):
    """What is wrong with the file being read. `reading` adds the file's name."""


class Remarks:
    """The choices made in reading one file. Those that a user should check are also warnings."""

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path)
        self._notes: list[str] = []
        self._warnings: list[str] = []

    def note(self, text: str) -> None:
        self._notes.append(f"{self._path.name}: {text}")

    def warn(self, text: str) -> None:
        self.note(text)
        self._warnings.append(self._notes[-1])

    def publish(self) -> list[str]:
        """Issue the warnings, now that the file is read, and give every remark."""
        for text in self._warnings:
            warnings.warn(text, stacklevel=3)
        return self._notes


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Yield an existing path, and report any failure to read it as one line."""
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"{file}: no such file.")
    try:
        yield file
    except FileProblem as problem:
        raise ValueError(f"{file}: {problem}") from problem.__cause__
    except PermissionError as error:
        raise ValueError(f"{file}: no permission to read it.") from error


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises on damaged bytes into a `FileProblem`."""
    try:
        yield
    except (FileProblem, PermissionError, ImportError, MemoryError):
        raise
    except Exception as error:  # h5py, zipfile and tifffile have no common base class for this
        detail = printable(str(error), limit=120)
        raise FileProblem(f"not a readable {kind} file; it may be truncated ({detail}).") from error


def printable(text: str, *, limit: int = 40) -> str:
    """Shorten a piece of a file and make it safe to show in a terminal."""
    text = "".join(c if c.isprintable() else " " for c in text).strip()
    return text if len(text) <= limit else text[: limit - 3] + "..."


def listing(items: Sequence[str], *, limit: int = 12) -> str:
    """Join names from a file for a message, counting those past the limit."""
    shown = ", ".join(printable(item, limit=200) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def output_path(path: PathLike, suffixes: Sequence[str]) -> Path:
    """Return the path of a file to write, if it has one of these suffixes and its folder is there."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes or path.is_dir():
        named = " or ".join(filter(None, [", ".join(suffixes[:-1]), suffixes[-1]]))
        raise ValueError(f"{path}: name a file that ends in {named}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path.parent}: no such folder; create it first.")
    return path
