"""The energies that give a map best, chosen with hindsight for a rival that images only those."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from ..core._arrays import Floats, Ints

#: In one round, each energy of a list is given up in turn for the best one that it lacks.
_ROUNDS = 2
#: Longer lists gain little from that.
_LONGEST_EXCHANGED = 24


class MapList:
    """A map's error is taken as linear in the spectra's, so each gap of a list adds an error of its own.

    `readings` and `truth` are (energy, pixel), and `slopes` (energy, component, pixel). Energies ascend.
    `join` turns the way across a gap, from 0 to 1, into the weight of its far end.
    """

    def __init__(
        self,
        energies: Floats,
        readings: Floats,
        truth: Floats,
        slopes: Floats,
        join: Callable[[Floats], Floats],
    ) -> None:
        self._energies, self._readings, self._slopes, self._join = energies, readings, slopes, join
        self._noise = np.einsum("ecp,ep->cp", slopes, readings - truth).ravel()
        self._sums = np.cumsum(np.vstack([0 * slopes[:1], slopes * readings[:, None]]), axis=0)
        self._gap = lru_cache(4096)(self._error_of_gap)

    def best(self, count: int) -> Ints:
        """The indices of this many energies."""
        size = self._energies.size
        knots = [-1, *sorted(self._ranked[:count]), size]
        for _ in range(_ROUNDS * (count <= _LONGEST_EXCHANGED)):
            for given_up in knots[1:-1]:
                knots.remove(given_up)
                error = self._noise + sum(map(self._gap, knots[:-1], knots[1:]))
                options = [
                    (np.sum((error - self._dropping(low, at, high)) ** 2), at)
                    for low, high in pairwise(knots)
                    for at in range(low + 1, high)
                ]
                knots = sorted([*knots, min(options)[1]])
        return np.array(knots[1:-1])

    def even(self, count: int) -> Ints:
        """Up to this many, as picked by hand: spread over the energies as the map leans on them."""
        passed = np.cumsum(np.sqrt(np.mean(self._slopes**2, axis=(1, 2))))
        return np.unique(np.searchsorted(passed, passed[-1] * (np.arange(count) + 0.5) / count))

    @cached_property
    def _ranked(self) -> list[int]:
        """All energies, by giving up the one that is missed least until one is left. That comes first."""
        knots, error, dropped = list(range(-1, self._energies.size + 1)), self._noise, []
        changes = [self._dropping(*knots[at : at + 3]) for at in range(len(knots) - 2)]
        while len(changes) > 1:
            at = int(np.sum((error + changes) ** 2, axis=1).argmin())
            error = error + changes.pop(at)
            dropped.append(knots.pop(at + 1))
            for near in range(max(at - 1, 0), min(at + 1, len(changes))) if len(changes) > 1 else ():
                changes[near] = self._dropping(*knots[near : near + 3])
        return [knots[1], *reversed(dropped)]

    def _dropping(self, low: int, at: int, high: int) -> Floats:
        return self._gap(low, high) - self._gap(low, at) - self._gap(at, high)

    def _error_of_gap(self, low: int, high: int) -> Floats:
        """Beyond the ends of a list, which are -1 and the number of energies, its nearest image stands."""
        energies, inside = self._energies, slice(low + 1, high)
        near, far = high if low < 0 else low, low if high == energies.size else high
        way = self._join((energies[inside] - energies[near]) / (energies[far] - energies[near] or np.inf))
        of_near, of_far = np.tensordot([1 - way, way], self._slopes[inside], 1)
        filled = of_near * self._readings[near] + of_far * self._readings[far]
        return (filled - self._sums[high] + self._sums[low + 1]).ravel()
