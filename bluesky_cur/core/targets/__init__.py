"""What must be small: the cube's error, the contrast's, or a chemical map's."""

from ._fractions import Fractions
from ._kinds import (
    as_mapping,
    checked_target,
    checked_targets,
    lacks_windows,
    measure_of,
    settled,
    stored_target,
    windows_of,
)
from ._measure import Measure, Spec
from ._references import LABELS, fits_shift, labels_of, names_of, provisional, references_of, with_shift
from ._shift import WIDEST_SHIFT, fit_shift
from ._valence import Calibration, Valence
from ._windows import edge_windows, electronvolt

__all__ = [
    "LABELS",
    "WIDEST_SHIFT",
    "Calibration",
    "Fractions",
    "Measure",
    "Spec",
    "Valence",
    "as_mapping",
    "checked_target",
    "checked_targets",
    "edge_windows",
    "electronvolt",
    "fit_shift",
    "fits_shift",
    "labels_of",
    "lacks_windows",
    "measure_of",
    "names_of",
    "provisional",
    "references_of",
    "settled",
    "stored_target",
    "windows_of",
    "with_shift",
]
