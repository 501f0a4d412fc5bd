"""The command line's grammar. This module imports nothing heavy, so that help is instant."""

import argparse
import json
import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import partial
from math import inf, nan
from pathlib import Path
from typing import Any, NoReturn

from ._terminal import visible

DEFAULT_CATALOG = "runs"
DEMO_THRESHOLD = 0.03
#: The full dwell without --dwell, in seconds, and the range of a free dwell as shares of it.
FULL_DWELL, SHORTEST, LONGEST = 0.01, 0.01, 10
COSTS = {
    "dwell": "one exposure",
    "point_move": "a move to a pixel",
    "line_turnaround": "a turn between lines",
    "energy_move": "a move of the monochromator",
}
FAULTS = ("runout", "creep", "jitter", "flicker", "top_up")
_LONGEST_TARGET = 2**24  # characters
_REASONS = (
    "threshold converged noise_floor budget max_time complete inconsistent no_signal interrupted failed"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {visible(message).rstrip('.')}. See '{self.prog} --help'.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(parser.prog, version("bluesky-cur"))
        parser.exit()


class _References(argparse.Action):
    """Collect each --references with the choices that follow it."""

    def __call__(self, parser: argparse.ArgumentParser, args: Any, value: Any, flag: Any = None) -> None:
        files = args.references = args.references or []
        if self.dest == "references":
            files.append({"path": value})
        elif not files:
            parser.error(f"{flag} must follow the --references file that it is for")
        elif self.dest == "energy_column":
            files[-1][self.dest] = value
        else:
            files[-1].setdefault(self.dest, []).append(value)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return nan


def _share(text: str) -> float:
    """A fraction, or a percentage with its sign."""
    value = round(_number(text[:-1]) / 100, 14) if text.endswith("%") else _number(text)
    if not 0 < value <= 1:
        hint = f"for {value:g}% give {value / 100:g} or {value:g}%"
        hint = hint if 1 < value <= 100 and not text.endswith("%") else "give one such as 0.03 or 3%"
        raise argparse.ArgumentTypeError(f"'{text}' is not a fraction between 0 and 1: {hint}")
    return value


def _dose(text: str) -> float:
    """More than a full scan's dose must be a percentage, since 25 is more likely meant as 25%."""
    return _number(text[:-1]) / 100 if text.endswith("%") and 100 < _number(text[:-1]) < inf else _share(text)


def _shares(text: str) -> list[float]:
    return [_share(part.strip()) for part in text.split(",")]


def _seconds(text: str) -> float:
    if not 0 <= _number(text) < inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number of seconds, zero or more")
    return float(text)


def _duration(text: str) -> float:
    number, unit = re.fullmatch(r"(?s)(.*?)(s|min|h|)", text).groups()  # type: ignore[union-attr]
    if not 0 < _number(number) < inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a time such as 900 (seconds), 15min or 2h")
    return float(number) * {"min": 60, "h": 3600}.get(unit, 1)


def _positive(text: str) -> float:
    if not 0 < _number(text) < inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number above zero")
    return float(text)


def _positives(text: str) -> list[float]:
    values = [_number(part) for part in text.split(",")]
    if not all(0 < value < inf for value in values):
        raise argparse.ArgumentTypeError(f"'{text}' is not numbers above zero, with commas between them")
    return values


def _numbers(text: str) -> list[float]:
    values = [_number(part) for part in text.split(",")]
    if not all(abs(value) < inf for value in values):
        raise argparse.ArgumentTypeError(f"'{text}' is not numbers with commas between them")
    return values


def _bound(text: str) -> tuple[str, float]:
    name, _, value = text.partition(":")
    if not (name and 0 < _number(value) < inf):
        raise argparse.ArgumentTypeError(f"'{text}' is not a map's name and a bound, such as edge:0.2")
    return name, float(value)


def _pixels(low: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not low <= _number(text) <= 1000:
            raise argparse.ArgumentTypeError(f"'{text}' is not a number of pixels from {low} to 1000")
        return float(text)

    return parse


def _targets(text: str) -> list[Any]:
    """KIND, KIND:TOLERANCE, JSON, or a file of JSON. What they hold is for the scan to check."""
    try:
        if text.lower().endswith(".json"):
            with Path(text).open(encoding="utf-8-sig") as file:
                given = json.loads(file.read(_LONGEST_TARGET))
        elif text.lstrip().startswith(("{", "[")):
            given = json.loads(text)
        else:
            kind, colon, tolerance = text.partition(":")
            given = {"kind": kind, "tolerance": float(tolerance)} if colon else kind
    except OSError as error:
        raise argparse.ArgumentTypeError(f"{text}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        message = f"'{text:.80}' is neither a target such as edge:0.2 nor JSON: {error}"
        raise argparse.ArgumentTypeError(message) from None
    return given if isinstance(given, list) else [given]


def _shift(text: str) -> float | str:
    if text != "fit" and not abs(_number(text)) < inf:
        raise argparse.ArgumentTypeError(f"'{text}' is neither a number of eV nor 'fit'")
    return text if text == "fit" else float(text)


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and len(text) < 20 and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from {low} to {high}")
        return int(text)

    return parse


def _since(text: str) -> float:
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        message = f"'{text}' is not a date such as 2025-03-31 or 2025-03-31T14:00"
        raise argparse.ArgumentTypeError(message) from None


def _until(text: str) -> float:
    """A date alone includes the whole of that day."""
    try:
        return _since((date.fromisoformat(text) + timedelta(days=1)).isoformat())
    except (ValueError, OverflowError):
        return _since(text)


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE, such as sample=DS4")
    return key, value


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bluesky-cur",
        description="Adaptive low-dose spectro-microscopy for Bluesky, with a blind estimate of the error.",
        epilog="Start with 'bluesky-cur demo'. Each command has its own --help.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        sub.set_defaults(module=module)
        return sub

    demo = command("demo", "._scan", "scan a simulated sample, with no data or network needed")
    _scan(demo, threshold=f"{DEMO_THRESHOLD}, without a tolerance or --max-time", fly=True)
    add = demo.add_argument
    add("--series", action="store_true", help="follow a reaction, with a cube at each of several potentials")
    _output(demo, "the plot of --series: .png, .pdf or .svg (default: series.png)")
    replay = command("replay", "._scan", "scan an earlier full scan again, on simulated devices")
    _source(replay)
    _scan(replay, threshold="when more beam no longer pays", fly=False)
    _preview(command("preview", "._preview", "choose a threshold, and compare with other methods"))
    _runs(command("runs", "._runs", "list stored scans"))
    show = command("show", "._runs", "save the picture of a stored scan")
    _one_run(show)
    _output(show, "the picture: .png, .pdf or .svg (default: scan-UID.png)")
    export = command("export", "._runs", "write a stored scan's cube for other programs")
    _one_run(export)
    _output(export, ".hdf5 for MANTiS, .nxs for NeXus or .tif for a TIFF stack (default: scan-UID.hdf5)")
    export.add_argument("--format", choices=["exchange", "nexus", "tiff"], help="(default: by the suffix)")
    report = command("report", "._runs", "write a stored scan on one page, with a methods paragraph")
    _one_run(report)
    report.add_argument(
        "--series", action="store_true", help="report the whole series that the scan is part of"
    )
    _output(
        report,
        ".html for the whole report, or .pdf or .png for a summary (default: "
        "scan-UID.pdf, or for a series series-UID.html)",
    )
    fetch = command("fetch", "._source", "download published datasets")
    fetch.add_argument("names", nargs="*", metavar="NAME", help="DS1 to DS8; with none, list those on disk")
    return parser


def _source(parser: argparse.ArgumentParser, nargs: str | None = None) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs=nargs,
        metavar="NAME_OR_FILE",
        help="DS1 to DS8, or a Data Exchange, NeXus, MISTRAL, aXis2000 (.hdr, .ncb), TIFF or .npz stack",
    )
    add("--energies", metavar="FILE", help="an energy list, for a stack that has none")
    add("--i0", metavar="FILE", help="the incident beam's spectrum, to model optical density")
    add("--axes", metavar="A,B,C", help="the order in which the stack is stored, such as y,x,energy")
    add("--no-align", dest="align", action="store_false", help="do not register a stack that wanders")


def _scan(parser: argparse.ArgumentParser, *, threshold: str, fly: bool) -> None:
    add = parser.add_argument
    add(
        "--threshold",
        type=_share,
        metavar="T",
        help=f"stop when the error's bound is at most this, such as 0.03 or 3%% (default: {threshold})",
    )
    add("--seed", type=_whole(0, 2**53 - 1), default=0, metavar="S", help="of the random draws (default: 0)")
    add(
        "--catalog",
        metavar="DIR",
        help=f"a folder or Tiled URL to store the run in (default: {DEFAULT_CATALOG})",
    )
    add(
        "--fly",
        action=argparse.BooleanOptionalAction,
        help="fly whole lines, which is faster than stepping them "
        f"(default: {'fly, unless the dwell is free' if fly else 'step'})",
    )
    parser.set_defaults(flies_by_default=fly)
    _policy(parser)


def _policy(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how to scan").add_argument
    add("--unit", choices=["pixel", "line"], default="pixel", help="where spectra are taken (default: pixel)")
    add(
        "--metric",
        choices=["total", "contrast"],
        default="total",
        help="the error of the whole signal (default), or of the part that varies with energy",
    )
    add("--confidence", type=_share, default=0.95, metavar="C", help="of the bound (default: 0.95)")
    add("--max-fraction", type=_dose, default=0.5, metavar="F", help="the most to measure (default: 0.5)")
    add("--strategy", choices=["adaptive", "curiss"], default="adaptive", help="(default: adaptive)")
    add("--drift", choices=["register", "follow", "ignore"], default="register", help="(default: register)")
    _target(
        add,
        "a chemical map to work toward: edge, share, fractions or valence, with a tolerance as in edge:0.2",
    )
    add(
        "--include", type=_positives, action="extend", metavar="E,E,...", help="energies to image in any case"
    )
    add(
        "--test-images",
        type=_whole(0, 1000),
        default=0,
        metavar="N",
        help="images to take at random at the end, and score against their prediction",
    )
    _free_dwell(parser)
    _references(parser)
    costs = parser.add_argument_group("beam time", "Give any of these to weigh time as well as dose.")
    for name, what in COSTS.items():
        costs.add_argument(
            f"--{name.replace('_', '-')}", type=_seconds, metavar="S", help=f"seconds for {what}"
        )
    costs.add_argument("--max-time", type=_duration, metavar="T", help="end within this: 900, 15min or 2h")
    _faults(parser)


def _free_dwell(parser: argparse.ArgumentParser) -> None:
    text = f"Doses are shares of a raster at the full dwell, which is --dwell, or else {FULL_DWELL} s."
    add = parser.add_argument_group("a free dwell", text).add_argument
    add(
        "--free-dwell",
        action="store_true",
        help="count fresh photons, for as long as the scan chooses; errors are against the noiseless sample",
    )
    add("--min-dwell", type=_positive, metavar="S", help=f"(default: {SHORTEST} of the full dwell)")
    add("--max-dwell", type=_positive, metavar="S", help=f"(default: {LONGEST} times the full dwell)")
    add("--max-dose", type=_dose, metavar="D", help="the most that any pixel may get, such as 0.25 or 25%%")
    add(
        "--photons",
        type=_positive,
        metavar="N",
        help="in the full dwell, per unit of signal or in the open beam (default: from the cube's noise)",
    )


def _target(add: Callable[..., Any], text: str) -> None:
    text += "; or JSON, or a .json file; may be repeated"
    add("--target", dest="targets", type=_targets, action="extend", metavar="TARGET", help=text)


def _faults(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("faults of the simulated microscope").add_argument
    pair = partial(add, type=_pixels(-1000), nargs=2, metavar=("DY", "DX"))
    pair("--runout", help="pixels that the sample moves from the lowest energy to the highest")
    pair("--creep", help="pixels that it moves in a minute of beam time")
    add("--jitter", type=_pixels(0), metavar="P", help="pixels that it jumps at each energy move (rms)")
    add("--flicker", type=_share, metavar="F", help="the beam's scatter between exposures, such as 1%%")
    add(
        "--top-up",
        type=_share,
        metavar="F",
        help="the share of the beam that is lost and restored every 30 s",
    )


def _references(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("references", "A column or group is for the file named before it.")
    add = partial(group.add_argument, action=_References)
    add("--references", metavar="FILE", help="a table of spectra or an Athena project; may be repeated")
    add("--column", metavar="C", help="a name, a number from 1, or such as 'log(I0 / It)'; may be repeated")
    add("--energy-column", metavar="C", help="the same for the energies, such as 'bragg(col1, 3.1355)'")
    add("--group", dest="groups", metavar="G", help="a project's group, by label or number; may be repeated")
    group.add_argument(
        "--shift", type=_shift, metavar="EV", help="add this to the references' energies, or 'fit' the sample"
    )
    group.add_argument(
        "--valences",
        type=_numbers,
        metavar="V,V,...",
        help="of the references, in their order, for --target valence",
    )


def _preview(parser: argparse.ArgumentParser) -> None:
    _source(parser, nargs="?")
    add = parser.add_argument
    add(
        "--grid",
        type=_whole(2, 2000),
        nargs=2,
        metavar=("NY", "NX"),
        help="with no full scan, plan roughly from this, --energies and the costs",
    )
    add(
        "--count-rate",
        type=_positive,
        metavar="R",
        help="with --grid, plan for a --target: photons counted in a second, "
        "at a typical pixel above the edge",
    )
    add(
        "--transmission",
        action="store_true",
        help="--count-rate is the open beam's, and the edge step is about 1",
    )
    vary = parser.add_mutually_exclusive_group().add_argument
    vary("--thresholds", type=_shares, metavar="T,T,...", help="those to try (default: chosen from the data)")
    vary("--tolerances", type=_positives, metavar="T,T,...", help="the same, for the first --target")
    add("--seeds", type=_whole(1, 1000), default=5, metavar="N", help="scans per threshold (default: 5)")
    _output(parser, "the plot: .png, .pdf or .svg (default: NAME-preview.png)")
    _policy(parser)


def _catalog(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--catalog",
        default=DEFAULT_CATALOG,
        metavar="DIR",
        help="a folder or Tiled URL (default: %(default)s)",
    )


def _runs(parser: argparse.ArgumentParser) -> None:
    _catalog(parser)
    add = parser.add_argument
    add("--since", type=_since, default=-inf, metavar="DATE", help="such as 2025-03-31 or 2025-03-31T14:00")
    add("--until", type=_until, default=inf, metavar="DATE", help="a date alone includes that day")
    add(
        "--where",
        type=_pair,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="metadata, such as sample=DS4 or cur.unit=line; may be repeated",
    )
    reasons = _REASONS.split()
    add(
        "--reason",
        choices=reasons,
        action="append",
        metavar="REASON",
        help=f"{', '.join(reasons)}; may be repeated",
    )
    add("--min-error", type=_share, metavar="E", help="a final estimate of at least this")
    add("--max-error", type=_share, metavar="E", help="a final estimate of at most this")
    add(
        "--max-bound",
        type=_bound,
        action="append",
        default=[],
        metavar="MAP:B",
        help="a map whose bound is at most this, such as edge:0.2; may be repeated",
    )
    add("--max-peak-dose", type=_dose, metavar="D", help="no pixel got more than this")
    add(
        "--damage",
        action=argparse.BooleanOptionalAction,
        help="damage was found, or was looked for and not found",
    )
    add("--json", action="store_true", help="print JSON instead of a table")


def _one_run(parser: argparse.ArgumentParser) -> None:
    text = "a scan id, the start of a uid, or 'latest' (default)"
    parser.add_argument("run", nargs="?", default="latest", metavar="RUN", help=text)
    _catalog(parser)
    _target(parser.add_argument, "a map: edge, share, fractions, or the name of one of the scan's own")


def _output(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
