"""What is exposed in one go."""

from typing import NamedTuple


class Shot(NamedTuple):
    """A stepped point, or a flown stretch of a line."""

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
