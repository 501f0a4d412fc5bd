"""aXis2000's binary stacks: the values in a .ncb file, described by a .dat file of the same name."""

import math
import re
from pathlib import Path

import numpy as np

from ..core._arrays import Floats
from ._paths import FileProblem, decoding
from ._stack import Stack, check_cube
from ._text import read_text


def read(path: Path) -> Stack:
    """Read 16-bit integers that were multiplied by the scale, or floats if the scale is negative."""
    beside = [name for name in (path.with_suffix(".dat"), path.with_suffix(".DAT")) if name.is_file()]
    if not beside:
        raise FileProblem(
            f"its sizes and energies are in {path.stem}.dat, which is missing; keep it beside it."
        )
    text = read_text(beside[0])
    with decoding(f"aXis2000 {beside[0].name}"):
        words = text.split()
        nx, ny, scale, *ends, count = map(float, words[:8])
        shape = (int(count), int(ny), int(nx))
        check_cube(shape)
        energies = np.array(words[8 : 8 + shape[0]], dtype=float)
        is_cut = len(words) == 8 + shape[0] and not text[-1].isspace()
        if len(ends) != 4 or len(energies) != shape[0] or is_cut or not 0 < abs(scale) < math.inf:
            raise FileProblem(f"{beside[0].name} is cut short, or its scale is zero.")
    dtype = np.dtype("<f4" if scale < 0 else "<i2")
    if (size := path.stat().st_size) != (promised := math.prod(shape) * dtype.itemsize):
        raise FileProblem(
            f"it has {size:,} bytes, but {beside[0].name} promises {promised:,}; it may be truncated."
        )
    data = np.fromfile(path, dtype).reshape(shape).astype(float)
    if scale > 0:
        data /= scale
    return Stack(
        data=data,
        energies=energies,
        energy_unit="eV",
        y=np.linspace(ends[2], ends[3], shape[1]),
        x=np.linspace(ends[0], ends[1], shape[2]),
        position_unit="um",
        dwell=_dwell(text, shape[0]),
        i0_may_be_khz=True,
    )


def _dwell(text: str, count: int) -> Floats | None:
    """The last lines give each image's name, energy and dwell in ms."""
    found = [
        re.fullmatch(r"\S+\s+[\d.]+\s+(\d+\.?\d*)", line.strip())
        for line in text.strip().split("\n")[-count:]
    ]
    return np.array([float(line[1]) for line in found if line]) / 1000 if all(found) else None
