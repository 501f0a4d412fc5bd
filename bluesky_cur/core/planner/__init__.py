"""What the cheapest next measurement is, and whether the scan may stop."""

from ._decide import decide
from ._situation import Choice, Situation
from ._warnings import explain

__all__ = ["Choice", "Situation", "decide", "explain"]
