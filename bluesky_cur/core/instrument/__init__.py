"""What the microscope did: the shift and gain of each visit, and which readings are wild."""

from ._alignment import (
    Alignment,
    current_images,
    current_steps,
    current_visits,
    expected_drift,
    key,
    stacked_images,
)
from ._crossings import Comparison, Crossing, crossings, with_gains
from ._noise import Noise, at_dwell, noise_of
from ._register import SMALLEST_FIELD, detail, finest_scale, register
from ._restoration import Restoration, converted, doses_before
from ._spline import Splines, filled, resampled
from ._steering import Steering
from ._tracker import LEFT_ALONE, Tracker
from ._wild import wild_in_image, wild_in_visit

__all__ = [
    "LEFT_ALONE",
    "SMALLEST_FIELD",
    "Alignment",
    "Comparison",
    "Crossing",
    "Noise",
    "Restoration",
    "Splines",
    "Steering",
    "Tracker",
    "at_dwell",
    "converted",
    "crossings",
    "current_images",
    "current_steps",
    "current_visits",
    "detail",
    "doses_before",
    "expected_drift",
    "filled",
    "finest_scale",
    "key",
    "noise_of",
    "register",
    "resampled",
    "stacked_images",
    "wild_in_image",
    "wild_in_visit",
    "with_gains",
]
