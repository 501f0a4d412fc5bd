"""Putting a flown line's readings on its pixels."""

import logging
from collections.abc import Callable, Mapping

import numpy as np

from ..._documents import Signals
from ...core._arrays import Floats
from ._fly import Line
from ._fly_controller import FlyController

logger = logging.getLogger("bluesky_cur")

#: In pixels: a reading this close to a centre is that pixel's, as it is.
_ON_CENTRE = 0.01
#: Two readings further apart than this have lost one between them.
_WIDEST_GAP = 1.5
#: How far a reading may be from a centre that has none on its other side.
_REACH = 0.25


def resample(values: Floats, positions: Floats, num: int) -> Floats:
    """Return the values at 0, 1, ... `num` - 1, linear between `positions`, and NaN where none is near."""
    usable = np.flatnonzero(~np.isnan(values) & np.isfinite(positions))
    if not usable.size:
        return np.full(num, np.nan)
    usable = usable[np.argsort(positions[usable], kind="stable")]
    positions = np.concatenate([[-np.inf], positions[usable], [np.inf]])
    values = np.concatenate([[np.nan], values[usable], [np.nan]])
    centres = np.arange(num)
    above = np.searchsorted(positions, centres)
    back, ahead = centres - positions[above - 1], positions[above] - centres
    nearest, distance = values[above - (back < ahead)], np.minimum(back, ahead)
    with np.errstate(invalid="ignore"):
        between = (ahead * values[above - 1] + back * values[above]) / (back + ahead)
    bridged = (distance > _ON_CENTRE) & (back + ahead <= _WIDEST_GAP)
    return np.where(bridged, between, np.where(distance <= _REACH, nearest, np.nan))


class LinePlacer:
    """Turns the raw readings of a flight into a value for each pixel."""

    def __init__(self, fly: FlyController, signals: Signals) -> None:
        self._fly, self._count = fly, len(signals)
        self._names = {key: fly.keys.get(key, key) for key in signals.inputs}
        #: The data keys that a flight must give, the signal's first.
        self.needed = list(dict.fromkeys([*self._names.values(), *filter(None, [fly.encoder])]))
        #: What was wrong with the last line.
        self.problem = ""
        self._warned = False

    def place(
        self, raw: Mapping[str, Floats], line: Line, derive: Callable[[Mapping[str, Floats]], Floats]
    ) -> Floats:
        """Return a line's values as (signal, pixel), in the order flown and without the overscan."""
        fly, self.problem = self._fly, ""
        num = line.num - 2 * fly.overscan
        readings = {name: _by_pixel(raw[name], line.num) for name in self.needed}
        encoder = fly.encoder
        if encoder and fly.encoder_is_guess and len(readings[encoder]) != line.num:
            del readings[encoder]  # It tells of the line, not of each reading.
            encoder = None
        for name, reading in readings.items():
            if len(reading) != line.num:
                self.problem = f" {name!r} gave {len(reading)} readings for {line.num} pixels."
                return np.full((self._count, num), np.nan)
        values = derive({key: readings[name] for key, name in self._names.items()})
        if encoder is None:
            return values[:, fly.overscan : fly.overscan + num]
        positions = (readings[encoder].reshape(line.num, -1).mean(axis=1) - line.start) / line.step
        if np.isnan(resample(np.zeros(line.num), positions - fly.overscan, num)).any():
            self._note_uncovered(encoder, positions)
        return np.array([resample(each, positions - fly.overscan, num) for each in values])

    def _note_uncovered(self, encoder: str, positions: Floats) -> None:
        furthest = np.abs(positions - np.arange(positions.size)).max()
        self.problem = (
            f" {encoder!r} puts readings up to {furthest:.2g} pixels from where they were meant, which "
            "leaves pixels with none. If every line does, check its units and zero, or give "
            "Fly(..., overscan=pixels)."
        )
        if not self._warned:
            logger.warning("%s", self.problem.strip())
        self._warned = True


def _by_pixel(rows: Floats, num: int) -> Floats:
    """Give a reading a first axis that counts pixels, whether it came as many events or as one array."""
    while len(rows) == 1 and num > 1 and rows.ndim > 1:
        rows = rows[0]
    return rows
