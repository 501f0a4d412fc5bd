"""The command line's grammar. It imports nothing heavy until a command is named, so that help is instant."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any, NoReturn

from . import _values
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
#: Settings that are passed on as they are: how each is read, and its help. `Settings` has the rest.
_SETTINGS: dict[str, tuple[Callable[[str], Any], str | None, str]] = {
    "unit": (str, None, "where spectra are taken"),
    "metric": (str, None, "the error of the whole signal, or of the part that varies with energy"),
    "confidence": (_values.share, "C", "of the bound"),
    "max_fraction": (_values.dose, "F", "the most mean dose, as a share of a full scan's"),
    "max_dose": (
        _values.dose_or_gray,
        "D",
        "the most that any pixel may get, such as 0.25 or 25%%, or with --dose-rate 2MGy "
        "(default: what a full scan gives it)",
    ),
    "strategy": (str, None, "this package's, or the published baseline"),
    "drift": (str, None, "what to do if the sample moves"),
    "max_shift": (_values.positive, "P", "pixels within which the sample is sought"),
    "test_images": (
        _values.whole(0, 1000),
        "N",
        "images to take at the end, and score against their prediction",
    ),
    "dose_rate": (_values.positive, "GY", "gray in a second of beam on a pixel; needs a dwell"),
}

_SOURCE = (
    "A stack of up to 3000 images that wanders by over a quarter of a pixel is registered first, and cut to "
    "the field that every image saw. That smooths its noise, so errors come out low. "
)
_SCAN = (
    "The scan is not told of faults, and its true error is then against the still sample, less one shift, "
    "shear and gain. Costs steer it, but the devices wait for them only with --max-time. Ctrl-C aborts "
    "the run and keeps what was measured."
)
_EPILOGS = {
    "demo": _SCAN,
    "replay": _SOURCE + _SCAN,
    "preview": _SOURCE + "Each row is the median of its scans, beside their highest or their range. 'Too "
    "early' counts those that stopped with their true error above the goal, as one in twenty may. Times are "
    "for flown lines. The made-up samples of --grid take no damage, and are mixed from --references, which "
    "any target but an edge needs.",
    "runs": "Dates are in local time. A scan that is still running is listed as interrupted.",
}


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


def build_parser(words: Sequence[str] | None = None) -> argparse.ArgumentParser:
    """Given the words of a command line, only a command among them gets its options."""
    parser = _Parser(
        prog="bluesky-cur",
        description="Adaptive low-dose spectro-microscopy for Bluesky, with a blind estimate of the error.",
        epilog="Start with 'bluesky-cur demo'. Each command has its own --help. The exit status is 0 when "
        "done, so read a scan's stop reason; 1 for a bad file or setting, or a failed scan; 2 for a bad "
        "command line; and 130 for Ctrl-C. BLUESKY_CUR_DEBUG=1 shows tracebacks.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, module, options, summary in (
        ("demo", "._scan", _demo, "scan a simulated sample, with no data or network needed"),
        ("replay", "._scan", _replay, "scan an earlier full scan again, on simulated devices"),
        ("preview", "._preview", _preview, "choose a threshold, and compare with other methods"),
        ("runs", "._runs", _runs, "list stored scans"),
        ("show", "._runs", _show, "save the picture of a stored scan"),
        ("export", "._runs", _export, "write a stored scan's cube for other programs"),
        ("report", "._runs", _report, "write a report on a stored scan, with a methods paragraph"),
        ("fetch", "._source", _fetch, "download published datasets"),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        command.epilog = _EPILOGS.get(name)
        command.set_defaults(module=module)
        if words is None or name in words:
            options(command)
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    _scan(parser, threshold=f"{DEMO_THRESHOLD}, without a tolerance, --images or --max-time", fly=True)
    text = "follow a reaction, with a cube at each of several potentials"
    parser.add_argument("--series", action="store_true", help=text)
    _output(parser, "the plot of --series: .png, .pdf or .svg (default: series.png)")


def _replay(parser: argparse.ArgumentParser) -> None:
    _source(parser)
    _scan(parser, threshold="when more beam no longer pays", fly=False)


def _show(parser: argparse.ArgumentParser) -> None:
    _one_run(parser)
    _output(parser, "the picture: .png, .pdf or .svg (default: scan-UID.png)")


def _export(parser: argparse.ArgumentParser) -> None:
    _one_run(parser)
    _output(parser, ".hdf5 for MANTiS, .nxs for NeXus or .tif for a TIFF stack (default: scan-UID.hdf5)")
    parser.add_argument("--format", choices=["exchange", "nexus", "tiff"], help="(default: by the suffix)")


def _report(parser: argparse.ArgumentParser) -> None:
    _one_run(parser)
    parser.add_argument("--series", action="store_true", help="report the series that the scan is part of")
    default = "scan-UID.pdf, or for a series series-UID.html"
    _output(parser, f".html for the whole report, or .pdf or .png for a summary (default: {default})")


def _fetch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="DS1 to DS8; with none, list those on disk")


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
        type=_values.share,
        metavar="T",
        help=f"stop when the error's bound is at most this, such as 0.03 or 3%% (default: {threshold})",
    )
    add(
        "--seed",
        type=_values.whole(0, 2**53 - 1),
        default=0,
        metavar="S",
        help="of the random draws (default: 0)",
    )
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
    from ..core._costs import ASSUMED
    from ..core._settings import Settings

    add, declared = parser.add_argument_group("how to scan").add_argument, Settings.__dataclass_fields__
    for name, (parse, metavar, text) in _SETTINGS.items():
        default, choices = declared[name].default, declared[name].metadata.get("choices")
        text += " (default: %(default)s)" * (default is not None)
        add(
            f"--{name.replace('_', '-')}",
            type=parse,
            metavar=metavar,
            default=default,
            choices=choices,
            help=text,
        )
    _target(
        add,
        "a chemical map to work toward: edge, share, fractions or valence, with a tolerance as in edge:0.2",
    )
    energies = partial(add, type=_values.positives, action="extend", metavar="E,E,...")
    energies("--include", help="energies to image in any case")
    energies("--images", help="your own list: image these energies and no others, and bound the error")
    _free_dwell(parser)
    _references(parser)
    assumed = ", ".join(f"{getattr(ASSUMED, name):g}" for name in COSTS)
    text = f"Costs that are left out are zero. With none at all, the scan assumes {assumed}."
    costs = parser.add_argument_group("beam time", text)
    for name, what in COSTS.items():
        costs.add_argument(
            f"--{name.replace('_', '-')}", type=_values.seconds, metavar="S", help=f"seconds for {what}"
        )
    costs.add_argument(
        "--max-time", type=_values.duration, metavar="T", help="end within this: 900, 15min or 2h"
    )
    _faults(parser)


def _free_dwell(parser: argparse.ArgumentParser) -> None:
    text = (
        f"Doses are shares of a raster at the full dwell, which is --dwell, or else {FULL_DWELL} s. Write "
        "one above 1 as a percentage. --dwell is a cost too, so give the others with it. The sample is the "
        "cube's five leading components. It cannot be flown, so a replay takes minutes."
    )
    add = parser.add_argument_group("a free dwell", text).add_argument
    add(
        "--free-dwell",
        action="store_true",
        help="count fresh photons, for as long as the scan chooses; errors are against the noiseless sample",
    )
    text = f"(default: {SHORTEST} of the full dwell; longer if a replay in transmission has too few photons)"
    add("--min-dwell", type=_values.positive, metavar="S", help=text)
    add("--max-dwell", type=_values.positive, metavar="S", help=f"(default: {LONGEST} times the full dwell)")
    add(
        "--photons",
        type=_values.positive,
        metavar="N",
        help="in the full dwell, per unit of signal or in the open beam (default: from the cube's noise)",
    )


def _target(add: Callable[..., Any], text: str) -> None:
    text += "; or JSON, or a .json file; may be repeated"
    add("--target", dest="targets", type=_values.targets, action="extend", metavar="TARGET", help=text)


def _faults(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("faults of the simulated microscope").add_argument
    pair = partial(add, type=_values.pixels(-1000), nargs=2, metavar=("DY", "DX"))
    pair("--runout", help="pixels that the sample moves from the lowest energy to the highest")
    pair("--creep", help="pixels that it moves in a minute of beam time")
    add(
        "--jitter", type=_values.pixels(0), metavar="P", help="pixels that it jumps at each energy move (rms)"
    )
    add(
        "--flicker", type=_values.share, metavar="F", help="the beam's scatter between exposures, such as 1%%"
    )
    add(
        "--top-up",
        type=_values.share,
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
        "--shift",
        type=_values.shift,
        metavar="EV",
        help="add this to the references' energies, or 'fit' the sample",
    )
    group.add_argument(
        "--valences",
        type=_values.numbers,
        metavar="V,V,...",
        help="of the references, in their order, for --target valence",
    )


def _preview(parser: argparse.ArgumentParser) -> None:
    _source(parser, nargs="?")
    add = parser.add_argument
    add(
        "--grid",
        type=_values.whole(2, 2000),
        nargs=2,
        metavar=("NY", "NX"),
        help="with no full scan, plan roughly from this, --energies and the costs",
    )
    add(
        "--count-rate",
        type=_values.positive,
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
    vary(
        "--thresholds",
        type=_values.shares,
        metavar="T,T,...",
        help="those to try (default: chosen from the data)",
    )
    vary("--tolerances", type=_values.positives, metavar="T,T,...", help="the same, for the first --target")
    add(
        "--seeds",
        type=_values.whole(1, 1000),
        default=5,
        metavar="N",
        help="scans per threshold (default: 5)",
    )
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
    from ..core._report import Reason

    _catalog(parser)
    add = parser.add_argument
    add(
        "--since",
        type=_values.since,
        default=-inf,
        metavar="DATE",
        help="such as 2025-03-31 or 2025-03-31T14:00",
    )
    add("--until", type=_values.until, default=inf, metavar="DATE", help="a date alone includes that day")
    add(
        "--where",
        type=_values.key_and_value,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="metadata, such as sample=DS4 or cur.unit=line; may be repeated",
    )
    reasons = [reason.value for reason in Reason]
    add(
        "--reason",
        choices=reasons,
        action="append",
        metavar="REASON",
        help=f"{', '.join(reasons)}; may be repeated",
    )
    add("--min-error", type=_values.share, metavar="E", help="a final estimate of at least this")
    add("--max-error", type=_values.share, metavar="E", help="a final estimate of at most this")
    add(
        "--max-bound",
        type=_values.map_bound,
        action="append",
        default=[],
        metavar="MAP:B",
        help="a map whose bound is at most this, such as edge:0.2; may be repeated",
    )
    add("--max-peak-dose", type=_values.dose, metavar="D", help="no pixel got more than this")
    add(
        "--damage",
        action=argparse.BooleanOptionalAction,
        help="damage was found, or was looked for and not found",
    )
    add("--json", action="store_true", help="print JSON instead of a table")


def _one_run(parser: argparse.ArgumentParser) -> None:
    text = "a scan id (any number of under six digits), the start of a uid, or 'latest' (default)"
    parser.add_argument("run", nargs="?", default="latest", metavar="RUN", help=text)
    _catalog(parser)
    _target(parser.add_argument, "a map: edge, share, fractions, or the name of one of the scan's own")


def _output(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
