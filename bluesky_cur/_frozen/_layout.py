"""What the start document fixes, and how places and values are spelt in events."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._documents._quantity import Quantity, Signals
from ..core._arrays import Bools, Floats, Ints
from ..core._packing import unpack
from ._stored import Json

EXPOSURES = "primary", "cur_points", "cur_values"

_INDICES = "energies", "skeleton", "probes", "repeats", "regions"
_SHARES = "probabilities", "dwells"
_PACKED = "scattered", "scattered_counts"


def unpacked(text: str | None, dtype: str = "<f8") -> Any:
    """A flat array of its own, which is empty for None."""
    return np.array(unpack(text, dtype, (-1,)) if text else [], dtype)


def request_from(text: str) -> Json:
    request = json.loads(text)
    request |= {name: np.array(request.get(name, []), int) for name in _INDICES}
    request |= {name: np.array(request.get(name, []), float) for name in _SHARES}
    return request | {name: unpacked(request.get(name), "<i8") for name in _PACKED}


class Layout:
    def __init__(self, cur: Json) -> None:
        self.shape = tuple(cur["shape"])
        self.size = self.shape[0] * self.shape[1]
        #: Each pixel's region, and 0 outside the mask.
        self.labels = unpacked(cur["mask"], "u1") if cur["mask"] else np.ones(self.size, int)
        if cur.get("labels"):
            self.labels = unpacked(cur["labels"], "<i4")
        self.unit_width = self.shape[1] if cur["unit"] == "line" else 1
        #: The full dwell in seconds, or None if the dwell was fixed.
        self.full = cur["dwell"]["full"] if cur.get("dwell") else None
        #: The dose of one exposure at each energy, over the mean of those.
        dwells = (cur["costs"] or {}).get("dwells") or np.ones(len(cur["energies"]))
        self.weights = dwells / np.mean(dwells)
        derivations = cur["signal"], *cur.get("other_signals", ())
        self.signals = Signals([Quantity.from_json(each, cur["format"]) for each in derivations])

    def places(self, request: Json, excluded: Bools | bool = False) -> Iterator[tuple[int, Ints]]:
        """Yield each energy of a request with its pixels, in ascending order."""
        usable = np.isin(self.labels, request["regions"]) if request["regions"].size else self.labels > 0
        usable &= np.logical_not(excluded)
        scattered = np.split(request["scattered"], np.cumsum(request["scattered_counts"]))
        for row, energy in enumerate(request["energies"].tolist()):
            if request["kind"] == "image":
                yield energy, np.flatnonzero(usable)
                continue
            units = [request["skeleton"], request["probes"], request["repeats"], *scattered[row : row + 1]]
            pixels = np.add.outer(np.sort(np.hstack(units)) * self.unit_width, np.arange(self.unit_width))
            yield energy, pixels[usable[pixels]]

    def pixels(self, exposure: Json) -> Ints:
        first = int(exposure["cur_y_index"]) * self.shape[1] + int(exposure["cur_x_index"])
        return first + np.arange(int(exposure.get("cur_count", 1)))

    def joined(self, first: str, others: str | None) -> Floats:
        """The packed values of the first signal and of the others, as (signal, pixel)."""
        return np.append(unpacked(first), unpacked(others)).reshape(len(self.signals), -1)

    def values(self, exposure: Json) -> Floats:
        """(signal, pixel)"""
        if "cur_packed" in exposure:
            return self.joined(exposure["cur_packed"], exposure.get("cur_packed_others"))
        keys = [*self.signals.inputs, "cur_dwell"]
        readings = {key: np.array([exposure[key]], float) for key in keys if key in exposure}
        dwell = self.full and exposure["cur_dwell"] / self.full
        return self.signals.derive(readings, int(exposure["cur_energy_index"]), dwell)
