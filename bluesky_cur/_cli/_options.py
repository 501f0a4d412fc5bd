"""From flags to the settings of a scan, and to the faults of the simulated microscope."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments import with_references
from .._files import Cube, read_references
from .._view._wording import listed, round_percent
from ..core._arrays import Floats
from ..core._settings import Settings
from ..core.targets import as_mapping
from ._parser import COSTS, FAULTS, FULL_DWELL, LONGEST, SHORTEST
from ._terminal import say, say_notes

_NEED_A_FREE_DWELL = ("min_dwell", "max_dwell", "photons")


def scan_options(
    args: Namespace, energies: Floats, grid: Sequence[int], cube: Cube | None
) -> tuple[dict[str, Any], Settings]:
    """Return the keywords that the plan and `simulate` share, checked before anything is written."""
    costs = {name: getattr(args, name) for name in COSTS if getattr(args, name) is not None}
    options = {
        # --dwell is a cost. The setting of that name is a free dwell's.
        **{name: getattr(args, name) for name in Settings.names() if name in args and name != "dwell"},
        **dwell_options(args),
        "references": _references(args, energies, cube),
        "targets": with_references(_targets(args), energies),
        "costs": costs or None,
    }
    return options, Settings.checked(energies, grid, **options)


def moved_images(settings: Settings, grid: Floats) -> dict[str, Any]:
    """`include` and `images` for a made-up sample, whose energies are `grid` in place of the user's."""
    given = {"include": settings.include, "images": settings.images}
    return {
        name: [grid[np.abs(settings.energies - energy).argmin()] for energy in energies]
        for name, energies in given.items()
        if energies
    }


def _targets(args: Namespace) -> list[Any] | None:
    targets = [as_mapping(each) for each in args.targets or ()]
    if args.valences:
        calibrated = [each for each in targets if isinstance(each, dict) and each.get("kind") == "valence"]
        if not calibrated:
            raise ValueError("--valences are for a map of the valence; add --target valence.")
        for each in calibrated:
            each.setdefault("valences", args.valences)
    return targets or None


def dwell_options(args: Namespace) -> dict[str, Any]:
    """The keywords of a free dwell. There are none for a fixed one."""
    if not args.free_dwell:
        for name in _NEED_A_FREE_DWELL:
            if getattr(args, name):
                raise ValueError(f"--{name.replace('_', '-')} needs --free-dwell.")
        if args.max_fraction > 1:
            raise ValueError("a --max-fraction above 100% needs --free-dwell.")
        return {}
    if getattr(args, "fly", None):
        raise ValueError("flown lines cannot choose their dwell. Leave out --fly or --free-dwell.")
    if args.strategy == "curiss":
        raise ValueError("CURISS cannot choose its dwell. Leave out --strategy curiss or --free-dwell.")
    full = args.dwell or FULL_DWELL
    shortest, longest = args.min_dwell or SHORTEST * full, args.max_dwell or LONGEST * full
    if shortest > longest:
        raise ValueError(f"--min-dwell is {shortest:g} s, more than --max-dwell, {longest:g} s.")
    return {"dwell": {"full": full, "min": shortest, "max": longest}}


def _references(args: Namespace, energies: Floats, cube: Cube | None) -> Any:
    if not args.references:
        if args.shift is not None:
            raise ValueError("--shift moves the references; name them with --references.")
        return None
    sample = cube if args.shift == "fit" else None
    with warnings.catch_warnings(record=True) as caught:
        spectra = read_references(args.references, energies, shift=args.shift, sample=sample)
    say_notes(spectra.notes, [str(warning.message) for warning in caught])
    return spectra


def conditions(args: Namespace) -> dict[str, Any]:
    """The keywords for a simulator. There are none for a microscope with no fault."""
    faults = {name: getattr(args, name) for name in FAULTS if getattr(args, name)}
    if faults and (args.dwell or args.energy_move):
        faults["clock"] = (args.dwell or FULL_DWELL * args.free_dwell, args.energy_move or 0.0)
    return faults


def describe_conditions(args: Namespace) -> None:
    words = {
        "runout": lambda pair: "a runout of ({:g}, {:g}) pixels".format(*pair),
        "creep": lambda pair: "a creep of ({:g}, {:g}) pixels a minute".format(*pair),
        "jitter": lambda pixels: f"a jitter of {pixels:g} pixels",
        "flicker": lambda share: f"a beam that flickers by {round_percent(share)}",
        "top_up": lambda share: f"top-ups of {round_percent(share)}",
    }
    if faults := [words[name](getattr(args, name)) for name in FAULTS if getattr(args, name)]:
        say(f"Note: The microscope has {listed(faults)}. The scan is not told.")
