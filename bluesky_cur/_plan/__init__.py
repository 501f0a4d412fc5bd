"""The plan: messages only."""

from ._commission import commission_fly_scan
from ._fly import Fly
from ._relative import rel_adaptive_cur_scan
from ._scan import adaptive_cur_scan

__all__ = ["Fly", "adaptive_cur_scan", "commission_fly_scan", "rel_adaptive_cur_scan"]
