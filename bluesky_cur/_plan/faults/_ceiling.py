"""A detector that cannot read above some level."""

from collections import defaultdict

import numpy as np

from ...core._arrays import Floats, Ints

#: A step, an energy and a pixel.
Entry = tuple[int, int, int]
#: The distinct values that are kept: the highest, and those just below it.
_KEPT = 4
#: A ceiling is read at least this many times as often as any of those.
_PILED = 5
#: Among finely graded readings a few ties show it, if their chance is below this.
_CHANCE = 1e-4
#: The readings from which the finest step is judged.
_SAMPLE = 500


class CeilingWatch:
    """Noisy readings thin out toward their highest value. At a ceiling they pile up on it."""

    def __init__(self) -> None:
        self._entries: dict[float, list[Entry]] = defaultdict(list)
        self._least = 0.0
        self._sample: list[float] = []
        #: How many of the highest value's entries have been handed out, and the dwells that gave it.
        self._taken = 0
        self._dwells: set[float | None] = set()

    @property
    def highest(self) -> float:
        return max(self._entries, default=0.0)

    def see(self, step: int, energy: int, pixels: Ints, readings: Floats, dwell: float | None = None) -> None:
        sizes = np.abs(readings)
        self._sample += sizes[: _SAMPLE - len(self._sample)].tolist()
        for at in np.flatnonzero((sizes >= self._least) & (sizes < np.inf)):
            if sizes[at] > self.highest:
                self._taken, self._dwells = 0, set()
            if sizes[at] >= self.highest:
                self._dwells.add(dwell)
            self._entries[float(sizes[at])].append((step, energy, int(pixels[at])))
            if len(self._entries) > _KEPT:
                del self._entries[min(self._entries)]
                self._least = min(self._entries)

    @property
    def is_piled(self) -> bool:
        """Whether the highest value is a ceiling, if readings are noisy."""
        if len(values := sorted(self._entries)) < _KEPT:
            return False
        *below, top = (len(self._entries[value]) for value in values)
        spacing = np.mean(np.diff(values[:-1]))
        step = np.nanmin(np.diff(np.unique(self._sample)), initial=spacing)
        return top >= _PILED * max(below) or (top >= 3 and (step / spacing) ** (top - 1) < _CHANCE)

    @property
    def ignores_dwell(self) -> bool:
        """That shows a ceiling even if it has clipped every entry that would show the noise."""
        return len(self._dwells) > 1

    def take_entries(self) -> list[Entry]:
        """Those at the highest value that have not been taken before."""
        entries = self._entries[self.highest]
        new, self._taken = entries[self._taken :], len(entries)
        return list(dict.fromkeys(new))
