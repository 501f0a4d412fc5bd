"""runs, show, export and report: stored scans."""

import json
import os
from collections.abc import Mapping
from datetime import datetime
from itertools import count
from math import inf, isfinite
from pathlib import Path
from typing import Any

import click

from .._catalog import load_result, open_catalog, run_table
from .._documents import is_cur_run
from .._files._paths import output_path, printable
from .._files._summary import sample_of
from .._files._writing import drafting
from .._view import methods_paragraph, write_report
from .._view._picture import draw
from .._view._scene import Scene
from .._view._style import new_figure
from .._view._wording import ending, findings, percent, round_percent, run_name
from ..core._report import Reason
from . import _values
from ._options import TARGETS, Given, flag
from ._terminal import say, say_table, warn

Start = Mapping[str, Any]

DEFAULT_CATALOG = "runs"
_CATALOG = flag("catalog", str, "A folder or Tiled URL.", default=DEFAULT_CATALOG)
_ONE_RUN = [
    click.Argument(["run"], default="latest"),
    _CATALOG,
    TARGETS,
    click.Option(["-o", "--output"], metavar="FILE", help="[default: scan-UID, with the usual suffix]"),
    flag("overwrite", bool, "Replace an existing file.", is_flag=True),
]
_ABOUT = "RUN is a scan id (any number of under six digits), the start of a uid, or by default 'latest'."


@click.command(
    params=[
        _CATALOG,
        flag("since", _values.since, "Such as 2025-03-31 or 2025-03-31T14:00.", metavar="DATE"),
        flag("until", _values.until, "A date alone includes that day.", metavar="DATE"),
        flag("where", _values.key_and_value, "Such as cur.unit=line.", metavar="KEY=VALUE", multiple=True),
        flag("reason", click.Choice([each.value for each in Reason]), "May be repeated.", multiple=True),
        flag("min_error", _values.share, "A final estimate of at least this."),
        flag("max_error", _values.share, "A final estimate of at most this."),
        flag("max_bound", _values.map_bound, "A map's bound, such as edge:0.2.", multiple=True),
        flag("max_peak_dose", _values.share, "No pixel got more than this."),
        click.Option(
            ["--damage/--no-damage"], default=None, help="Damage was found, or sought and not found."
        ),
        flag("json", bool, "Print JSON instead of a table.", is_flag=True),
    ]
)
def runs(**given: Any) -> None:
    """List stored scans. Dates are in local time. A scan that is still running is listed as interrupted."""
    catalog = _open(given["catalog"])
    records = run_table(catalog).to_dict("records")
    starts = {start["uid"]: start for start in _starts(catalog)}
    rows = [_plain(record, starts[record["uid"]]) for record in records]
    rows = [row for row in rows if _wanted(row, starts[row["uid"]], given)]
    if given["json"]:
        print(json.dumps(rows, indent=2, allow_nan=False))
    elif rows:
        heads = ["scan", "uid", "started", "sample", "threshold", "stop reason", "dose", "estimate", "bound"]
        say_table(map(_cells, rows), [*heads, "metric"])
    else:
        say(f"None of the {len(records)} scans in {given['catalog']} matches.")


@click.command(params=_ONE_RUN, epilog=_ABOUT)
def show(**given: Any) -> None:
    """Save the live view of a stored scan, as .png, .pdf or .svg."""
    run, start = _find(given)
    path = output_path(_output(given, f"scan-{start['uid']:.8}", ".png"), (".png", ".pdf", ".svg"))
    scene, figure = Scene(load_result(run), given["targets"]), new_figure()
    with drafting([path], given["overwrite"]) as drafts:
        draw(figure, scene, run_name(start))
        figure.savefig(drafts / path.name, dpi=130)
    _say_stored(scene, start, ("Picture", str(path)))


@click.command(
    params=[*_ONE_RUN, flag("series", bool, "Report the series that the scan is part of.", is_flag=True)],
    epilog=_ABOUT,
)
def report(**given: Any) -> None:
    """Write a report on a stored scan as a web page, and print its methods paragraph."""
    run, start = _find(given)
    stem = f"scan-{start['uid']:.8}"
    if given["series"]:
        from .._series import load_series  # It brings Bluesky's plans with it.

        if "cur_series" not in start:
            raise ValueError(f"the scan {start['uid'][:8]} is not part of a series. Leave out --series.")
        result: Any = load_series(_open(given["catalog"]), start["uid"])
        stem = f"series-{result.uid:.8}"
    else:
        result = load_result(run)
    path = _output(given, stem, ".html")
    write_report(result, path, targets=given["targets"], overwrite=given["overwrite"])
    if given["series"]:
        say_table([("Report", str(path))])
    else:
        _say_stored(Scene(result, given["targets"]), start, ("Report", str(path)))
    for line in ["", *methods_paragraph(result, given["targets"]).splitlines()]:
        say(line)


@click.command(
    params=[
        *_ONE_RUN,
        flag("format", click.Choice(["exchange", "nexus", "tiff"]), "[default: by the suffix]"),
    ],
    epilog=_ABOUT,
)
def export(**given: Any) -> None:
    """Write a stored scan's cube: as .hdf5 for MANTiS, .nxs for NeXus, or .tif for a TIFF stack."""
    run, start = _find(given)
    suffix = {"nexus": ".nxs", "tiff": ".tif"}.get(given["format"], ".hdf5")
    result, options = load_result(run), {name: given[name] for name in ("format", "targets", "overwrite")}
    path = result.export(given["output"] or _safe(f"scan-{start['uid']:.8}") + suffix, **options)
    _say_stored(Scene(result, given["targets"]), start, ("Exported", str(path)))
    if path.suffix.lower() == ".h5":
        say("Note: MANTiS recognises the suffix .hdf5, but not .h5.")


def say_scene(scene: Scene, *more: tuple[str, str]) -> None:
    """A result in a few lines."""
    maps = [(f"Map {each.name}", each.error) for each in scene.targets]
    reason = ending(scene.result.stop_reason or Reason.INTERRUPTED)
    say_table([("Stop reason", reason), *maps, *findings(scene.result), *more])


def _say_stored(scene: Scene, start: Start, written: tuple[str, str]) -> None:
    say(run_name(start))
    say_scene(scene, written)
    for text in scene.warnings:
        warn(text)


def _output(given: Given, stem: str, suffix: str) -> Path:
    """The path that was asked for, or else a free one."""
    names = (Path(f"{_safe(stem)}{f'-{number}' if number > 1 else ''}{suffix}") for number in count(1))
    free = (path for path in names if given["overwrite"] or not os.path.lexists(path))
    return next(free) if given["output"] is None else Path(given["output"])


def _safe(stem: str) -> str:
    """A uid comes from a document, and must not name another folder."""
    return "".join(each for each in stem if each.isalnum() or each == "-")


def _open(where: str) -> Any:
    try:
        return open_catalog(where)
    except FileNotFoundError as error:
        message = (
            f"there is no catalog in {where}. Name one with --catalog, or make one with 'bluesky-cur demo'."
        )
        raise FileNotFoundError(message) from error


def _starts(catalog: Any) -> list[Start]:
    """The start documents of the catalog's adaptive scans, oldest first."""
    from tiled.queries import Key

    starts = (run.metadata["start"] for run in catalog.search(Key("start.cur.format") >= 1).values())
    return sorted(filter(is_cur_run, starts), key=lambda start: start["time"])


def _find(given: Given) -> tuple[Any, Start]:
    """Scan ids repeat when a profile restarts, so the latest with that id is meant."""
    where, run = given["catalog"], given["run"]
    catalog = _open(where)
    starts = _starts(catalog)
    if not starts:
        raise ValueError(f"there is no adaptive scan in {where} yet.")
    numbered = [start for start in starts if run in ("latest", str(start.get("scan_id")))]
    # A short number that is no scan's id is a mistake, not the start of a uid.
    is_prefix = run and not (run.isdecimal() and len(run) < 6)
    found = numbered[-1:] or [start for start in starts if is_prefix and start["uid"].startswith(run)]
    if not found:
        raise ValueError(
            f"no scan in {where} has the id or uid '{run}'. 'bluesky-cur runs' lists them; "
            "name the file to write with -o."
        )
    if len(found) > 1:
        raise ValueError(f"{len(found)} uids begin with '{run}'. Give more of it.")
    return catalog[found[0]["uid"]], found[0]


def _plain(record: Mapping[str, Any], start: Start) -> dict[str, Any]:
    """A row of `run_table` as JSON can hold it."""
    row = {
        key: None if isinstance(value, float) and not isfinite(value) else value
        for key, value in record.items()
    }
    began = datetime.fromtimestamp(start["time"]).astimezone()
    return row | {"time": began.isoformat(timespec="seconds"), "sample": printable(sample_of(start)) or None}


def _wanted(row: Mapping[str, Any], start: Start, given: Given) -> bool:
    limits = [("peak_dose", given["max_peak_dose"]), ("estimate", given["max_error"])]
    limits += [(f"{name}_bound", most) for name, most in given["max_bound"]]
    return (
        (given["since"] or -inf) <= start["time"] < (given["until"] or inf)
        and all(_holds(start, key, text) for key, text in given["where"])
        and (not given["reason"] or row["stop_reason"] in given["reason"])
        and (row["estimate"] or 0) >= (given["min_error"] or 0)
        and all(row.get(key) is not None and row[key] <= most for key, most in limits if most is not None)
        and given["damage"] in (None, row["damage_found"])
    )


def _holds(metadata: Any, key: str, text: str) -> bool:
    """Whether the value under a dotted key is this text, or the number or other JSON that it spells."""
    for part in key.split("."):
        if not isinstance(metadata, Mapping) or part not in metadata:
            return False
        metadata = metadata[part]
    try:
        return text == str(metadata) or json.loads(text) == metadata
    except ValueError:
        return False


def _cells(row: Mapping[str, Any]) -> list[str]:
    return [
        "-" if row["scan_id"] is None else str(row["scan_id"]),
        row["uid"][:8],
        row["time"][:16].replace("T", " "),
        row["sample"] or "-",
        "-" if row["threshold"] is None else round_percent(row["threshold"]),
        row["stop_reason"],
        *(percent(row[key]) for key in ("fraction", "estimate", "upper")),
        row["metric"],
    ]
