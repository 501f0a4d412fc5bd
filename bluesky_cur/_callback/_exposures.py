"""The places and values that an event of an exposure holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._documents import DWELL, Header, unpack_values
from ..core._arrays import Floats, Ints


def first_pixel(data: Mapping[str, Any], header: Header) -> int:
    return int(data["cur_y_index"]) * header.settings.shape[1] + int(data["cur_x_index"])


def exposed(data: Mapping[str, Any], header: Header) -> tuple[int, Ints, Floats]:
    """Return the energy, the pixels, and their values as (signal, pixel)."""
    energy, first = int(data["cur_energy_index"]), first_pixel(data, header)
    if "cur_packed" in data:
        parts = [unpack_values(data[key]) for key in ("cur_packed", "cur_packed_others") if key in data]
        values = np.concatenate(parts).reshape(len(header.signals), -1)
    else:
        dwell = header.settings.dwell
        readings = {
            key: np.array([data[key]], float) for key in header.signals.inputs + [DWELL] * bool(dwell)
        }
        values = header.signals.derive(readings, energy, data[DWELL] / dwell.full if dwell else None)
    return energy, np.arange(first, first + values.shape[1]), values
