"""Opening users' files, with one-line errors that name the file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


class FileProblem(ValueError):
    """What is wrong with the file being read. `reading` adds the file's name."""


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
