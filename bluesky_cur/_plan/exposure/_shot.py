"""What is exposed in one go, and the order in which a visit's shots are taken."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core._arrays import Bools, Ints
from ...core._loop import Visit
from ...core.readings import Role

_NAMES = {role.value: role.name.lower() for role in Role}
AGAIN, _IMAGE = _NAMES[Role.AGAIN], _NAMES[Role.IMAGE]


class Shot(NamedTuple):
    """A stepped point, a flown stretch of a line, or an area of such stretches."""

    energy: int
    #: The lowest pixel, and how many follow it along x.
    first: int
    num: int
    role: str
    flown: bool
    backwards: bool = False
    #: A steering offset (dy, dx) in pixels, added to the motors' positions.
    shift: tuple[float, float] = (0.0, 0.0)
    #: How many of its pixels a flight only passes over.
    passed: int = 0
    step: int = 0
    #: In seconds, if the scan chooses it.
    dwell: float | None = None
    #: The further lines of an area.
    below: tuple[Any, ...] = ()

    @property
    def lines(self) -> tuple["Shot", ...]:
        """Each line on its own."""
        if not self.below:
            return (self,)
        return self._replace(below=()), *(line._replace(dwell=self.dwell) for line in self.below)

    @property
    def pixels(self) -> Ints:
        return np.concatenate([np.arange(line.first, line.first + line.num) for line in (self, *self.below)])


def shots(visit: Visit, step: int, width: int, flyable: Bools | None, *, snake: bool) -> Iterator[Shot]:
    """Yield a shot for each pixel, or a flight over each stretch of `flyable` that has some of them.

    One that has pixels to read twice is followed by its like, in the role "again".
    """
    firsts = visit.pixels
    counts = np.ones_like(firsts)
    if flown := flyable is not None:
        firsts, counts = stretches(visit.pixels, flyable, width)
    wanted, twice = (
        np.searchsorted(each, firsts + counts) - np.searchsorted(each, firsts)
        for each in (visit.pixels, visit.twice)
    )
    roles = visit.roles[np.searchsorted(visit.pixels, firsts)]
    line = np.unique(firsts // width, return_inverse=True)[1]
    backwards = (line % 2 == 1) & snake
    for at in np.lexsort((np.where(backwards, -firsts, firsts), line)):
        first, num, back = int(firsts[at]), int(counts[at]), flown and bool(backwards[at])
        passed = num - int(wanted[at])
        role = _NAMES[roles[at]]
        shot = Shot(visit.energy, first, num, role, flown, back, visit.shift, passed, step, visit.dwell)
        yield shot
        if twice[at]:
            yield shot._replace(role=AGAIN, passed=num - int(twice[at]))


def in_areas(lines: Iterable[Shot], width: int) -> list[Shot]:
    """Join the stretches of an image that lie exactly below one another. Second readings come after them."""
    areas: list[list[Shot]] = []
    others, ends = [], dict[tuple[int, int], list[Shot]]()
    for line in lines:
        if line.role != _IMAGE:
            others.append(line)
            continue
        if (area := ends.pop((line.first - width, line.num), None)) is None:
            areas.append(area := [])
        area.append(line)
        ends[line.first, line.num] = area
    return [top._replace(below=tuple(below)) for top, *below in areas] + others


def stretches(pixels: Ints, flyable: Bools, width: int) -> tuple[Ints, Ints]:
    """Return the first pixel and the length of each unbroken part of a line that holds some of `pixels`."""
    lines = (np.unique(pixels // width)[:, None] * width + np.arange(width)).ravel()
    lines = lines[flyable[lines]]
    starts = np.flatnonzero((np.diff(lines, prepend=-2) != 1) | (lines % width == 0))
    needed = np.logical_or.reduceat(np.isin(lines, pixels), starts)
    return lines[starts[needed]], np.diff(starts, append=lines.size)[needed]
