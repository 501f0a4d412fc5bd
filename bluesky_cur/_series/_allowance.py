"""Sharing the dose that a series may give a pixel among its cubes."""

from typing import Any

import numpy as np

from .._result import CURResult
from ..core import _checks


class Allowance:
    """The most that a pixel may get from each cube, and from all together, in full scans."""

    def __init__(self, max_dose: Any, max_series_dose: Any) -> None:
        self._each = None if max_dose is None else _checks.dose("max_dose", max_dose)
        self.total = None if max_series_dose is None else _checks.dose("max_series_dose", max_series_dose)
        self._spent: Any = 0.0

    def spend(self, cube: CURResult) -> None:
        self._spent = self._spent + cube._received

    def max_dose(self, cubes_left: int, unfinished: CURResult | None) -> float | None:
        """The next cube's: an even share of what the most exposed pixel has left."""
        if self.total is None:
            return self._each
        spent, begun = float(np.max(self._spent)), 0.0
        if unfinished is not None:  # It may have begun with a larger share, before the series grew.
            begun = unfinished._record.ledger.doses(finished=True).max() / unfinished.energies.size
        if spent >= self.total or spent + begun > self.total * (1 + 1e-9):
            raise ValueError(
                f"The series has already planned {spent + begun:.2%} of a full scan's dose at some pixel, "
                f"which leaves nothing of max_series_dose={self.total:g}. Raise it."
            )
        return float(min(max((self.total - spent) / cubes_left, begun), self._each or np.inf))
