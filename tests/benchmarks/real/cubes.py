"""The measured cubes, and the scans of them that several tables share."""

import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from bluesky_cur import read_cube
from bluesky_cur._cli._noiseless import Noiseless

from ..paper.measured import references_beside
from ..trials import scans

#: The budgets, as fractions of a full scan, among which CURISS is given the best with hindsight.
BUDGETS = tuple(each / 100 for each in (*range(4, 32, 2), 36, 42, 50))
EDGE = {"kind": "edge", "pre": [6990, 7105], "edge": [7115, 7137], "post": [7200, 7310], "tolerance": 0.2}
SHARE = {
    "kind": "share",
    "pre": [700, 704],
    "rest": [707.4, 708.5],
    "part": [709.2, 710.3],
    "tolerance": 0.03,
}
#: Each cube's file, its thresholds, its chemical target and what that maps.
_KNOWN = {
    "DS4": ("DS4.hdf5", (0.03, 0.02), EDGE, "edge to {:g} eV"),
    "ALS": ("als_71214078.hdf5", (0.07, 0.06), SHARE, "Fe(III) share to {:g}"),
}


@dataclass
class Cube:
    name: str
    values: object
    energies: object
    thresholds: tuple
    target: dict
    mapped: str
    references: object = None
    quantity: str = "signal"
    _scanned: dict = field(default_factory=dict)

    @cached_property
    def noiseless(self):
        return Noiseless.of_scan(self)

    def once(self, key, scan):
        if repr(key) not in self._scanned:
            self._scanned[repr(key)] = scan()
        return self._scanned[repr(key)]

    def scans(self, count, **options):
        return self.once((count, options), lambda: scans((self.values, self.energies), count, **options))

    def curiss_ladder(self, count, unit):
        """Yield the scans of CURISS as published, in one round, at each of `BUDGETS`."""
        for budget in BUDGETS:
            yield self.scans(
                count, strategy="curiss", max_fraction=budget, unit=unit, references=self.references
            )


def measured():
    """Both cubes, from BLUESKY_CUR_DATA. ALS is optical density."""
    folder = os.environ.get("BLUESKY_CUR_DATA")
    if absent := [file for file, *_ in _KNOWN.values() if not (folder and Path(folder, file).exists())]:
        raise SystemExit(f"Set BLUESKY_CUR_DATA to a folder that holds {' and '.join(absent)}.")
    cubes = []
    for name, (file, *goals) in _KNOWN.items():
        cube = read_cube(Path(folder, file))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* take the nearest end value")
            references = references_beside(Path(folder, file), cube.energies)
        cubes.append(Cube(name, cube.values, cube.energies, *goals, references, cube.quantity))
    return cubes
