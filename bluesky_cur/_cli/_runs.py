"""runs, show, export and report: stored scans."""

import json
from argparse import Namespace
from collections.abc import Mapping
from datetime import datetime
from math import isfinite
from typing import Any

from .._catalog import load_result, open_catalog, run_table
from .._documents import is_cur_run
from .._result import CURResult
from .._view import methods_paragraph, write_report
from .._view._picture import draw
from .._view._scene import Scene
from .._view._style import new_figure
from .._view._wording import counted, percent, round_percent, run_name, sample_name
from ._pictures import picture_path, save
from ._summary import say_result
from ._terminal import say, say_table, warn

Start = Mapping[str, Any]


def runs(args: Namespace) -> None:
    catalog = _open(args.catalog)
    records = run_table(catalog).to_dict("records")
    starts = {start["uid"]: start for start in _starts(catalog)}
    rows = [_plain(record, starts[record["uid"]]) for record in records]
    rows = [row for row in rows if _wanted(row, starts[row["uid"]], args)]
    if args.json:
        print(json.dumps(rows, indent=2, allow_nan=False))
    elif rows:
        heads = ["scan", "uid", "started", "sample", "threshold", "stop reason", "dose", "estimate", "bound"]
        say_table([[*heads, "metric"], *map(_cells, rows)], "><<<><>>><")
    else:
        say(f"None of the {len(records)} scans in {args.catalog} matches.")


def show(args: Namespace) -> None:
    run, start = _find(args)
    path = picture_path(args.output, _stem(start), args.overwrite)
    result, figure = load_result(run), new_figure()
    draw(figure, result, run_name(start), args.targets)
    save(figure, path, args.overwrite)
    _say_scan(result, start, args, ("Picture", str(path)))


def report(args: Namespace) -> None:
    run, start = _find(args)
    if args.series:
        from .._series import load_series  # It brings Bluesky's plans with it.

        if "cur_series" not in start:
            raise ValueError(f"the scan {start['uid'][:8]} is not part of a series. Leave out --series.")
        result: Any = load_series(_open(args.catalog), start["uid"])
        path = picture_path(args.output, _stem(start["cur_series"], "series"), args.overwrite, (".html",))
    else:
        path = picture_path(args.output, _stem(start), args.overwrite, (".pdf", ".png", ".html"))
        result = load_result(run)
    write_report(result, path, targets=args.targets, overwrite=args.overwrite)
    if args.series:
        say_table(
            [("Series", f"{result.uid[:8]}, of {counted(len(result), 'cube')}"), ("Report", str(path))], "<<"
        )
        for step, each in enumerate(result):
            for text in each.warnings:
                warn(f"Step {step}: {text}")
    else:
        _say_scan(result, start, args, ("Report", str(path)))
    say()
    for line in methods_paragraph(result, args.targets).splitlines():
        say(line)


def export(args: Namespace) -> None:
    run, start = _find(args)
    suffix = {"nexus": ".nxs", "tiff": ".tif"}.get(args.format, ".hdf5")
    result = load_result(run)
    try:
        path = result.export(
            args.output or _stem(start) + suffix,
            format=args.format,
            targets=args.targets,
            overwrite=args.overwrite,
        )
    except FileExistsError as error:
        raise FileExistsError(str(error).replace("ask to overwrite it", "add --overwrite")) from error
    _say_scan(result, start, args, ("Exported", str(path)))
    if path.suffix.lower() == ".h5":
        say("Note: MANTiS recognises the suffix .hdf5, but not .h5.")


def _say_scan(result: CURResult, start: Start, args: Namespace, written: tuple[str, str]) -> None:
    say(run_name(start))
    say_result(result, written, targets=args.targets)
    for text in Scene(result, args.targets).warnings:
        warn(text)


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


def _find(args: Namespace) -> tuple[Any, Start]:
    """Scan ids repeat when a profile restarts, so the latest with that id is meant."""
    catalog = _open(args.catalog)
    starts = _starts(catalog)
    if not starts:
        raise ValueError(f"there is no adaptive scan in {args.catalog} yet.")
    numbered = [start for start in starts if args.run in ("latest", str(start.get("scan_id")))]
    # A short number that is no scan's id is a mistake, not the start of a uid.
    is_prefix = args.run and not (args.run.isdecimal() and len(args.run) < 6)
    found = numbered[-1:] or [start for start in starts if is_prefix and start["uid"].startswith(args.run)]
    if not found:
        raise ValueError(
            f"no scan in {args.catalog} has the id or uid '{args.run}'. 'bluesky-cur runs' lists them; "
            "name the file to write with -o."
        )
    if len(found) > 1:
        raise ValueError(f"{len(found)} uids begin with '{args.run}'. Give more of it.")
    return catalog[found[0]["uid"]], found[0]


def _stem(start: Start, kind: str = "scan") -> str:
    return f"{kind}-" + "".join(filter(str.isalnum, start["uid"][:8]))


def _plain(record: Mapping[str, Any], start: Start) -> dict[str, Any]:
    """A row of `run_table` as JSON can hold it."""
    row = {
        key: None if isinstance(value, float) and not isfinite(value) else value
        for key, value in record.items()
    }
    began = datetime.fromtimestamp(start["time"]).astimezone()
    return row | {"time": began.isoformat(timespec="seconds"), "sample": sample_name(start) or None}


def _wanted(row: Mapping[str, Any], start: Start, args: Namespace) -> bool:
    estimate = row["estimate"]
    limits = [("peak_dose", args.max_peak_dose), *((f"{name}_bound", most) for name, most in args.max_bound)]
    return (
        args.since <= start["time"] < args.until
        and all(_holds(start, key, text) for key, text in args.where)
        and (args.reason is None or row["stop_reason"] in args.reason)
        and (args.min_error is None or (estimate is not None and estimate >= args.min_error))
        and (args.max_error is None or (estimate is not None and estimate <= args.max_error))
        and all(row.get(key) is not None and row[key] <= most for key, most in limits if most is not None)
        and (args.damage is None or row["damage_found"] == args.damage)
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
