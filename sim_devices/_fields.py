"""How the fields of `Exposures` appear in documents."""

import time
from typing import Any

from ._replay import MCA_SHAPE, Replay


def data_key(field: str, *length: int) -> dict[str, Any]:
    """Describe one reading of `field`, or an array of `length` of them."""
    shape = [*length, *(MCA_SHAPE if field == "mca" else ())]
    dtype = "array" if shape else "number"
    return {"source": f"SIM:{field}", "dtype": dtype, "dtype_numpy": "<f8", "shape": shape, "precision": 4}


def reading(replay: Replay, field: str) -> dict[str, Any]:
    """The latest stepped exposure's `field`."""
    value = getattr(replay.latest, field)[0]
    return {"value": value if value.ndim else float(value), "timestamp": time.time()}
