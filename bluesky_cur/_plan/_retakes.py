"""Measuring a request at one energy: the order of the shots, and what to do about bad readings."""

from collections.abc import Iterator

import numpy as np
from bluesky.utils import MsgGenerator

from .._documents import DISCARDED
from ..core._arrays import Ints
from ..core._ledger import Ledger
from ._exposure import Camera, Shot

RETAKES = 3
#: Pixels in a row that may all be bad before the beam is checked.
_STREAK = 20


class Measurer:
    """Fills the ledger's open request, through the documents that the camera emits."""

    def __init__(self, ledger: Ledger, camera: Camera, *, snake: bool) -> None:
        self._ledger, self._camera, self._snake = ledger, camera, snake
        self._given_up = np.zeros(ledger.settings.n_pixels, bool)
        self._last_good: Shot | None = None

    def measure(self, energy: int) -> MsgGenerator[None]:
        ledger, step = self._ledger, len(self._ledger.steps)
        missing = ledger.missing(energy)
        for attempt in range(1 + RETAKES):
            if not missing.size:
                return
            streak = 0
            for shot in self._shots(energy, missing):
                values = yield from self._camera.take(shot, step, retake=attempt > 0)
                if np.isnan(values).all():
                    streak += shot.num
                else:
                    streak, self._last_good = 0, shot
                if streak >= _STREAK:
                    yield from self._check_beam(shot)
                    streak = 0
            missing = ledger.missing(energy)
            missing = missing[~self._given_up[missing]]
        if missing.size:
            if streak:
                yield from self._check_beam(shot)
            self._given_up[missing] = True
            if 2 * (self._given_up | ledger.excluded).sum() > ledger.settings.pixels.size:
                raise self._failure("More than half of the pixels give", energy)

    def _check_beam(self, bad: Shot) -> MsgGenerator[None]:
        """Tell bad pixels from a lost beam, by exposing places that should be good."""
        for shot in self._witnesses(bad):
            values = yield from self._camera.take(shot, len(self._ledger.steps), retake=True)
            if not np.isnan(values).all():
                self._last_good = shot
                return
        raise self._failure("Every place that was tried gives", bad.energy)

    def _witnesses(self, bad: Shot) -> Iterator[Shot]:
        settings = self._ledger.settings
        if self._last_good is not None:
            yield self._last_good._replace(energy=bad.energy, role=DISCARDED)
        usable = settings.pixels[~(self._ledger.excluded | self._given_up)[settings.pixels]]
        for share in (0.5, 0.27, 0.73, 0.99):
            pixel = int(usable[int(share * usable.size)])
            first, num = self._stretch(pixel) if bad.flown else (pixel, 1)
            yield Shot(bad.energy, first, num, DISCARDED, bad.flown)

    def _stretch(self, pixel: int) -> tuple[int, int]:
        """The first pixel and length of the stretch of the mask that holds a pixel."""
        settings = self._ledger.settings
        first, stop = pixel, pixel + 1
        while first % settings.shape[1] and settings.region[first - 1]:
            first -= 1
        while stop % settings.shape[1] and settings.region[stop]:
            stop += 1
        return first, stop - first

    def _shots(self, energy: int, missing: Ints) -> Iterator[Shot]:
        ledger = self._ledger
        assert ledger.pending is not None
        flown = ledger.flies(ledger.pending.request)
        firsts, counts, leaders = missing, np.ones_like(missing), missing
        if flown:
            firsts, counts = ledger.flights(energy)
            places = np.searchsorted(missing, firsts)
            needed = places < np.searchsorted(missing, firsts + counts)
            firsts, counts, leaders = firsts[needed], counts[needed], missing[places[needed]]
        roles = ledger.roles(energy, leaders)
        line = np.unique(firsts // ledger.settings.shape[1], return_inverse=True)[1]
        backwards = (line % 2 == 1) & self._snake
        for index in np.lexsort((np.where(backwards, -firsts, firsts), line)):
            first, num = int(firsts[index]), int(counts[index])
            yield Shot(energy, first, num, roles[index], flown, flown and bool(backwards[index]))

    def _failure(self, subject: str, energy: int) -> RuntimeError:
        return RuntimeError(
            f"{subject} bad readings at energy {self._ledger.settings.energies[energy]:g}."
            f"{self._camera.problem} The beam may be lost, the shutter shut, or the detector or monitor at "
            "fault. Put that right, then carry on with resume_from=; no good reading has been lost."
        )
