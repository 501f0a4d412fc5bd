"""NumPy .npz archives."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..core._arrays import Floats
from . import _flats
from ._paths import FileProblem, decoding, printable
from ._stack import ENERGY_FIRST, MAX_VALUES, Stack, as_axis, check_cube, grid_order

_CUBE_NAMES = ("cube", "data", "stack", "values")


def read(path: Path) -> Stack:
    """Read the cube, and any `energies`, `y`, `x`, `i0`, `darks` and `flats`. Nothing is unpickled."""
    with decoding(".npz"), zipfile.ZipFile(path) as archive:
        members = {name[:-4].lower(): name for name in archive.namelist() if name.endswith(".npy")}
        headers = {key: _header(archive, name) for key, name in members.items()}

        def load(key: str) -> Floats:
            if math.prod(headers[key][0]) > MAX_VALUES:
                raise FileProblem(f"its '{key}' is past the limit of {MAX_VALUES:,} values.")
            with archive.open(members[key]) as member:
                return np.asarray(np.lib.format.read_array(member, allow_pickle=False), dtype=float)

        def axis(*keys: str) -> Floats | None:
            return next((as_axis(load(key), key) for key in keys if key in members), None)

        images = {key: shape for key, (shape, _) in headers.items() if len(shape) in (2, 3)}
        darks, flats = (_flats.name_of(kind, images) for kind in ("darks", "flats"))
        key = _cube_key({key: shape for key, shape in images.items() if key not in (darks, flats)})
        check_cube(*headers[key])
        return Stack(
            data=load(key),
            order=None,
            usual_orders=(ENERGY_FIRST, ("y", "x", "energy")),
            is_order_documented=True,
            energies=axis("energies", "energy"),
            y=axis("y"),
            x=axis("x"),
            grid_order=grid_order(*(load(name) if name in members else None for name in "yx")),
            i0=axis("i0"),
            darks=load(darks) if darks else None,
            flats=load(flats) if flats else None,
        )


def _header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], Any]:
    with archive.open(name) as member:
        first = np.lib.format.read_magic(member) == (1, 0)
        parse = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = parse(member)
    return shape, dtype


def _cube_key(shapes: dict[str, tuple[int, ...]]) -> str:
    cubes = [key for key, shape in shapes.items() if len(shape) == 3]
    candidates = [key for key in cubes if key in _CUBE_NAMES] or cubes
    if not candidates:
        raise FileProblem("it holds no array with three axes; save one as 'cube', shaped (energy, y, x).")
    if len(candidates) > 1:
        names = printable(", ".join(candidates), limit=80)
        raise FileProblem(f"it holds several cubes ({names}); keep one, or name only that one 'cube'.")
    return candidates[0]
