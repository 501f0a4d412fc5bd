"""The measured cubes."""

import os
from pathlib import Path

from bluesky_cur._files import read_cube

FILES = {"DS4": "DS4.hdf5", "ALS": "als_71214078.hdf5"}


def path_of(name):
    return Path(os.environ["BLUESKY_CUR_DATA"], FILES[name])


def present():
    """Each cube under BLUESKY_CUR_DATA, with its energies. ALS is optical density."""
    found = {}
    for name, file in FILES.items():
        if os.environ.get("BLUESKY_CUR_DATA") and path_of(name).exists():
            cube = read_cube(path_of(name))
            found[name] = cube.values, cube.energies
        else:
            print(f"Not run, because not found under BLUESKY_CUR_DATA: {file}")
    return found
