"""What the microscope did: the shift of each visit, and which readings are wild."""

from ._alignment import Alignment, Key, key
from ._register import SMALLEST_FIELD, detail, finest_scale, register
from ._spline import Splines, among, filled, resampled
from ._steering import Steering
from ._tracker import LEFT_ALONE, Tracker
from ._wild import WILD, wild_in_image, wild_in_visit

__all__ = [
    "LEFT_ALONE",
    "SMALLEST_FIELD",
    "WILD",
    "Alignment",
    "Key",
    "Splines",
    "Steering",
    "Tracker",
    "among",
    "detail",
    "filled",
    "finest_scale",
    "key",
    "register",
    "resampled",
    "wild_in_image",
    "wild_in_visit",
]
