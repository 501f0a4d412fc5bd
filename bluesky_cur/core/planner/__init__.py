"""What to measure next, and when to stop."""

from ._decide import decide
from ._situation import Choice, Situation
from ._warnings import explain

__all__ = ["Choice", "Situation", "decide", "explain"]
