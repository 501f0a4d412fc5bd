"""aXis2000 stacks: a .hdr file, and a .xim table of counts for each energy."""

import re
from pathlib import Path

import numpy as np

from ..core._arrays import Floats
from ._paths import FileProblem, decoding
from ._stack import Stack, check_cube
from ._text import read_text

_MAX_BYTES_PER_VALUE = 64
_FEW_COUNTS = 30  # below this, noise alone can make a pixel a third of its neighbours


class _CutShort(FileProblem):
    """An image stops before its last number."""


def read(path: Path) -> Stack:
    """Read the first channel of the first region."""
    header = read_text(path)
    if "ScanDefinition" not in header:
        raise FileProblem("not an aXis2000 header: it has no ScanDefinition.")
    if re.search(r'Type\s*=\s*"[^"]*(Line|Point) Scan"', header):
        raise FileProblem("it describes a line or point scan, not a stack of images.")
    with decoding("aXis2000 header"):
        (x, position_unit), (y, _), (energies, energy_unit) = (
            _axis(header, name) for name in ("PAxis", "QAxis", "StackAxis")
        )
        dwell = _dwell(header, len(energies))
    shape = (len(energies), len(y), len(x))
    check_cube(shape)
    regions, channels = (_count(header, name) for name in ("Regions", "Channels"))
    files = [path.with_name(f"{path.stem}_a{i:03d}{'0' if regions > 1 else ''}.xim") for i in range(shape[0])]
    data = _finished_images(files, len(y), len(x))
    stack = Stack(
        data=data,
        energies=energies,
        energy_unit=energy_unit,
        y=y,
        x=x,
        position_unit=position_unit,
        dwell=None if dwell is None else dwell / 1000,
        i0_may_be_khz=True,
        planned=len(files),
        is_transmission=True,
    )
    if regions > 1 or channels > 1:
        stack.notes.append(f"Reading the first of {regions} region(s) and of {channels} channel(s).")
    return stack


def _axis(header: str, name: str) -> tuple[Floats, str]:
    block = re.search(rf"\b{name}\s*=\s*\{{([^}}]*?)Points\s*=\s*\(([^)]*)\)", header)
    if block is None:
        raise FileProblem(f"its {name} is missing or cut short, so it describes no stack of images.")
    count, *points = (float(number) for number in block[2].split(","))
    if count != len(points):
        raise FileProblem(f"its {name} promises {count:g} points and lists {len(points)}.")
    unit = re.search(r'Unit\s*=\s*"([^"]*)"', block[1])
    return np.array(points), unit[1] if unit else ""


def _count(header: str, name: str) -> int:
    found = re.search(rf"\b{name}\s*=\s*\((\d+)", header)
    return int(found[1]) if found else 1


def _dwell(header: str, n_energies: int) -> Floats | None:
    """Find the dwell in ms at each energy, which may differ between energy regions."""
    regions = re.findall(r"\bPoints\s*=\s*(\d+)\s*;\s*DwellTime\s*=\s*([^;]+);", header)
    counts = [int(count) for count, _ in regions]
    if sum(counts) == n_energies:
        return np.repeat([float(dwell) for _, dwell in regions], counts)
    overall = re.search(r"\bDwell\s*=\s*([^;]+);", header)
    return np.full(n_energies, float(overall[1])) if overall else None


def _finished_images(files: list[Path], ny: int, nx: int) -> Floats:
    """An aborted scan leaves no later files, and may leave its last one short. A gap is another matter."""
    count = max((i + 1 for i, file in enumerate(files) if file.is_file() and file.stat().st_size), default=1)
    data, endings = np.empty((count, ny, nx)), []
    for i, file in enumerate(files[:count]):
        try:
            data[i], ending = _image(file, ny, nx)
        except _CutShort:
            if not 0 < i == count - 1:
                raise
            ending = "short"
        endings.append(ending)
    for i, ending in enumerate(endings):
        if ending == "short" or (ending == "doubtful" and "closed" in endings):
            if 0 < i == count - 1:
                return data[:i]
            raise FileProblem(f"its image {files[i].name} seems to end inside a number; it may be truncated.")
    return data


def _image(path: Path, ny: int, nx: int) -> tuple[Floats, str]:
    if not path.is_file():
        raise FileProblem(f"its image {path.name} is missing; keep every .xim file beside the header.")
    mismatch = f"its image {path.name} is not the {ny} rows of {nx} numbers that the header promises"
    if path.stat().st_size > _MAX_BYTES_PER_VALUE * ny * nx + 1024:
        raise FileProblem(f"{mismatch}; it is far too large.")
    try:
        text = read_text(path, max_bytes=None)
        rows = [line.split() for line in text.splitlines() if line.strip()]
        is_cut = sum(map(len, rows)) < ny * nx and all(len(row) == nx for row in rows[:-1])
        image = np.empty(0) if is_cut else np.array(rows, dtype=float)
    except ValueError as error:
        raise FileProblem(f"{mismatch}; it may be truncated.") from error
    if image.shape != (ny, nx):
        raise (_CutShort if is_cut else FileProblem)(f"{mismatch}; it may be truncated.")
    return image, "closed" if text[-1].isspace() else _open_ending(text.split(), image)


def _open_ending(numbers: list[str], image: Floats) -> str:
    """Judge a last number that no line end follows. Cut, it lacks decimals or is ten times too small."""
    *others, last = (len(number.lstrip("+-0123456789")) for number in numbers)
    if last < min(others, default=0):
        return "short"
    value, neighbours = abs(image[-1, -1]), np.median(np.abs(image[-3:, -3:]))
    if last or 10 * value > 1.5 * np.abs(image).max():
        return "full"
    return "short" if neighbours > max(3 * value, _FEW_COUNTS) else "doubtful"
