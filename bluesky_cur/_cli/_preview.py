"""preview: what a scan would cost, tried on an earlier full scan or on a made-up sample."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import isfinite, nan
from typing import Any

import click
import numpy as np
from tqdm import tqdm

from .._files import read_energies
from .._simulate import simulate
from .._view._wording import amount, counted, duration, map_unit, percent, significant
from ..core._arrays import Floats
from ..core._settings import Settings
from ..core.targets import Spec
from ._noiseless import Noiseless
from ._options import (
    NOTES,
    SCAN,
    Given,
    costs_of,
    flag,
    full_dwell,
    given_costs,
    has_goal,
    photons,
    scan_keywords,
)
from ._rival import EvenList
from ._source import ABOUT, SOURCE, describe, read_source
from ._terminal import say, say_table
from ._truth import Truth

#: Scans for each goal. On a grid of more pixels than this there is one, since each takes seconds.
_SEEDS, _LARGE = 3, 40_000
#: The limits that are tried, as multiples of the bound at which a scan with no goal ends.
_LADDER = (3.0, 2.1, 1.45, 1.0, 0.7)
#: The suggested limit costs at most this many times the dose of the cheapest one.
_AFFORDABLE = 2
#: If less of the norm than this varies with energy, the total error says little about the chemistry.
_LITTLE_CONTRAST = 1 / 3


@dataclass(frozen=True, eq=False)
class Trial:
    """Scans at one `limit`, which is a threshold or a tolerance. The arrays have an entry for each seed."""

    limit: float | None
    reasons: list[str]
    seconds: Floats
    dose: Floats
    peak: Floats
    error: Floats
    bound: Floats
    #: The map that was judged, with the windows that were used.
    target: Spec | None = None

    @property
    def false_stops(self) -> int:
        """Scans that stopped at the limit with their true error above it."""
        stopped = np.array(self.reasons) == "threshold"
        return int(np.count_nonzero(stopped & ~(self.error <= self.limit))) if self.limit else 0

    @property
    def outcome(self) -> str:
        counts = Counter(self.reasons).most_common()
        text = counts[0][0] if len(counts) == 1 else ", ".join(f"{n} {reason}" for reason, n in counts)
        return f"{text} ({self.false_stops} too early)" if self.false_stops else text


class Rehearsal:
    """Simulated scans of one sample, judged on the first tolerance, or the threshold, or the first map."""

    def __init__(self, sample: Noiseless, keywords: Mapping[str, Any], given: Given) -> None:
        self.sample, self.truth = sample, Truth(sample.cube, sample.energies)
        self._keywords = {**keywords, "costs": costs_of(given, sample.cube.shape[2])}
        self.settings = settings = Settings.checked(sample.energies, sample.cube.shape[1:], **self._keywords)
        specs = settings.tolerances or (settings.threshold is None and settings.targets)
        self.target = specs[0] if specs else None
        self.limit = self.target.get("tolerance") if self.target else settings.threshold_of(0)
        self.seeds = given["seeds"] or (1 if settings.n_pixels > _LARGE else _SEEDS)
        self._source = partial(sample.source, full_dwell=full_dwell(given))

    def trial(self, limit: float | None) -> Trial:
        name, keywords = self.target["name"] if self.target else None, dict(self._keywords)
        if name and self.settings.targets:
            keywords["targets"] = [
                {**each, "tolerance": limit} if each is self.target else each
                for each in self.settings.targets
            ]
        else:
            keywords["threshold"] = limit
        reasons, figures, target = [], [], None
        for seed in range(keywords.pop("seed"), self.settings.seed + self.seeds):
            result = simulate(self._source(seed=seed), self.sample.energies, seed=seed, **keywords)
            truth = Truth.behind(result, self.sample) if result.registered else self.truth
            bound = result.upper
            if name and isfinite(result.estimate):
                found = result._map(name)
                bound, target = found.bound, found.target
            reasons.append(str(result.stop_reason))
            figures.append((result.seconds, result.fraction, result.peak_dose, truth.of(result, name), bound))
        seconds, dose, peak, error, bounds = np.array(figures).T
        return Trial(limit, reasons, seconds, dose, peak, error, bounds, target)

    def written(self, error: float) -> str:
        error = round(error, 10)  # A replay's full raster is exact, but for rounding.
        return (
            amount(error, map_unit(self.target, "eV")) if self.target and isfinite(error) else percent(error)
        )


@click.command(
    params=[
        click.Argument(["source"], required=False),
        flag("grid", click.IntRange(2, 2000), "Make up a sample of this size.", nargs=2, metavar="NY NX"),
        flag(
            "transmission", bool, "That sample is an optical density, with an edge step of 1.", is_flag=True
        ),
        flag("seeds", click.IntRange(1, 1000), f"Scans for each goal.  [default: {_SEEDS}; 1 if large]"),
        *SOURCE,
        *SCAN,
    ],
    epilog=ABOUT + NOTES,
)
def preview(**given: Any) -> None:
    """Forecast a scan's time, dose and error, beside an even list and the full raster.

    Give a full scan as SOURCE, or else --grid and --energies, with the settings and the costs that the scan
    will have. Lines are stepped, as in the plan, unless you give --fly. With a SOURCE and no goal it tries a
    range of them, and suggests one.

    Each row is the median of its scans. 'Too early' counts those that stopped with their true error above
    the goal, as one in twenty may.
    """
    if (given["source"] is None) == (given["grid"] is None):
        raise ValueError("give either a full scan, or --grid with --energies and your beamline's costs.")
    if given["transmission"] and not given["grid"]:
        raise ValueError("--transmission goes with --grid. A full scan needs --i0.")
    sample, keywords = _made_up(given) if given["grid"] else read_source(given)[1:]
    say(f"Note: {sample.note}")
    rehearsal = Rehearsal(sample, keywords, given)
    trials = [compared := rehearsal.trial(rehearsal.limit)]
    rows = _assumptions(rehearsal, given)
    if not (given["grid"] or has_goal(keywords)):
        limits = tqdm(_ladder(compared), "Simulating", unit=" goals", leave=False, disable=None)
        trials += map(rehearsal.trial, limits)
        suggested = suggest(trials)
        rows.append(("Suggested", _suggestion(suggested, rehearsal.target)))
        compared = suggested or compared
    say()
    headers = "", "beam time", "range", "dose", "peak dose", "true error", "bound", "stop reason"
    say_table([*(_row(each, rehearsal) for each in trials), *_rivals(compared, rehearsal)], headers)
    say()
    say_table(rows)
    truth = rehearsal.truth
    flat = truth.squared_norm("contrast") < _LITTLE_CONTRAST**2 * truth.squared_norm("total")
    if flat and not rehearsal.target and rehearsal.settings.metric == "total":
        say("Note: Little of this cube's norm varies with energy. Consider --metric contrast.")


def suggest(trials: Sequence[Trial]) -> Trial | None:
    """The lowest limit that every scan met, and rightly, before the dose climbs."""
    met = [trial for trial in trials if trial.limit and trial.outcome == "threshold"]
    cheapest = min((_median(trial.dose) for trial in met), default=nan)
    affordable = [trial for trial in met if _median(trial.dose) <= _AFFORDABLE * cheapest]
    return min(affordable, key=lambda trial: trial.limit or 0, default=None)


def _made_up(given: Given) -> tuple[Noiseless, dict[str, Any]]:
    if given["energies"] is None or given["i0"] or given["axes"]:
        raise ValueError("--grid needs --energies, and takes no --i0 or --axes.")
    energies = np.sort(read_energies(given["energies"]))
    keywords = scan_keywords(given, energies, given["grid"], None)
    settings = Settings.checked(energies, given["grid"], **keywords)
    sample = Noiseless.made_up(settings, photons(given), given["transmission"])
    describe("A made-up film", energies, given["grid"])
    say("Note: It takes no damage, and holds still. A real sample can need twice the time and dose, or more.")
    return sample, keywords


def _ladder(converged: Trial) -> list[float]:
    if not (bound := _median(converged.bound)) > 0:
        raise ValueError(
            f"no goal can be chosen, because no scan gave a bound (they ended {converged.outcome}). The cube "
            "may be blank, or too small for --max-fraction."
        )
    limits = [float(f"{bound * factor:.2g}") for factor in _LADDER]
    return [limit for limit in limits if converged.target or limit < 1]


def _suggestion(trial: Trial | None, target: Spec | None) -> str:
    if trial is None:
        return "none: no goal was met in every scan. Allow more beam"
    goal = f"a tolerance of {trial.limit:g}" if target else f"--threshold {trial.limit:g}"
    return f"{goal}: the lowest that every scan met, at up to {_AFFORDABLE} times the least dose"


def _assumptions(rehearsal: Rehearsal, given: Given) -> list[tuple[str, str]]:
    settings, target = rehearsal.settings, rehearsal.target
    lines = "stepped, with a move to every pixel. Give --fly if your plan flies them"
    error = f"of the map of {target['name']}" if target else f"of the cube ({settings.metric})"
    return [
        ("Lines", "flown. Leave out --fly if your plan steps them" if given["fly"] else lines),
        ("Costs" if given_costs(given) else "Assumed costs", f"costs={costs_of(given, settings.shape[1])}"),
        ("Errors", f"{error}, over {counted(rehearsal.seeds, 'scan')} with spectra at {settings.unit}s"),
        ("The list", "is the quickest that meets the goal, chosen with the true sample in view"),
    ]


def _row(trial: Trial, rehearsal: Rehearsal) -> list[str]:
    return [
        f"this plan, to {rehearsal.written(trial.limit)}" if trial.limit else "this plan",
        duration(_median(trial.seconds)),
        " to ".join(dict.fromkeys(duration(end(trial.seconds)) for end in (min, max))),
        *(percent(_median(each)) for each in (trial.dose, trial.peak)),
        *(rehearsal.written(_median(each)) for each in (trial.error, trial.bound)),
        trial.outcome,
    ]


def _rivals(trial: Trial, rehearsal: Rehearsal) -> Iterator[list[str]]:
    """The quickest even list that is within the trial's limit, or else its bound; and the full raster."""
    rival = EvenList(rehearsal.sample, rehearsal.truth, rehearsal.settings, trial.target or rehearsal.target)
    limit, rasters = trial.limit or _median(trial.bound), {}
    if found := rival.quickest(limit):
        dwell = f" x {significant(found.dwell)} dwell" if rehearsal.settings.dwell else ""
        rasters[f"even list of {found.images}{dwell}, to {rehearsal.written(limit)}"] = found
    elif isfinite(limit):
        yield [f"even list, to {rehearsal.written(limit)}", *["-"] * 6, "none is as good"]
    for method, raster in (rasters | {"full raster": rival.full()}).items():
        dose = percent(raster.dose)
        yield [method, duration(raster.seconds), "", dose, dose, rehearsal.written(raster.error), "none", ""]


def _median(values: Floats) -> float:
    """Of those that are known."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else nan
