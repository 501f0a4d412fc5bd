"""What must be small: the cube's error, the contrast's, or a chemical map's."""

from ._fractions import Fractions
from ._kinds import (
    as_mapping,
    checked_target,
    checked_targets,
    lacks_windows,
    measure_of,
    stored_target,
    windows_of,
)
from ._measure import Measure, Spec, edge_windows
from ._references import LABELS, labels_of, names_of
from ._valence import Calibration, Valence

__all__ = [
    "LABELS",
    "Calibration",
    "Fractions",
    "Measure",
    "Spec",
    "Valence",
    "as_mapping",
    "checked_target",
    "checked_targets",
    "edge_windows",
    "labels_of",
    "lacks_windows",
    "measure_of",
    "names_of",
    "stored_target",
    "windows_of",
]
