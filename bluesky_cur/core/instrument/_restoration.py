"""Readings as they would have been before the beam. Stored runs depend on this: do not change the sums."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Floats
from .._packing import pack, unpack
from ..measurements import Block, Ledger


def doses_before(ledger: Ledger) -> Iterator[tuple[Block, Floats, float]]:
    """Yield each block, the dose that its pixels had had before it, and that of one of its exposures."""
    doses = np.zeros(ledger.settings.n_pixels)
    for block in ledger.blocks():
        each = ledger.settings.dose(block.energy, block.dwell)
        yield block, doses[block.pixels], each
        for pixels in block.exposed(finished=True):
            doses[pixels] += each


def converted(doses: Any, criticals: Floats) -> Floats:
    """The first-order law: the share that is damaged, with an axis added for the critical doses."""
    return -np.expm1(-np.divide.outer(doses, criticals))


@dataclass(frozen=True, eq=False)
class Restoration:
    """How one signal changed in one region: by each pixel's `amount`, times damage plus a slow change."""

    signal: int
    #: Over the grid, and zero outside the region.
    amount: Floats
    #: Some critical doses, in exposures at the full dwell, and what each does in the end, (dose, energy).
    criticals: Floats
    spectra: Floats
    #: The slow change at each of the ledger's blocks, in order.
    slow: Floats

    def per_amount(self, block: Any, energy: Any, doses: Floats) -> Floats:
        """The change of readings with these doses, in the blocks with these numbers."""
        slow = self.slow[np.minimum(block, self.slow.size - 1)] * (np.asarray(block) < self.slow.size)
        return slow + np.sum(converted(doses, self.criticals) * self.spectra.T[energy], axis=-1)

    def to_json(self) -> dict[str, Any]:
        arrays = {name: pack(getattr(self, name), "<f8") for name in ("criticals", "spectra", "slow")}
        return {"signal": self.signal, "amount": pack(self.amount, "<f2"), **arrays}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Restoration":
        amount = np.array(unpack(stored["amount"], "<f2", (-1,)), float)
        criticals, spectra, slow = (
            np.array(unpack(stored[name], "<f8", (-1,))) for name in ("criticals", "spectra", "slow")
        )
        return cls(stored["signal"], amount, criticals, spectra.reshape(criticals.size, -1), slow)
