"""What the microscope did: the shift and gain of each visit, and which readings are wild."""

from ._alignment import Alignment, current_images, current_steps, current_visits, stacked_images
from ._crossings import Comparison, Crossing, crossings, with_gains
from ._noise import Noise, at_dwell, noise_of
from ._spline import Splines, filled, resampled
from ._steering import Steering
from ._tracker import Tracker
from ._wild import wild_in_image, wild_in_visit

__all__ = [
    "Alignment",
    "Comparison",
    "Crossing",
    "Noise",
    "Splines",
    "Steering",
    "Tracker",
    "at_dwell",
    "crossings",
    "current_images",
    "current_steps",
    "current_visits",
    "filled",
    "noise_of",
    "resampled",
    "stacked_images",
    "wild_in_image",
    "wild_in_visit",
    "with_gains",
]
