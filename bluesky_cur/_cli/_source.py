"""Full scans, by name or from a file, and the options that they are scanned with."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import sim_devices

from .._files import Cube, read_cube
from .._simulate import reference_array
from ..core._settings import Settings
from ._parser import COSTS
from ._terminal import say, say_table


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
    cube = read_cube(path, energies=args.energies, i0=args.i0)
    name = path.absolute().stem
    describe(cube, name)
    return cube, name


def describe(cube: Cube, name: str) -> None:
    n_energies, ny, nx = cube.values.shape
    span = f"from {cube.energies[0]:g} to {cube.energies[-1]:g} eV"
    say(f"{name}: {n_energies} energies {span}, {ny} lines of {nx} pixels.")
    for note in cube.notes:
        say(f"Note: {note}")


def scan_options(args: Namespace, cube: Cube, **more: Any) -> dict[str, Any]:
    """Return the keywords that the plan and `simulate` share, checked before anything is written."""
    costs = {name: getattr(args, name) for name in COSTS if getattr(args, name) is not None}
    options = {
        **{
            name: getattr(args, name) for name in ("unit", "metric", "confidence", "max_fraction", "strategy")
        },
        "references": reference_array(args.references, cube.energies),
        "costs": costs or None,
        **more,
    }
    Settings.checked(cube.energies, cube.values.shape[1:], **options)
    return options
