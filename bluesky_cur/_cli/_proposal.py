"""preview with no cube, for a map: can it be had at this count rate, at what dose, and in how long?"""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isfinite, nan
from typing import Any

import numpy as np
from tqdm import tqdm

from sim_devices import phantom

from .._view._wording import amount, counted, duration, map_unit, percent
from ..core._arrays import Floats
from ..core._settings import Settings
from ..core.targets import Spec, edge_windows
from ._comparison import time_range
from ._noiseless import Noiseless
from ._options import conditions, moved_images
from ._terminal import say, say_table
from ._trials import Rehearsal, tally, typical

#: With no limit given, a scan may take up to this many full scans' dose to show what the map needs.
_UNLIMITED = 20
#: What a phantom's spectra have below their edge, in edge steps.
_BACKGROUND = 0.03


@dataclass(frozen=True)
class _Scan:
    reason: str
    dose: float
    peak: float
    seconds: float
    bound: float


def propose(
    args: Namespace, options: dict[str, Any], settings: Settings, grid: Floats
) -> list[tuple[str, str]]:
    """Print a table, and return the rows of the answer. `grid` is the energies about a phantom's edge."""
    target, references = _checked(args, settings)
    if references is not None:
        grid = settings.energies
    stretch = float(np.ptp(grid) / np.ptp(settings.energies))
    if references is None:  # The user's windows lie about another edge.
        target = {"kind": "edge", "name": target["name"], "tolerance": target["tolerance"]}
    order, unit = np.argsort(grid), map_unit(target, "eV")
    if "references" in target:
        target = {**target, "references": np.array(target["references"])[order]}
    options = options | {"references": None} | moved_images(settings, grid)

    def scan(sample: dict[str, Any], seed: int, tolerance: float, **limits: Any) -> _Scan:
        made = phantom(
            (grid.size, *settings.shape), energies=grid[order], seed=seed, counts=None, lazy=True,
            transmission=args.transmission, **sample,
        )  # fmt: skip
        made = made if references is None else replace(made, references=references[order])
        noiseless = Noiseless(made.clean, made.energies, args.count_rate * args.dwell, args.transmission)
        rehearsal = Rehearsal(made.clean, made.energies, options, conditions(args), noiseless)
        result, seconds = rehearsal.scan(
            seed, targets=[{**target, "tolerance": tolerance * stretch}], **limits
        )
        bound = result._map(None).bound if isfinite(result.upper) else nan
        return _Scan(str(result.stop_reason), result.fraction, result.peak_dose, seconds, bound / stretch)

    rows = [["sample", "tolerance", "bound", "dose", "peak dose", "beam time", "range", "stop reason"]]
    answers, samples = list[tuple[str, str]](), _samples(references)
    for tolerance in sorted(set(args.tolerances or [target["tolerance"]]), reverse=True):
        found = {
            name: [scan(sample, seed, tolerance) for seed in range(args.seeds)]
            for name, sample in tqdm(
                samples.items(), "Simulating", unit=" samples", leave=False, disable=None
            )
        }
        rows += [[name, amount(tolerance, unit), *_cells(scans, unit)] for name, scans in found.items()]
        hard = [name for name, scans in found.items() if not all(map(_met, scans))]
        free = {"max_dose": None, "max_fraction": _UNLIMITED, "max_time": None}
        needs = [scan(samples[name], 0, tolerance, **free) for name in hard if settings.dwell]
        answers += _answer([each for scans in found.values() for each in scans], needs, tolerance, unit)
    say()
    say(f"Made-up samples, {args.unit} spectra, {counted(args.seeds, 'scan')} of each")
    say_table(rows, "<>>>>>><")
    return answers


def _checked(args: Namespace, settings: Settings) -> tuple[Spec, Floats | None]:
    """The one target, and the spectra of which the samples are made, with an edge step of 1."""
    if len(settings.targets or ()) != 1 or args.thresholds:
        raise ValueError(
            "--count-rate plans for one map. Give one --target, such as edge:0.2, and no --thresholds."
        )
    (target,) = settings.targets or ()
    if not (tolerance := target.get("tolerance") or (args.tolerances or [None])[0]):
        raise ValueError(f"say how good the map must be, as in --target {target['kind']}:0.1.")
    given = target.get("references", settings.references)
    if given is None:
        if target["kind"] != "edge":
            raise ValueError("only an edge can be planned without spectra. Name some with --references.")
        return {**target, "tolerance": tolerance}, None
    spectra, energies = np.array(given), settings.energies
    windows = edge_windows(energies[settings.ascending], spectra[settings.ascending].mean(axis=1))
    pre, post = (
        spectra[(energies >= windows[name][0]) & (energies <= windows[name][1])].mean(axis=0)
        for name in ("pre", "post")
    )
    if not (post > pre).all():
        raise ValueError("a reference does not rise across its edge, so no sample can be made of it.")
    return {**target, "tolerance": tolerance}, np.maximum((spectra - pre) / (post - pre) + _BACKGROUND, 0)


def _samples(references: Floats | None) -> dict[str, dict[str, Any]]:
    few, many = (2, 5) if references is None else (references.shape[1],) * 2
    return {
        **{f"a film of {count} species": {"species": count} for count in (few, many)},
        f"grains of {many} species": {"species": many, "grains": 60},
    }


def _met(scan: _Scan) -> bool:
    return scan.reason in ("threshold", "complete")


def _cells(scans: list[_Scan], unit: str) -> list[str]:
    bound, dose, peak, seconds = np.array(
        [[each.bound, each.dose, each.peak, each.seconds] for each in scans]
    ).T
    return [
        amount(typical(bound), unit) if np.isfinite(bound).any() else "-",
        percent(typical(dose)),
        percent(typical(peak)),
        duration(typical(seconds)),
        time_range(seconds),
        tally([each.reason for each in scans]),
    ]


def _answer(scans: list[_Scan], needs: list[_Scan], tolerance: float, unit: str) -> Iterator[tuple[str, str]]:
    """`needs` are scans of the samples that failed, made again with no limit."""
    met, missed = [each for each in scans if _met(each)], [each for each in scans if not _met(each)]
    verdict = "Yes" if not missed else f"Perhaps ({len(met)} of {len(scans)} scans)" if met else "No"
    yield (
        f"To {amount(tolerance, unit)}?",
        f"{verdict}: {_cost(met)}" if met else f"{verdict}, not within these limits",
    )
    if bounds := [each.bound for each in missed if isfinite(each.bound)]:
        yield "  else", f"the bound that can be had is up to {amount(max(bounds), unit)}"
    if needs:
        reached = [each for each in needs if _met(each)]
        yield "  with no limit", _cost(reached) if reached else f"not within {_UNLIMITED} full scans' dose"
    elif missed:
        yield "  or", "let the scan count longer, with --free-dwell"


def _cost(scans: list[_Scan]) -> str:
    doses = " to ".join(dict.fromkeys(percent(end(each.dose for each in scans)) for end in (min, max)))
    return (
        f"{doses} of a full scan's dose, up to {percent(max(each.peak for each in scans))} at a pixel, "
        f"in {time_range(np.array([each.seconds for each in scans]))}"
    )
