"""Printing. Every line may hold a user's text, so every line goes through here."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

#: The exit status after Ctrl-C, as in a shell.
INTERRUPTED = 130


def visible(text: str) -> str:
    """Write control characters as escapes, so that text stays on one line and cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(text: str = "") -> None:
    print(visible(text), flush=True)


def complain(text: str) -> None:
    print(f"bluesky-cur: {visible(text)}", file=sys.stderr)


def warn(text: str) -> None:
    print(f"Warning: {visible(text)}", file=sys.stderr)


def say_notes(notes: Sequence[str], cautions: Sequence[str]) -> None:
    """Print the choices made in reading a file. Those that are also cautions are warnings."""
    for note in notes:
        if note not in cautions:
            say(f"Note: {note}")
    for caution in cautions:
        warn(caution)


def say_table(rows: Sequence[Sequence[str]], align: str) -> None:
    """Print columns; `align` has a < or a > for each."""
    cells = [[visible(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        columns = zip(row, align, widths, strict=True)
        say("  ".join(f"{cell:{side}{width}}" for cell, side, width in columns).rstrip())


class _Lines(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.addFilter(logging.Filter("bluesky_cur"))

    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Print warnings, and this package's log, a line each. Other packages' logs repeat what they raise."""
    handler = _Lines()
    logging.root.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            yield
    finally:
        logging.root.removeHandler(handler)
