"""Printing. Every line may hold a user's text, so every line goes through here."""

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from tabulate import tabulate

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


def say_notes(notes: Sequence[str], caught: Sequence[warnings.WarningMessage] = ()) -> None:
    """Print the choices made in reading a file. Those that were also warned of are warnings."""
    cautions = [str(each.message) for each in caught]
    for note in notes:
        if note not in cautions:
            say(f"Note: {note}")
    for caution in cautions:
        warn(caution)


def say_table(rows: Iterable[Sequence[str]], headers: Sequence[str] = ()) -> None:
    cells = [[visible(cell) for cell in row] for row in rows]
    print(tabulate(cells, headers, "simple" if headers else "plain", disable_numparse=True), flush=True)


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
