"""The plan: messages only."""

from ._scan import adaptive_cur_scan, commission_fly_scan, rel_adaptive_cur_scan
from .flight._fly import Fly

__all__ = ["Fly", "adaptive_cur_scan", "commission_fly_scan", "rel_adaptive_cur_scan"]
