"""The beam on the sample: keeping it within `max_dose`, and accounting for what leaves no reading."""

import logging
import statistics
from collections import defaultdict

import numpy as np
from bluesky.utils import MsgGenerator

from ..._documents import pack_values
from ...core.readings import Ledger
from .._publisher import Publisher
from .._stray import REMEDY, SHARE
from ..devices._shutter import Shutters
from ._shot import Shot

logger = logging.getLogger("bluesky_cur")

#: Shots that are timed before the beam between readings is forecast.
_TIMED = 9
#: Pixels in one log entry.
_LISTED = 2**14
_GATE = (
    "The fast shutter is open for longer than the detectors count. Have them work it, and give "
    "fast_shutter=True."
)


class NoDoseLeft(Exception):
    """A shot would take a pixel past `max_dose`."""


class DoseKeeper:
    """Opens the fast shutter for each shot. With a free dwell, it times the beam between the shots too.

    The time from the start of a move until the next is laid on the pixels that the move leads to.
    """

    def __init__(self, ledger: Ledger, shutters: Shutters, publisher: Publisher) -> None:
        self._ledger, self._settings = ledger, ledger.settings
        self._shutters, self._publisher = shutters, publisher
        #: The shot that has begun, and the `cur_order` that its event will have.
        self._begun: tuple[Shot, int] | None = None
        #: The first pixel and the number of those in the beam, and since when by the shutters' clock.
        self._place, self._since = (0, 0), shutters.seconds_open()
        self._latest: Shot | None = None
        self._stray: dict[tuple[int, int], float] = defaultdict(float)
        #: The seconds between readings, for each pixel of the first shots that are taken as spectra are.
        self._timed: list[float] = []
        self._warned = False
        self._remedy = _GATE if shutters.spare_the_moves else REMEDY

    def spares(self, shot: Shot) -> bool:
        if self._settings.max_dose is None:
            return True
        dwell, pixels = self._settings.dwell, np.arange(shot.first, shot.first + shot.num)
        share = shot.dwell / dwell.full if dwell and shot.dwell else 1.0
        return bool(self._ledger.spares(shot.energy, pixels, share).all())

    def aim(self, first: int, num: int) -> None:
        """From now on the beam falls on these pixels, if on any."""
        now, shot, self._latest = self._shutters.seconds_open(), self._latest, None
        if self._settings.dwell is not None and self._place[1]:
            seconds = max((now - self._since) / self._place[1] - ((shot and shot.dwell) or 0.0), 0.0)
            self._stray[self._place] += seconds
            if shot and shot.flown == (self._settings.flown and self._settings.unit == "line"):
                self._forecast(seconds)
        self._place, self._since = (first, num), now

    def begin(self, shot: Shot) -> MsgGenerator[None]:
        yield from self._shutters.fast.set(True)
        self._begun, self._latest = (shot, self._publisher.order), shot

    def cancel(self) -> None:
        """The shot was not taken after all."""
        self._begun = self._latest = None

    def end(self) -> MsgGenerator[None]:
        yield from self._shutters.fast.set(False)

    def log_unread(self) -> MsgGenerator[None]:
        """An exposure that was interrupted may have left no event."""
        begun, self._begun = self._begun, None
        if begun and begun[1] == self._publisher.order:
            shot = begun[0]
            detail = {
                "energy": shot.energy,
                "first": shot.first,
                "count": shot.num,
                "dwell": shot.dwell or 0.0,
            }
            yield from self._publisher.log(len(self._ledger.steps), "unread", detail)

    def log_stray(self) -> MsgGenerator[None]:
        self.aim(*self._place)
        seconds: dict[int, float] = defaultdict(float)
        for (first, num), each in self._stray.items():
            for pixel in range(first, first + num) if each else ():
                seconds[pixel] += each
        self._stray.clear()
        table = np.array(list(seconds.items())).reshape(-1, 2)
        for start in range(0, len(table), _LISTED):
            detail = {"packed": pack_values(table[start : start + _LISTED].T)}
            yield from self._publisher.log(len(self._ledger.steps), "stray", detail)
        if seconds and not self._warned and (warnings := self.warnings()):
            self._warn(warnings[0])

    def warnings(self) -> list[str]:
        limit, stray = self._settings.max_dose, self._ledger.stray_doses().ravel()
        if limit is None or not (stray > 0).any():
            return []
        total = stray + self._ledger.doses() / self._settings.energies.size
        if not (over := np.count_nonzero(total > limit)):
            return []
        return [
            f"With the beam between readings, {over} pixels have had more than max_dose={limit:g}, and one "
            f"up to {total.max():.3g}. See the result's stray_dose. {self._remedy}"
        ]

    def _forecast(self, seconds: float) -> None:
        settings = self._settings
        if len(self._timed) == _TIMED or settings.max_dose is None or settings.dwell is None:
            return
        self._timed.append(seconds)
        # At most, the panel is read at every energy.
        usual = statistics.median(self._timed)
        dose = usual / settings.dwell.full
        if len(self._timed) == _TIMED and dose > SHARE * settings.max_dose:
            self._warn(
                f"The beam is on the sample for {usual:.2g} s between readings. That adds up to "
                f"{dose:.2g} of a full scan's dose to a pixel whose spectrum is measured, and is likely "
                f"to break max_dose={settings.max_dose:g}. Stop now if the sample cannot take it. "
                f"{self._remedy}"
            )

    def _warn(self, text: str) -> None:
        if not self._warned:
            logger.warning("%s", text)
        self._warned = True
