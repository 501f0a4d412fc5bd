"""Full scans, by name or from a file."""

import re
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import sim_devices

from .._files import Cube, read_cube
from ..core._arrays import Floats
from ._align import align_stack
from ._options import dwell_options
from ._terminal import say, say_notes, say_table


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
    dwell_options(args)  # A mistake in these need not wait for a download.
    path = Path(args.source)
    if re.fullmatch(r"DS\d+", args.source, re.IGNORECASE) and not path.is_file():
        path = sim_devices.fetch_dataset(args.source)
    with warnings.catch_warnings(record=True) as caught:
        cube = read_cube(path, energies=args.energies, i0=args.i0, axes=args.axes)
    cube = _aligned(cube) if args.align else cube
    name = path.absolute().stem
    describe(cube, name, [str(warning.message) for warning in caught])
    return cube, name


def extent(energies: Floats, grid: Sequence[int]) -> str:
    span = f"from {energies[0]:g} to {energies[-1]:g} eV"
    return f"{energies.size} energies {span}, {grid[0]} lines of {grid[1]} pixels"


def describe(cube: Cube, name: str, cautions: Sequence[str] = ()) -> None:
    say(f"{name}: {extent(cube.energies, cube.values.shape[1:])}.")
    if cube.axes != ("energy", "y", "x"):
        say(f"Note: It is stored as ({', '.join(cube.axes)}).")
    say_notes(cube.notes, cautions)


def _aligned(cube: Cube) -> Cube:
    """The stack as a still sample would have given it, with a note if that is not as it came."""
    try:
        found = align_stack(cube.values)
    except ValueError as error:
        return replace(cube, notes=[*cube.notes, f"The stack is taken as aligned, because {error}."])
    if not found.shifts.any():
        return cube
    (rows, columns), (dy, dx), (_, ny, nx) = found.field, np.ptp(found.shifts, axis=0), cube.values.shape
    note = (
        f"The stack was not aligned: it wanders over {dy:.1f} pixels in y and {dx:.1f} in x. It has been "
        f"registered, and cut from {ny} by {nx} pixels to what every image saw. --no-align leaves it alone."
    )
    raw = found.cube if cube.i0 is None else cube.i0[:, None, None] * np.exp(-found.cube)
    return replace(
        cube, values=found.cube, raw=raw, y=cube.y[rows], x=cube.x[columns], notes=[*cube.notes, note]
    )
