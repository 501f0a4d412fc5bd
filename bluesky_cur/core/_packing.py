"""Arrays as short JSON-safe text, exact to the last bit."""

import base64
import zlib

import numpy as np
from numpy.typing import NDArray


def pack(array: NDArray | None, dtype: str) -> str | None:
    """Return the array's bytes as `dtype`, in C order, deflated and in base64."""
    if array is None:
        return None
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array, dtype).tobytes())).decode("ascii")


def unpack(text: str, dtype: str, shape: tuple[int, ...]) -> NDArray:
    """Undo `pack`."""
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype).reshape(shape)
