"""Full scans, by name or from a file."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import sim_devices

from .._files import Cube, read_cube
from ._align import align_stack
from ._noiseless import Noiseless
from ._options import Given, flag, photons, scan_keywords
from ._terminal import say, say_notes, say_table

SOURCE = [
    flag("energies", str, "An energy list, for a stack that has none.", metavar="FILE"),
    flag("i0", str, "The incident beam's spectrum, to model optical density.", metavar="FILE"),
    flag("axes", str, "The order in which the stack is stored, such as y,x,energy.", metavar="A,B,C"),
    flag("no_align", bool, "Do not register a stack that wanders.", is_flag=True),
]
ABOUT = (
    "SOURCE is DS1 to DS8, or a Data Exchange, NeXus, MISTRAL, aXis2000 (.hdr, .ncb), TIFF or .npz stack. If "
    "it wanders by over a quarter of a pixel it is registered first, which smooths its noise, so errors come "
    "out low. It is then replayed as it is, with --drift ignore, unless photons are counted afresh from its "
    "five leading components: with --free-dwell or --count-rate. "
)


@click.command()
@click.argument("names", nargs=-1)
def fetch(names: tuple[str, ...]) -> None:
    """Download the published datasets DS1 to DS8. With no names, list those on disk."""
    if not names:
        found = sim_devices.local_datasets()
        say_table((name, str(found.get(name, "not on disk"))) for name in sim_devices.DATASETS)
    if unknown := [name for name in names if name.upper() not in sim_devices.DATASETS]:
        raise ValueError(
            f"there is no dataset '{unknown[0]}'; choose from {', '.join(sim_devices.DATASETS)}."
        )
    for name in names:
        say(str(sim_devices.fetch_dataset(name)))


def read_source(given: Given) -> tuple[Cube, Noiseless, dict[str, Any]]:
    """Return the cube that the command names, the sample behind it, and the keywords of its scan."""
    if not given["source"]:
        raise ValueError("the file's name is empty. Give a file, or DS1 to DS8.")
    path = Path(given["source"])
    if re.fullmatch(r"DS\d+", given["source"], re.IGNORECASE) and not path.is_file():
        path = sim_devices.fetch_dataset(given["source"])
    with warnings.catch_warnings(record=True) as caught:
        cube = read_cube(path, energies=given["energies"], i0=given["i0"], axes=given["axes"])
    cube = cube if given["no_align"] else _aligned(cube)
    describe(path.absolute().stem, cube.energies, cube.values.shape[1:])
    order = [] if cube.axes == ("energy", "y", "x") else [f"It is stored as ({', '.join(cube.axes)})."]
    say_notes([*order, *cube.notes], caught)
    keywords = scan_keywords(given, cube.energies, cube.values.shape[1:], cube)
    if given["free_dwell"] or given["count_rate"]:
        return cube, Noiseless.of_scan(cube, photons(given)), keywords
    if not (given["no_align"] or given.get("runout")):
        # The shifts that are left cannot be known, so only the stack as it is can be the truth.
        keywords.setdefault("drift", "ignore")
    return cube, Noiseless(cube.values, cube.energies), keywords


def describe(name: str, energies: Any, grid: Any) -> None:
    span = f"from {energies[0]:g} to {energies[-1]:g} eV"
    say(f"{name}: {energies.size} energies {span}, {grid[0]} lines of {grid[1]} pixels.")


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
