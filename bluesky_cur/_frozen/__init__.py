"""The reader of formats 1 to 3. Those runs are stored for good, so what it gives must not change.

It estimates nothing, and has its own copy of every sum on which a stored cube depends.
"""

from ._read import read
from ._stored import Event, Fit, Region, StoredRun, TargetFit, Visit

__all__ = ["Event", "Fit", "Region", "StoredRun", "TargetFit", "Visit", "read"]
