"""What the microscope did: the shift and gain of each visit, and which readings are wild."""

from ._alignment import Alignment, current_images, current_steps, current_visits
from ._crossings import DISAGREES, MATTERS, Comparison, Crossing, crossings, with_gains
from ._spline import Splines, filled, resampled
from ._steering import Steering
from ._tracker import Tracker
from ._wild import wild_in_image, wild_in_visit

__all__ = [
    "DISAGREES",
    "MATTERS",
    "Alignment",
    "Comparison",
    "Crossing",
    "Splines",
    "Steering",
    "Tracker",
    "crossings",
    "current_images",
    "current_steps",
    "current_visits",
    "filled",
    "resampled",
    "wild_in_image",
    "wild_in_visit",
    "with_gains",
]
