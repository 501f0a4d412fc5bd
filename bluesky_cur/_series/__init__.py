"""A series of scans of one field: the plan, and what it loads as."""

from ._load import load_series
from ._plan import adaptive_cur_series
from ._series import CURSeries

__all__ = ["CURSeries", "adaptive_cur_series", "load_series"]
