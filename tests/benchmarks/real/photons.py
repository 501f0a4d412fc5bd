"""Scans that choose their dwell, beside what beamlines do today. Every reading counts fresh photons."""

import numpy as np
import pandas as pd

from bluesky_cur import simulate
from bluesky_cur._cli._counting_rivals import CountingRivals
from bluesky_cur._cli._goals import Threshold, Tolerance
from bluesky_cur._cli._rivals import raster_time
from bluesky_cur._cli._trials import Stopwatch
from bluesky_cur.core._costs import Costs
from bluesky_cur.core._dwell import Dwell

from ..trials import honesty, judged, seeds, true_error
from .chemistry import coverage, covering, full_scan_map, map_error
from .table import Table, failures

COSTS = {"dwell": 0.01, "point_move": 0.05, "line_turnaround": 0.3, "energy_move": 10.0}
DWELL = {"full": 0.01, "min": 1e-4, "max": 0.1}
#: Each cube's threshold, which is about its own full scan's noise, and its map's tolerance.
LIMITS = {"DS4": (0.014, 0.15), "ALS": (0.043, 0.02)}
#: The most that a pixel may get, in a scan for the cube and in one for its map.
CAPS = (0.2, 0.1)


class Goal:
    """The whole of a cube's sample, or its map, to within `limit` of what it is without noise."""

    def __init__(self, cube, *, mapped):
        self.cube, self.sample, self.limit = cube, cube.noiseless, LIMITS[cube.name][mapped]
        self.cap = CAPS[mapped]
        self.target = cube.target | {"name": "map", "tolerance": self.limit} if mapped else None
        self.truth = full_scan_map(self.sample.cube, cube.energies, self.target) if mapped else None
        self.name = (
            f"{cube.name}, {cube.mapped.format(self.limit) if mapped else f'cube to {self.limit:.1%}'}"
        )

    @property
    def plans(self):
        """The settings of a scan that weighs time as well as dose, and of one that spares every pixel."""
        return {"`costs`": {"costs": COSTS}, f"`max_dose={self.cap}`": {"max_dose": self.cap}}

    def written(self, error):
        return f"{error:#.2g}" if self.target else f"{error:.2%}"

    def scan(self, seed, **options):
        """A result and its figures. The doses and the time are the microscope's, not the scan's own."""
        source = self.sample.source(seed=seed, full_dwell=DWELL["full"])
        stopwatch = Stopwatch(source, flies_spectra=False, costs=Costs(**COSTS))
        options |= {"targets": self.target} if self.target else {"threshold": self.limit}
        result = simulate(stopwatch, self.cube.energies, dwell=DWELL, seed=seed, **options)
        if self.target:
            found = result.map()
            row = judged(result, map_error(found, self.truth), found.bound, self.limit)
            row |= coverage(found, self.truth)
        else:
            row = judged(result, true_error(result, self.sample.cube), result.upper, self.limit)
        spent = {"dose": source.dose.mean(), "peak": source.dose.max(), "minutes": stopwatch.seconds / 60}
        return result, row | spent

    def scans(self, count, options):
        return self.cube.once(
            (self.name, count, options),
            lambda: pd.DataFrame(self.scan(seed, **options)[1] for seed in seeds(count)),
        )

    def rivals(self):
        """Each other method at its cheapest that meets this goal, by name."""
        goal = Tolerance([self.target]) if self.target else Threshold("total")
        scoring = goal.scoring(self.sample.cube, self.cube.energies)
        rivals = CountingRivals(self.sample, Dwell(**DWELL), Costs(**COSTS), **scoring)
        found = {each.method: each for each in rivals.at_error(self.limit)}
        for each in () if self.target else rivals.unsmoothed(self.limit):
            found["short dwell, by PCA alone"] = each
        return found

    def raster_error(self):
        """That of a full raster as it comes, with no denoising."""
        source, places = self.sample.source(full_dwell=DWELL["full"]), np.indices(self.sample.cube.shape[1:])
        raster = np.array([source.read(energy, *places) for energy in range(len(self.cube.energies))])
        if self.target:
            return np.sqrt(
                np.nanmean((full_scan_map(raster, self.cube.energies, self.target) - self.truth) ** 2)
            )
        return np.linalg.norm(raster - self.sample.cube) / np.linalg.norm(self.sample.cube)


def _row(goal, method, dose, peak, minutes, error, false_stops="has no bound"):
    return {
        "Goal": goal.name,
        "Method": method,
        "Mean dose": f"{dose:.1%}",
        "Peak dose": f"{peak:.1%}",
        "Minutes": f"{minutes:.0f}",
        "True error": goal.written(error),
        "False stops": false_stops,
    }


def _beside_rivals(name, goals, count):
    table = Table(name)
    for goal in goals:
        for given, options in goal.plans.items():
            trials = goal.scans(count, options)
            medians = trials[["dose", "peak", "minutes", "error"]].median()
            capped = {
                "no pixel passes max_dose": trials.peak.max() <= 1.001 * options.get("max_dose", np.inf)
            }
            stops = f"{trials.false_stop.sum()} in {trials.certified.sum()}"
            table.add(_row(goal, f"this plan, with {given}", *medians, stops), honesty(trials) | capped)
        for method, each in goal.rivals().items():
            method += f" ({each.setting.partition(' at ')[0]})" if "list" in method else ""
            table.add(_row(goal, method, each.dose, each.dose, each.seconds / 60, each.error))
        minutes = raster_time(goal.sample.cube.shape, Costs(**COSTS)) / 60
        table.add(_row(goal, "full raster", 1, 1, minutes, goal.raster_error()))
    return table


def maps(cubes, count):
    return _beside_rivals("maps", [Goal(cube, mapped=True) for cube in cubes], count)


def time(cubes, count):
    return _beside_rivals("time", [Goal(cube, mapped=False) for cube in cubes], count)


def bounds(cubes, count):
    """It uses the scans of `maps` and `time` again."""
    table = Table("bounds")
    for goal in (Goal(cube, mapped=mapped) for mapped in (True, False) for cube in cubes):
        trials = pd.concat(goal.scans(count, options) for options in goal.plans.values())
        counts = {name: value for name, value in failures(trials).items() if name != "False stops"}
        row = {
            "Goal": goal.name,
            **counts,
            "Bound over true error": f"{(trials.bound / trials.error).median():.2f}",
        }
        columns, claims = covering(trials) if goal.target else ({}, {})
        table.add(row | columns, claims)
    return table
