"""The stored shifts, gains and restorations, applied to a visit's readings."""

from dataclasses import replace

import numpy as np

from ..core._arrays import Bools, Floats, Ints
from ._images import resampled
from ._layout import Layout, unpacked
from ._ledger import passes
from ._stored import Json, Visit


class Corrections:
    """`alignment` is that of an outcome which rests on so many `steps`. An empty one corrects nothing."""

    def __init__(self, layout: Layout, steps: int, alignment: Json) -> None:
        self.layout, self.steps = layout, steps
        self.registered = alignment.get("registered", False)
        self.limits = np.array([np.inf if each is None else each for each in alignment.get("limits", [None])])
        self.drifts = _by_visit(alignment.get("drifts"), 4)
        self.gains = _by_visit(alignment.get("gains"), self.limits.size)
        self._restorations = alignment.get("restorations", ())

    def motion(self, visit: Visit) -> Floats:
        """From a visit's pixels to the places of the sample that they count for."""
        if not self.registered:
            return np.zeros(4)
        return self.drifts.get((visit.step, visit.energy), 0) + np.array([*visit.shift, 0, 0])

    def values(self, visit: Visit) -> Floats:
        return visit.values / np.reshape(self.gains.get((visit.step, visit.energy), 1), (-1, 1))

    def restored(self, visits: list[Visit]) -> list[Visit]:
        """Subtract ``amount[pixel] * (slow[visit] + spectra[:, energy] @ (1 - exp(-dose / criticals)))``.

        The dose is the pixel's by the middle of the exposure. `visits` are all of the run's, in order.
        """
        layout = self.layout
        for _, stored in self._restorations:
            amount, doses = unpacked(stored["amount"], "<f2").astype(float), np.zeros(layout.size)
            criticals, spectra, slow = (unpacked(stored[name]) for name in ("criticals", "spectra", "slow"))
            spectra, slow = spectra.reshape(criticals.size, -1), np.pad(slow, (0, len(visits)))
            visits = [replace(visit, values=visit.values.copy()) for visit in visits]
            for visit, level in zip(visits, slow, strict=False):
                each = layout.weights[visit.energy] * visit.dwell
                converted = -np.expm1(-np.divide.outer(doses[visit.pixels] + each / 2, criticals))
                at = np.rint(np.divmod(visit.pixels, layout.shape[1]) + self.motion(visit)[:2, None])
                amounts = amount[np.ravel_multi_index(at.astype(int), layout.shape, "clip")]
                visit.values[stored["signal"]] -= amounts * (level + converted @ spectra[:, visit.energy])
                for pixels in passes(visit, finished=True):
                    doses[pixels] += each
        return visits

    def image(self, visit: Visit, signal: int) -> Floats:
        """On the sample's grid, flat: NaN where it is unknown, and +inf where it cannot be modelled."""
        grid, outsize = np.full(self.layout.size, np.nan), abs(visit.values[signal]) >= self.limits[signal]
        grid[visit.pixels] = np.where(outsize, np.inf, self.values(visit)[signal])
        return resampled(grid.reshape(self.layout.shape), self.motion(visit)).ravel()

    def placed(self, visit: Visit) -> tuple[Ints, Bools]:
        """The nearest pixels of the sample to a visit's readings, and which readings those are."""
        use, motion, (ny, nx) = visit.read, self.motion(visit), self.layout.shape
        y, x = np.divmod(visit.pixels, nx)
        if visit.step < self.steps and abs(motion).sum() >= 0.5:
            y, x = np.rint([y, x] + motion[:2, None] + motion[2:, None] * (y / (ny - 1) - 0.5)).astype(int)
            use &= (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
        return (y * nx + x)[use], use


def _by_visit(text: str | None, width: int) -> dict[tuple[int, int], Floats]:
    return {(int(row[0]), int(row[1])): row[2:] for row in unpacked(text).reshape(-1, 2 + width)}
