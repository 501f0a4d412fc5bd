"""What the microscope did: the shift of each visit, and which readings are wild."""

from ._alignment import Alignment, Key, key
from ._patches import Pyramid, Sighting, sight
from ._resampling import filled, nearest, resampled
from ._tracker import Tracker
from ._wild import WILD, wild_in_image, wild_in_visit

__all__ = [
    "WILD",
    "Alignment",
    "Key",
    "Pyramid",
    "Sighting",
    "Tracker",
    "filled",
    "key",
    "nearest",
    "resampled",
    "sight",
    "wild_in_image",
    "wild_in_visit",
]
