"""Telling an opaque grain from a lost beam, in transmission with no monitor."""

from collections import deque
from collections.abc import Callable
from math import ceil

from ...core._arrays import Floats
from ..exposure._shot import Shot

#: Where this many photons are expected, a reading of none is no chance: one in 20,000.
BRIGHT = 10
#: Pixels in a row that may count nothing before the beam is checked.
_STREAK = 20
#: A witness is tried until it should have given this many photons, since its first count may have been luck.
_PROOF = 60


class OpaqueWatch:
    """Follows the shots that counted nothing, and says which places to expose to learn why."""

    def __init__(self) -> None:
        #: The latest shots in a row that counted nothing, and those beside them that did so in part.
        self.dark: list[Shot] = []
        self.beside: list[Shot] = []
        #: Recent shots with light, and their photons.
        self._lit: deque[tuple[Shot, float]] = deque(maxlen=_STREAK)
        #: The photons in a pixel just before the dark shots or just after them, whichever is more.
        self._neighbours = 0.0
        self._patience = _STREAK
        self._opaque: set[tuple[int, int]] = set()

    def see(self, shot: Shot, photons: Floats) -> bool:
        """Take a shot's counts, and return whether it had light."""
        total, partly = float(photons[photons > 0].sum()), [shot] * bool((photons <= 0).any())
        if not total:
            self.dark += partly
            return False
        self._neighbours = max(total / photons.size, self._neighbours if self.dark else 0.0)
        self.beside = [*self.beside, *partly] if self.dark else partly
        self._patience = _STREAK
        if total >= min(BRIGHT, max((each for _, each in self._lit), default=0)):
            self._lit.append((shot, total))
        return True

    def doubts_beam(self, *, visit_ends: bool) -> bool:
        pixels = sum(shot.num for shot in self.dark)
        unlikely = visit_ends and pixels * self._neighbours >= BRIGHT and bool(self._unproven())
        return unlikely or pixels >= self._patience

    def witnesses(self, spares: Callable[[Shot], bool]) -> list[Shot]:
        """Shots of which one must count something if there is beam. None is known before the first light."""
        found = [
            shot
            for shot, photons in reversed(self._lit)
            if spares(shot)
            for _ in range(ceil(_PROOF / photons))
        ]
        return found[: max(ceil(_PROOF / self._lit[-1][1]), 2)] if found else []

    def suspects(self) -> list[Shot]:
        """The dark shots to look at again, now that there is beam. Beside dim pixels, a zero is ordinary."""
        unproven = self._unproven() if self._neighbours >= BRIGHT else []
        return list(dict.fromkeys(unproven[:1] + unproven[-1:]))

    def settle(self, *, opaque: bool) -> list[Shot]:
        """End the row of dark shots, and return those that had no beam."""
        dark, beside, self.dark, self.beside = self.dark, self.beside, [], []
        if not opaque:
            return [*beside, *dark]
        if self._neighbours >= BRIGHT:
            self._opaque.update((shot.first, shot.num) for shot in dark)
        if sum(shot.num for shot in dark) >= self._patience:
            self._patience *= 2
        return []

    def _unproven(self) -> list[Shot]:
        return [shot for shot in self.dark if (shot.first, shot.num) not in self._opaque]
