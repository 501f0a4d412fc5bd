"""The flags for a scan's settings, and the keywords that they stand for."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import chain
from typing import Any

import click

from .._arguments import with_references
from .._files import Cube, read_references
from ..core._arrays import Floats
from ..core._costs import ASSUMED
from ..core._settings import Settings
from ..core.targets import as_mapping
from . import _values
from ._terminal import say_notes

#: What a command line holds, by the name of each option.
Given = Mapping[str, Any]

#: The range of a free dwell, as shares of the full one.
_SHORTEST, _LONGEST = 0.01, 10
_COSTS = {
    "dwell": "one exposure, or with --free-dwell the full one",
    "point_move": "a move to a pixel",
    "line_turnaround": "a turn between flown lines",
    "energy_move": "a move of the monochromator",
}
#: How a setting is read, where its annotation does not say.
_READERS = {
    "threshold": _values.number,
    "max_dose": _values.dose,
    "max_fraction": _values.share,
    "max_time": _values.seconds,
}
_BY_ANNOTATION = {int: int, int | None: int, float: _values.number, float | None: _values.number}
_LISTS = ("include", "images")


def flag(name: str, kind: Any, text: str, **more: Any) -> click.Option:
    return click.Option([f"--{name.replace('_', '-')}"], type=kind, help=text, **more)


def joined(_context: Any, _option: Any, lists: Sequence[list[Any]]) -> list[Any] | None:
    """The callback of an option that gives a list, and may be repeated."""
    return list(chain(*lists)) or None


def _declared() -> Iterator[click.Option]:
    """A flag for each setting that is a number, a choice or a list of energies, with the setting's help."""
    for name in Settings.names():
        declared = Settings.__dataclass_fields__[name]
        text, choices = declared.metadata["about"], declared.metadata.get("choices")
        reader = _READERS.get(name) or _BY_ANNOTATION.get(declared.metadata["takes"])
        if name in _LISTS:
            yield flag(name, _values.numbers, text, metavar="E,E,...", multiple=True, callback=joined)
        elif kind := click.Choice(choices) if choices else reader:
            default = "" if declared.default is None else f"  [default: {declared.default}]"
            yield flag(name, kind, text + default)


TARGETS = click.Option(
    ["--target", "targets"],
    type=_values.targets,
    multiple=True,
    callback=joined,
    help="A chemical map: edge, share, fractions or valence, with any tolerance as in edge:0.2. Or JSON, or "
    "a .json file. May be repeated.",
)
SCAN = [
    TARGETS,
    *_declared(),
    click.Option(["--fly/--step"], default=None, help="Fly whole lines, or step from pixel to pixel."),
    *(flag(name, _values.number, f"Seconds for {what}.") for name, what in _COSTS.items()),
    flag("free_dwell", bool, "Let the scan choose its dwell.", is_flag=True),
    flag("min_dwell", _values.positive, f"Its shortest, in seconds.  [default: {_SHORTEST} of --dwell]"),
    flag("max_dwell", _values.positive, f"Its longest.  [default: {_LONGEST} times --dwell]"),
    flag(
        "count_rate",
        _values.positive,
        "Photons in a second where the signal is 1, which in a made-up sample is a typical pixel above the "
        "edge. In transmission, those of the open beam.  "
        "[default: what gives a full scan's own noise; if made up, 10,000 in the full dwell]",
    ),
    flag(
        "references",
        _values.json_or_text,
        'A table of spectra or an Athena project, or JSON such as {"path": "a.txt", "column": 3} to choose '
        "for one file alone. May be repeated.",
        metavar="FILE",
        multiple=True,
    ),
    flag("column", str, "Their column: a name, a number from 1, or such as 'log(I0 / It)'.", multiple=True),
    flag("energy_column", str, "The same for their energies, such as 'bragg(col1, 3.1355)'."),
    flag("group", str, "A project's group, by label or number.", multiple=True),
    flag(
        "shift", _values.shift, "Add this to the references' energies, or 'fit' the full scan.", metavar="EV"
    ),
    flag("valences", _values.numbers, "Of the references, for --target valence.", metavar="V,V,..."),
]
NOTES = (
    "Shares may be written as 3%, times as 15min or 2h, and with --dose-rate doses as 2MGy. Costs that are "
    "left out are zero, unless all are."
)


def full_dwell(given: Given) -> float:
    return float(given["dwell"] or ASSUMED.dwell)


def photons(given: Given) -> float | None:
    """Those of the full dwell, if the command line tells."""
    return given["count_rate"] and given["count_rate"] * full_dwell(given)


def given_costs(given: Given) -> dict[str, float]:
    return {name: given[name] for name in _COSTS if given[name] is not None}


def costs_of(given: Given, width: int) -> dict[str, float]:
    """The scan's `costs`, in which "line_turnaround" is all that a line takes beyond its exposures.

    A stepped line moves to each of its `width` pixels. A cost that was measured stepping holds that already.
    """
    costs = given_costs(given) or {name: asdict(ASSUMED)[name] for name in _COSTS}
    if not given["fly"]:
        stepping = round(width * costs.get("point_move", 0), 6)
        costs["line_turnaround"] = max(costs.get("line_turnaround", 0), stepping)
    return costs


def scan_keywords(given: Given, energies: Floats, grid: Sequence[int], cube: Cube | None) -> dict[str, Any]:
    """The keywords that the plan and `simulate` share, checked before anything is written."""
    keywords = {name: given[name] for name in Settings.names() if given.get(name) is not None}
    keywords |= {
        "seed": given["seed"] or 0,
        "dwell": _free_dwell(given),
        "costs": costs_of(given, grid[1]) if given_costs(given) else None,
        "references": _references(given, energies, cube),
        "targets": with_references(_targets(given), energies),
    }
    Settings.checked(energies, grid, **keywords)
    return keywords


def has_goal(keywords: Mapping[str, Any]) -> bool:
    tolerances = (isinstance(each, dict) and each.get("tolerance") for each in keywords["targets"] or ())
    return any(keywords.get(name) for name in ("threshold", "max_time", "images")) or any(tolerances)


def _free_dwell(given: Given) -> dict[str, float] | None:
    if not given["free_dwell"]:
        if given["min_dwell"] or given["max_dwell"]:
            raise ValueError("--min-dwell and --max-dwell need --free-dwell.")
        return None
    full = full_dwell(given)
    return {
        "full": full,
        "min": given["min_dwell"] or _SHORTEST * full,
        "max": given["max_dwell"] or _LONGEST * full,
    }


def _targets(given: Given) -> list[Any] | None:
    targets = [as_mapping(each) for each in given["targets"] or ()]
    if given["valences"]:
        calibrated = [each for each in targets if isinstance(each, dict) and each.get("kind") == "valence"]
        if not calibrated:
            raise ValueError("--valences are for a map of the valence; add --target valence.")
        for each in calibrated:
            each.setdefault("valences", given["valences"])
    return targets or None


def _references(given: Given, energies: Floats, cube: Cube | None) -> Any:
    choices = {name: given[name] for name in ("column", "energy_column", "shift")} | {
        "groups": given["group"]
    }
    choices = {name: value for name, value in choices.items() if value not in (None, ())}
    if not given["references"]:
        if choices:
            raise ValueError("a column, a group or a shift is for references; name them with --references.")
        return None
    sample = cube if given["shift"] == "fit" else None
    with warnings.catch_warnings(record=True) as caught:
        spectra = read_references(given["references"], energies, sample=sample, **choices)
    say_notes(spectra.notes, caught)
    return spectra
