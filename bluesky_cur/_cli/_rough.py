"""preview with no cube: the user's grid, energies and costs, tried on made-up samples."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from itertools import product
from typing import Any

import numpy as np
from tqdm import tqdm

from sim_devices import phantom

from .._files import read_energies
from .._view._wording import counted, duration, percent, round_percent
from ..core._arrays import Floats
from ..core._costs import Costs
from ..core._settings import Settings
from ._comparison import time_range
from ._noiseless import Noiseless
from ._options import conditions, describe_conditions, moved_images, scan_options
from ._parser import COSTS
from ._proposal import propose
from ._rivals import raster_time
from ._source import extent
from ._terminal import say, say_table
from ._trials import Rehearsal, tally, typical

_SAMPLES: dict[str, dict[str, Any]] = {
    "a film of 2 species": {"species": 2},
    "a film of 5 species": {"species": 5},
    "grains of 5 species": {"species": 5, "grains": 60},
}
_THRESHOLD = 0.03
#: The samples' noise, as a share of the threshold.
_NOISE = 0.6
_LISTS = (15, 25)
#: A phantom's edge, and the least span that shows its features, in eV.
_EDGE, _SPAN = 7120.0, 120.0
_NEED_A_CUBE = {"i0": "--i0", "axes": "--axes", "output": "-o", "photons": "--photons"}
_NEED_A_RATE = {"targets": "--target", "references": "--references", "transmission": "--transmission"}


def rough_preview(args: Namespace) -> None:
    if args.energies is None or not any(getattr(args, name) for name in COSTS):
        raise ValueError("--grid needs --energies, and costs such as --dwell and --energy-move.")
    for name, flag in _NEED_A_CUBE.items():
        if getattr(args, name):
            raise ValueError(f"{flag} needs a full scan; it cannot go with --grid.")
    if args.metric != "total":
        raise ValueError("--metric contrast needs a full scan; it cannot go with --grid.")
    for name, flag in _NEED_A_RATE.items():
        if getattr(args, name) and not args.count_rate:
            raise ValueError(f"{flag} needs a full scan, or with --grid a --count-rate.")
    if args.count_rate and not args.dwell:
        raise ValueError("--count-rate needs --dwell: that of the full scan against which doses are given.")
    energies = read_energies(args.energies)
    options, settings = scan_options(args, energies, args.grid, None)
    shape, costs, grid = (energies.size, *settings.shape), settings.prices, _about_the_edge(energies)
    say(f"{extent(energies, settings.shape)}.")
    describe_conditions(args)
    if args.count_rate:
        answers = propose(args, options, settings, grid)
        say()
        say_table([*answers, *beam_time(settings)], "<<")
        say()
        made_of = (
            "your references" if args.references else "made-up K-edge spectra, with windows of their own"
        )
        say(f"This is rough. The samples are mixtures of {made_of}.")
        say("They take no damage. A real sample can need twice the dose, or more.")
        return
    options |= moved_images(settings, grid)

    rows = [["sample", "threshold", "dose", "beam time", "range", "peak dose", "stop reason"]]
    doses, times = [], []
    cases = list(product(sorted(set(args.thresholds or [_THRESHOLD]), reverse=True), _SAMPLES))
    for threshold, kind in tqdm(cases, "Simulating", unit=" samples", leave=False, disable=None):
        scans = []
        for seed in range(args.seeds):
            counts = (_NOISE * threshold) ** -2
            cube = phantom(
                shape, energies=np.sort(grid), seed=seed, counts=counts, lazy=True, **_SAMPLES[kind]
            )
            noiseless = Noiseless.of_phantom(cube)
            rehearsal = Rehearsal(noiseless.cube, np.sort(grid), options, conditions(args), noiseless)
            result, seconds = rehearsal.scan(seed, threshold=threshold)
            scans.append((result.fraction, seconds, np.nanmax(result.dose), str(result.stop_reason)))
        dose, time, peak, reasons = map(np.array, zip(*scans, strict=True))
        figures = percent(typical(dose)), duration(typical(time)), time_range(time), percent(typical(peak))
        rows.append([kind, round_percent(threshold), *figures, tally(reasons.tolist())])
        doses.append(typical(dose))
        times.append(time)
    say()
    say(f"Made-up samples, {args.unit} spectra, {counted(args.seeds, 'scan')} of each")
    say_table(rows, "<>>>>><")
    say()
    span = time_range(np.concatenate(times))
    say_table(
        [
            (
                "This plan",
                f"{percent(min(doses))} to {percent(max(doses))} of the dose, in {span}",
            ),
            *_other_methods(shape, costs, typical(np.array(doses))),
            *beam_time(settings),
        ],
        "<<",
    )
    say()
    say(f"This is rough. The samples are made up, and a full scan's noise is {_NOISE:g} of the threshold.")
    say("Yours may take half or twice as much, and more if it is noisier.")
    say("No method's error can be known without a cube. Preview a full scan when you have one.")


def beam_time(settings: Settings) -> list[tuple[str, str]]:
    """The rows that give the time of a full scan, and the costs behind it."""
    shape, costs = (settings.energies.size, *settings.shape), settings.prices
    given = " ".join(f"--{name.replace('_', '-')} {asdict(costs)[name]:g}" for name in COSTS)
    return [
        ("Full scan", duration(raster_time(shape, costs))),
        ("Costs" if settings.costs else "Assumed costs", given),
    ]


def _other_methods(shape: Sequence[int], costs: Costs, dose: float) -> list[tuple[str, str]]:
    n_energies, ny, nx = shape
    rows = [
        (
            f"Energy list of {n}",
            f"{percent(n / n_energies)} of the dose, in {duration(raster_time((n, ny, nx), costs))}",
        )
        for n in _LISTS
        if n < n_energies
    ]
    return [
        *rows,
        ("Short dwell", f"{percent(dose)} of the dose, in {duration(raster_time(shape, costs, dose))}"),
    ]


def _about_the_edge(energies: Floats) -> Floats:
    """Move a list to a phantom's edge, which is put where the list is finest, or a third of the way along."""
    ascending = np.sort(energies)
    steps = np.diff(ascending)
    fine = ascending[:-1][steps <= 1.5 * np.quantile(steps, 0.2)]
    return _EDGE + (energies - np.quantile(fine, 1 / 3)) * max(_SPAN / float(np.ptp(energies)), 1.0)
