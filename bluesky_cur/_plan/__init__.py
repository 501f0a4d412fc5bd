"""The plan: messages only."""

from ._fly import Fly
from ._scan import adaptive_cur_scan, commission_fly_scan, rel_adaptive_cur_scan

__all__ = ["Fly", "adaptive_cur_scan", "commission_fly_scan", "rel_adaptive_cur_scan"]
