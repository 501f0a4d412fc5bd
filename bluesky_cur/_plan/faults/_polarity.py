"""Amplifiers that read negative."""

import numpy as np

from ..._documents import Signals
from ...core._arrays import Floats
from ...core.readings import Ledger


def upside_down(ledger: Ledger, signals: Signals) -> list[int]:
    """The signals that are intensities, and that the first images show to be negative.

    One sign serves the whole scan, since taking each reading's size would bias those that noise takes past
    zero. Arithmetic with no monitor may well be negative, and is left as it is.
    """
    step = ledger.pending
    if step is None or step.request.kind != "image" or ledger.standing("image") or ledger.inverted:
        return []
    values = np.hstack([block.values for block in step.blocks.values()])
    return [
        index
        for index, quantity in enumerate(signals.quantities)
        if not quantity.optical_density
        and (quantity.monitor or not quantity.formulas)
        and _is_negative(values[index, np.isfinite(values[index])])
    ]


def _is_negative(values: Floats) -> bool:
    """Beyond noise, and with no feature that rises from a dark level below zero."""
    return bool(values.sum() < -4 * np.linalg.norm(values) and 3 * np.quantile(values, 0.999) < -values.min())


def inverted_warning(ledger: Ledger) -> list[str]:
    names = " and ".join(ledger.settings.signals[index] or "The signal" for index in ledger.inverted)
    return [f"{names} reads negative, as a current amplifier may, so its sign was changed."] if names else []
