"""Running a command, and turning whatever goes wrong into one line."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ._parser import build_parser
from ._terminal import INTERRUPTED, complain, warnings_as_lines


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = build_parser(sys.argv[1:] if argv is None else argv)
    try:
        args = parser.parse_args(argv)
    except SystemExit as ending:
        return int(ending.code or 0)
    if args.command is None:
        parser.print_help()
        return 0
    try:
        with warnings_as_lines():
            # Only now are the heavy packages imported, and only those that this command needs.
            status = getattr(import_module(args.module, __package__), args.command)(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        complain("interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # As with `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("BLUESKY_CUR_DEBUG"):
            raise
        complain(_explain(error))
        return 1
    return status or 0


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; crop or bin the cube."
    return f"{type(error).__name__}: {error} (set BLUESKY_CUR_DEBUG=1 to see where)."
