"""Scans that count fresh photons, beside what beamlines do today."""

from functools import cache

import pandas as pd

from ..trials import honesty, seeds
from . import goals
from .beamline import MICROPROBE, NANOPROBE, STXM
from .rivals import even_list, full_raster
from .table import Table, failures

#: Other ways to scan for the edge map.
CONDITIONS = {
    "with no `costs`": {"costs": None},
    "with no `costs` or `dwell`": {"costs": None, "dwell": None},
    "with `max_dose=0.08`": {"max_dose": 0.08},
    'with `unit="line"`': {"unit": "line"},
    "at a STXM": {"beamline": STXM},
    "at a microprobe": {"beamline": MICROPROBE},
}


def _scans(goal, count, **options):
    return pd.DataFrame(goal.scan(seed, **options)[1] for seed in seeds(count))


_default_scans = cache(_scans)


def _figures(goal, found):
    return {
        "Minutes": f"{found['minutes']:.0f}",
        "Mean dose": f"{found['dose']:.1%}",
        "Peak dose": f"{found['peak']:.0%}" if found["peak"] >= 0.1 else f"{found['peak']:.1%}",
        "True error": goal.written(found["error"]),
    }


def _claims(trials, max_dose=1):
    return honesty(trials) | {"no pixel passes max_dose": trials.peak.max() <= 1.001 * max_dose}


def maps(count):
    table = Table("maps")
    for goal in goals.maps():
        trials, listed = _default_scans(goal, count), even_list(goal)
        stops = {"False stops": f"{trials.false_stop.sum()} in {trials.certified.sum()}"}
        row = {"Goal": goal.name, "Method": "**this plan**"} | _figures(goal, trials.median()) | stops
        table.add(row, _claims(trials))
        rivals = {f"even list of {listed['images']:.0f}": listed} if listed else {}
        for method, found in (rivals | {"full raster": full_raster(goal)}).items():
            table.add({"Method": method} | _figures(goal, found) | {"False stops": "no bound"})
    return table


def bounds(count):
    """It uses the scans of `maps` again."""
    table = Table("bounds")
    for goal in goals.maps():
        trials = _default_scans(goal, count)
        covered, unusual = trials.covered.mean(), trials.unusual.mean()
        row = {
            "Goal": goal.name,
            **failures(trials),
            "Bound over true error": f"{(trials.bound / trials.error).median():.2f}",
            "Pixels covered": f"{covered:.0%}",
            "Unusual pixels covered": f"{unusual:.0%}",
        }
        claims = {"92% of pixels are covered": covered >= 0.92, "80% of unusual ones are": unusual >= 0.8}
        table.add(row, claims)
    return table


def conditions(count):
    table, edge = Table("conditions"), goals.edge()
    cases = [(f"DS4, edge, {name}", edge, options) for name, options in CONDITIONS.items()]
    for name, goal, options in cases + [(goal.name, goal, {}) for goal in goals.cubes()]:
        trials = _scans(goal, max(count // 2, 1), **options)
        listed = even_list(goal, options.get("beamline", NANOPROBE), fixed_dwell="dwell" in options)
        row = {
            "Goal": name,
            **_figures(goal, trials.median()),
            **failures(trials),
            "Even list": f"{listed['minutes']:.0f} min, {listed['dose']:.1%}" if listed else "none",
        }
        table.add(row, _claims(trials, options.get("max_dose", 1)))
    return table
