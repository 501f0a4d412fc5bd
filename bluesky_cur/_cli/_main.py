"""Running a command, and turning whatever goes wrong into one line."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

import click

from ._terminal import INTERRUPTED, complain, warnings_as_lines

#: Each command's module, and what it does.
_COMMANDS = {
    "demo": ("._scan", "scan a simulated sample, with no data or network needed"),
    "replay": ("._scan", "scan an earlier full scan again, on simulated devices"),
    "preview": ("._preview", "forecast a scan's time and dose, beside an even list"),
    "runs": ("._runs", "list stored scans"),
    "show": ("._runs", "save the picture of a stored scan"),
    "export": ("._runs", "write a stored scan's cube for other programs"),
    "report": ("._runs", "write a report on a stored scan, with a methods paragraph"),
    "fetch": ("._source", "download published datasets"),
}


class _Commands(click.Group):
    """Only the command that is named is imported, so that help is instant."""

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(_COMMANDS[name][0], __package__), name) if name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, text) for name, (_, text) in _COMMANDS.items()])


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="bluesky-cur", message="%(prog)s %(version)s")
def commands() -> None:
    """Adaptive low-dose spectro-microscopy for Bluesky, with a blind estimate of the error.

    Start with 'bluesky-cur demo'. Each command has its own --help. The exit status is 0 when done, so read a
    scan's stop reason; 1 for a bad file or setting, or a failed scan; 2 for a bad command line; and 130 for
    Ctrl-C. BLUESKY_CUR_DEBUG=1 shows tracebacks.
    """


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if argv is None else argv
    try:
        with warnings_as_lines():
            return commands.main(words or ["--help"], "bluesky-cur", standalone_mode=False) or 0
    except click.UsageError as error:
        complain(f"{error.format_message().rstrip('.')}. See --help.")
        return 2
    except click.Abort:
        complain("interrupted.")
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("BLUESKY_CUR_DEBUG"):
            raise
        complain(_explain(error))
        return 1


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error).replace("ask to overwrite it", "add --overwrite")
    if isinstance(error, MemoryError):
        return "out of memory; crop or bin the cube."
    return f"{type(error).__name__}: {error} (set BLUESKY_CUR_DEBUG=1 to see where)."
