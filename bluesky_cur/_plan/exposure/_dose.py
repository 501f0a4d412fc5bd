"""The beam on the sample: keeping it within `max_dose`, and accounting for what leaves no reading."""

import logging
import statistics
from collections import defaultdict, deque
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ..._documents import pack_values
from ...core._arrays import Ints
from ...core._costs import ASSUMED
from ...core.readings import ROUNDING, Ledger
from .._publisher import Publisher
from .._setup import ScanArguments
from ._shot import Shot

logger = logging.getLogger("bluesky_cur")

#: The latest shots by which the next is forecast, and the pixels in one log entry.
_TIMED, _LISTED = 9, 2**14
_SHUTTER = "Give shutter and fast_shutter, or fly the spectra with unit='line'."
_GATE = "Have the detectors work the fast shutter, and give fast_shutter=True."


class NoDoseLeft(Exception):
    """A shot would take a pixel past `max_dose`."""


class DoseKeeper:
    """Opens the fast shutter for each shot, and times the beam between the shots.

    The time from the start of a move until the next is laid on the pixels that the move leads to. Doses are
    in full dwells.
    """

    def __init__(self, ledger: Ledger, setup: ScanArguments, publisher: Publisher) -> None:
        self._ledger, self._settings = ledger, (settings := ledger.settings)
        self._shutters, self._publisher = setup.shutter, publisher
        #: The seconds of the full dwell, if they were given.
        self._full = settings.prices.dwell if settings.dwell or settings.costs else 0.0
        if setup.fly is not None and not self._full:
            self._full = setup.fly.timing.dwell
        limited = settings.max_dose is not None and (self._full or self._shutters.exist)
        self._is_timed = bool(settings.dwell or limited) and not self._shutters.gated
        #: The shot that has begun, and the `cur_order` that its event will have.
        self._begun: tuple[Shot, int] | None = None
        #: The pixels in the beam, since when by the shutters' clock, and the shot that was taken there.
        self._place: Ints = np.empty(0, np.intp)
        self._since = self._exposed_since = self._shutters.seconds_open()
        self._latest: Shot | None = None
        #: The beam between readings that is not logged yet, and what the latest points and flights had of it.
        self._stray = np.zeros(settings.n_pixels * self._is_timed)
        self._usual: dict[bool, deque[float]] = defaultdict(lambda: deque(maxlen=_TIMED))
        self._flown = self._broken = False
        #: The seconds for which the latest exposures took, for each pixel.
        self._exposures: deque[float] = deque(maxlen=_TIMED)
        if settings.max_dose is not None and not self._shutters.exist:
            logger.warning(
                "With no shutter, the plan cannot take the beam off to keep max_dose. %s", _SHUTTER
            )

    def spares(self, shot: Shot) -> bool:
        """Whether a shot fits within a `max_dose` that was given, with the usual beam before and after it."""
        if self._settings.max_dose is None:
            return True
        pixels = shot.pixels
        doses = self._ledger.received(pixels) + self._dose_of(shot)
        if self._is_timed:
            doses += self._stray[pixels] + self._forecast(flown=shot.flown)
        return not self._broken and doses.max() <= self._settings.pixel_budget * (1 + ROUNDING)

    def aim(self, pixels: Ints) -> None:
        """From now on the beam falls on these pixels, if on any."""
        now, shot, self._latest = self._shutters.seconds_open(), self._latest, None
        if self._is_timed and self._place.size:
            # With no dwell given, an exposure is timed. That includes its readout, so it is not too short.
            full = self._full or max(statistics.median(self._exposures or [0.0]), ASSUMED.dwell)
            stray = max(
                (now - self._since) / full / self._place.size - (self._dose_of(shot) if shot else 0), 0
            )
            self._stray[self._place] += stray
            if shot is not None:
                self._usual[shot.flown].append(stray)
                self._flown = shot.flown
        self._place, self._since = pixels, now

    def begin(self, shot: Shot) -> MsgGenerator[None]:
        yield from self._shutters.fast.set(True)
        self._begun, self._latest = (shot, self._publisher.order), shot
        self._exposed_since = self._shutters.seconds_open()

    def cancel(self) -> None:
        """The shot was not taken after all."""
        self._begun = self._latest = None

    def end(self) -> MsgGenerator[None]:
        if self._is_timed:
            self._exposures.append(
                (self._shutters.seconds_open() - self._exposed_since) / (self._place.size or 1)
            )
        yield from self._shutters.fast.set(False)

    def announce(self, area: Shot) -> MsgGenerator[None]:
        """An area is long. If the process is killed in it, this entry counts its dose."""
        yield from self._publisher.log(len(self._ledger.steps), "area", _described(area))

    def abandon(self, area: Shot) -> None:
        """This much of an area was exposed, and will give no reading."""
        self._begun, self._latest, self._place = (area, self._publisher.order), area, area.pixels

    def log_unread(self) -> MsgGenerator[None]:
        """An exposure that was interrupted may have left no event."""
        begun, self._begun = self._begun, None
        if begun and begun[1] == self._publisher.order:
            yield from self._publisher.log(len(self._ledger.steps), "unread", _described(begun[0]))

    def log_stray(self) -> MsgGenerator[None]:
        self.aim(self._place)
        pixels = np.flatnonzero(self._stray)
        table, self._stray[pixels] = np.array([pixels, self._stray[pixels]]), 0
        usual = self._forecast(flown=self._flown)
        for start in range(0, pixels.size, _LISTED):
            detail = {"packed": pack_values(table[:, start : start + _LISTED]), "usual": usual}
            yield from self._publisher.log(len(self._ledger.steps), "stray", detail)
        if self._settings.max_dose is not None:  # What passed the limit once would do so at each visit.
            self._broken |= bool((self._ledger.received(pixels) > 1.05 * self._settings.pixel_budget).any())

    def warning(self) -> str | None:
        """Why a scan ran out of dose, if the beam between readings had a part in it."""
        settings, received = self._settings, self._ledger.received()
        stray = self._ledger.tally.stray[received.argmax()]
        usual = max(self._ledger.usual_stray.values(), default=0.0)
        if settings.max_dose is None or (stray < 0.1 * received.max() and usual < settings.shortest / 10):
            return None
        return (
            f"The beam between readings counts toward max_dose={settings.max_dose:g}. The most exposed pixel "
            f"has had {received.max() / settings.energies.size:.3g} of a full scan's dose, and "
            f"{stray / settings.energies.size:.3g} of that between readings. "
            + (_GATE if self._shutters.spare_the_moves else _SHUTTER)
        )

    @property
    def is_past_limit(self) -> bool:
        return self._broken

    def _forecast(self, *, flown: bool) -> float:
        """The beam between readings to leave room for. Moves differ, so it is twice the usual."""
        return 2 * statistics.median(self._usual[flown] or [0.0])

    def _dose_of(self, shot: Shot) -> float:
        dwell = self._settings.dwell
        return self._settings.dose(shot.energy, shot.dwell / dwell.full if dwell and shot.dwell else 1.0)


def _described(shot: Shot) -> dict[str, Any]:
    place = {"energy": shot.energy, "first": shot.first, "count": shot.num, "rows": len(shot.lines)}
    return {**place, "dwell": shot.dwell or 0.0}
