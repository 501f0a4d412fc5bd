"""What each pixel was really given."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats


@dataclass(eq=False)
class Tally:
    """Doses are in full dwells. Every exposure counts, whatever it was for and whatever it gave."""

    dose: Floats
    #: The beam between readings, from the times that a plan measured.
    stray: Floats
    #: The largest sum of the two after each closed step.
    peaks: list[float]

    @classmethod
    def empty(cls, n_pixels: int) -> "Tally":
        return cls(np.zeros(n_pixels), np.zeros(n_pixels), [])
