"""What ordinary mishaps leave in a stack: images that were never taken, and energies taken twice."""

import numpy as np

from ..core._arrays import Bools, Floats
from ._stack import Stack

# An image with this many readings is not followed by an empty one through chance.
_WELL_LIT = 20


def count_complete(data: Floats, *, is_stopped: bool) -> int:
    """Count the images before the point where acquisition or copying stopped, and blanks took over."""
    count = len(data)
    while count and not _lit(data[count - 1]).any():
        count -= 1
    if not count:
        return len(data)
    last = _lit(data[count - 1])
    if count > 1 and _is_cut(last, _lit(data[count - 2]), is_stopped=is_stopped or count < len(data)):
        return count - 1
    return count if last.sum() >= min(_WELL_LIT, last.size / 2) else len(data)


def blank_images(data: Floats) -> list[int]:
    """List the images that hold nothing although earlier and later ones do, as after a loss of beam."""
    counts = np.array([_lit(image).sum() for image in data])
    lit = np.flatnonzero(counts >= min(_WELL_LIT, data[0].size / 2))
    return [i for i in range(lit[0], lit[-1]) if not counts[i]] if lit.size else []


def keep_first(stack: Stack, count: int, total: int) -> None:
    """Shorten everything that the stack has for each of its `total` images."""
    stack.data = stack.data[:count]
    names = ["energies", "dwell", "darks", "flats"]
    if stack.i0_energies is None or np.array_equal(stack.i0_energies, stack.energies, equal_nan=True):  # type: ignore[arg-type]
        names += ["i0", "i0_energies"]
    for name in names:
        if (values := getattr(stack, name)) is not None and len(values) == total:
            setattr(stack, name, values[:count])


def merged(values: Floats, energies: Floats) -> Floats:
    """Average, in place, the entries along the first axis that share an energy. The first keeps its turn."""
    members: dict[float, list[int]] = {}
    for i, energy in enumerate(energies.tolist()):
        members.setdefault(energy, []).append(i)
    for slot, indices in enumerate(members.values()):
        group = values[indices]
        finite = np.isfinite(group)
        with np.errstate(invalid="ignore"):
            values[slot] = np.where(finite, group, 0).sum(axis=0) / finite.sum(axis=0)
    return values[: len(members)]


def _lit(image: Floats) -> Bools:
    return (np.isfinite(image) & (image != 0)).ravel()


def _is_cut(image: Bools, before: Bools, *, is_stopped: bool) -> bool:
    """Tell whether an image ends in blanks where the one before it has readings.

    Aligning a stack also blanks a margin, so unless empty images follow, a quarter must be blank.
    """
    filled = len(image) - int(np.argmax(image[::-1]))
    if len(image) - filled < (1 if is_stopped else max(len(image) / 4, 2)):
        return False
    return bool(before[filled:].mean() > 0.9 and image[:filled].sum() > 0.9 * before[:filled].sum())
