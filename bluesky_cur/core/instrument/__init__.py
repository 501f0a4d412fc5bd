"""What the microscope did: the shift and gain of each visit, and which readings are wild."""

from ._alignment import Alignment, current_images, current_steps, current_visits, key, stacked_images
from ._crossings import Comparison, Crossing, crossings, with_gains
from ._noise import Noise, at_dwell, noise_of
from ._restoration import Restoration, converted, doses_before
from ._spline import Splines, filled, resampled
from ._steering import Steering
from ._tracker import Tracker
from ._wild import wild_in_image, wild_in_visit

__all__ = [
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
    "doses_before",
    "filled",
    "key",
    "noise_of",
    "resampled",
    "stacked_images",
    "wild_in_image",
    "wild_in_visit",
    "with_gains",
]
