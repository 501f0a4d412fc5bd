"""Full scans, by name or from a file, and the options that they are scanned with."""

import re
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import sim_devices

from .._files import Cube, read_cube, read_references
from ..core._settings import Settings
from ._parser import COSTS
from ._terminal import say, say_table, warn


def fetch(args: Namespace) -> None:
    if not args.names:
        found = sim_devices.local_datasets()
        say_table([(name, str(found.get(name, "not on disk"))) for name in sim_devices.DATASETS], "<<")
    if unknown := [name for name in args.names if name.upper() not in sim_devices.DATASETS]:
        raise ValueError(
            f"there is no dataset '{unknown[0]}'; choose from {', '.join(sim_devices.DATASETS)}."
        )
    for name in args.names:
        say(str(sim_devices.fetch_dataset(name)))


def read_source(args: Namespace) -> tuple[Cube, str]:
    """Return the cube that the command names, and a short name for it."""
    if not args.source:
        raise ValueError("the file's name is empty. Give a file, or DS1 to DS8.")
    path = Path(args.source)
    if re.fullmatch(r"DS\d+", args.source, re.IGNORECASE) and not path.is_file():
        path = sim_devices.fetch_dataset(args.source)
    with warnings.catch_warnings(record=True) as caught:
        cube = read_cube(path, energies=args.energies, i0=args.i0, axes=args.axes)
    name = path.absolute().stem
    describe(cube, name, [str(warning.message) for warning in caught])
    return cube, name


def describe(cube: Cube, name: str, cautions: Sequence[str] = ()) -> None:
    n_energies, ny, nx = cube.values.shape
    span = f"from {cube.energies[0]:g} to {cube.energies[-1]:g} eV"
    say(f"{name}: {n_energies} energies {span}, {ny} lines of {nx} pixels.")
    if cube.axes != ("energy", "y", "x"):
        say(f"Note: It is stored as ({', '.join(cube.axes)}).")
    _say_notes(cube.notes, cautions)


def _say_notes(notes: Sequence[str], cautions: Sequence[str]) -> None:
    for note in notes:
        if note not in cautions:
            say(f"Note: {note}")
    for caution in cautions:
        warn(caution)


def _references(args: Namespace, cube: Cube) -> Any:
    if not args.references:
        if args.shift is not None:
            raise ValueError("--shift moves the references; name them with --references.")
        return None
    sample = cube if args.shift == "fit" else None
    with warnings.catch_warnings(record=True) as caught:
        spectra = read_references(args.references, cube.energies, shift=args.shift or 0.0, sample=sample)
    _say_notes(spectra.notes, [str(warning.message) for warning in caught])
    return spectra


def scan_options(args: Namespace, cube: Cube, **more: Any) -> dict[str, Any]:
    """Return the keywords that the plan and `simulate` share, checked before anything is written."""
    costs = {name: getattr(args, name) for name in COSTS if getattr(args, name) is not None}
    options = {
        **{
            name: getattr(args, name) for name in ("unit", "metric", "confidence", "max_fraction", "strategy")
        },
        "references": _references(args, cube),
        "costs": costs or None,
        **more,
    }
    Settings.checked(cube.energies, cube.values.shape[1:], **options)
    return options
