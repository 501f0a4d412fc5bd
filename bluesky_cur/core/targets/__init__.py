"""What must be small: the cube's error, the contrast's, or a chemical map's."""

from ._kinds import (
    MAX_TARGETS,
    checked_target,
    checked_targets,
    measure_of,
    scouts_of,
    stored_target,
    support_of,
)
from ._measure import Measure, Spec, edge_windows
from ._norms import centred

__all__ = [
    "MAX_TARGETS",
    "Measure",
    "Spec",
    "centred",
    "checked_target",
    "checked_targets",
    "edge_windows",
    "measure_of",
    "scouts_of",
    "stored_target",
    "support_of",
]
