"""Whether counts follow the dwell."""

import numpy as np

from ...core._arrays import Floats
from ...core._dwell import Dwell

#: The standard errors by which readings must be nearer to the one case than to the other.
_FOLLOWS, _STAYS = 3, 6


def trial_dwells(dwell: Dwell) -> tuple[float, float] | None:
    """Two dwells that differ enough, for little dose. None if the range has no such pair."""
    longer = min(float(np.clip(dwell.full / 10, 2 * dwell.min, 8 * dwell.min)), dwell.max)
    return (dwell.min, longer) if longer > 1.2 * dwell.min else None


def follows_dwell(short: Floats, long: Floats, ratio: float) -> bool | None:
    """From readings of the same places at two dwells: whether they grew with it, or stayed as they were.

    None if there are too few counts to tell, or if they fell, as when the beam is lost in between.
    """
    both = np.isfinite(short + long)
    short, long = np.sign(long[both].sum()) * np.array([short[both], long[both]])
    between = np.sqrt(ratio)
    if short.size < 4 or not long.any() or short.sum() > between * long.sum():
        return None
    variance = np.sum((short - long * short.sum() / long.sum()) ** 2) * short.size / (short.size - 1)
    if not (short % 1).any() and (variance or not short.all()):  # Few counts can agree by chance.
        variance = max(variance, abs(short.sum()) + long.sum() / ratio)
    excess, error = short.sum() - long.sum() / between, np.sqrt(variance)
    return True if excess < -_FOLLOWS * error else False if excess > _STAYS * error else None
