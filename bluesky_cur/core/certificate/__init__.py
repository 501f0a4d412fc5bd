"""From probes that the model has not seen, how large a target's error is."""

from ._cube import ROUNDING, CubeError, certifiable
from ._health import LONG_CHECK, Health
from ._map import MapError, presence
from ._paper import blind_error

__all__ = [
    "LONG_CHECK",
    "ROUNDING",
    "CubeError",
    "Health",
    "MapError",
    "blind_error",
    "certifiable",
    "presence",
]
