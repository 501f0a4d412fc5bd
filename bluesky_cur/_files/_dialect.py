"""How a table's lines are split and its numbers spelled."""

import csv
import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core._arrays import Floats

UNIT_AFTER_NUMBER = re.compile(r"(?<=\d)[ \xa0\u202f\u2009]?(k?eV)\b", re.IGNORECASE)
STARTS_LIKE_DATA = re.compile(r"""[\s,;|"']*[-+]?[.,]?\d""")
_MISSING = {"", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}

#: What stands in for a date or a time of day. Their values are never needed, so no date is ambiguous.
STAMP = "<date>"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_TIME = (
    r"(?:\d+ days?,? )?\d{1,3}(?:(?::\d\d){1,2}(?:[.:]\d+)?|h\d\dm(?:\d\ds)?)(?: ?[ap]m\b)?"
    r"(?:z\b| ?(?:utc|gmt|(?-i:[A-Z]{1,2}[SDE]T))\b)?(?:[-+]\d\d(?::?\d\d)?| [-+](?:\d\d:|0\d)\d\d\b)?"
)
_DAY = rf"(?:[mtwfs][a-z]{{2,8}},? +)?(?:{_MONTH} +\d\d?,?|\d\d? {_MONTH})"
_DATES = (
    rf"(?:\d{{1,4}}|{_MONTH})([-/._])(?:\d\d?|[a-z]{{3}})\1\d{{1,4}}",  # 2026-01-05, 5.1.26, 05-Jan-2026
    r"\d{8}[t_-]\d{4,6}(?:\.\d+)?z?",
    rf"{_DAY}(?: +{_TIME})? +(?:19[789]|20[0-6])\d",  # as ctime writes it
    rf"(?:{_DAY}|\d\d?/\d\d?) +{_TIME}",
)
_STAMP = re.compile(
    rf"(?<![^\W_])(?<![.:])(?:(?:{'|'.join(_DATES)})(?:t{_TIME})?|{_TIME})(?![\d.])", re.IGNORECASE
)
_MAY_HOLD_STAMP = re.compile(r"\d(?:[:/_Th]| [A-Za-z]{3}|-\w|\.\d\d?\.)|[a-z]{3}\.? +\d", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """One reading of a table."""

    delimiter: str | None  # None for runs of white space
    decimals: str  # the characters that may mark decimals
    grouping: str  # the characters that may stand between thousands
    labels: frozenset[int] = frozenset()  # columns of words or dates, which are read as empty

    @cached_property
    def _number(self) -> re.Pattern[str]:
        whole = rf"(?:[1-9]\d{{0,2}}(?:[{self.grouping}]\d{{3}})+|\d+)" if self.grouping else r"\d+"
        point = f"[{self.decimals}]"
        return re.compile(rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[ed][-+]?\d+)?")

    @cached_property
    def _cell(self) -> re.Pattern[str]:
        """Match what stands between runs of white space, which may itself hold spaces between thousands."""
        groups = (
            rf"[-+]?[1-9]\d{{0,2}}(?:[{self.grouping}]\d{{3}}(?!\d))+\S*|" if self.grouping.isspace() else ""
        )
        return re.compile(rf'{groups}"[^"]*"|\S+')

    def split(self, line: str) -> list[str]:
        """Cut a line into cells, without their quotes and without units after numbers."""
        line = UNIT_AFTER_NUMBER.sub("", line)
        if self.delimiter is None:
            return [cell.strip('"') for cell in self._cell.findall(line)]
        cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """Parse a cell. NaN means that it is empty, None that it is no number."""
        cell = cell.strip("'").lower()
        if cell in _MISSING:
            return math.nan
        if not self._number.fullmatch(cell):
            return None
        for separator in self.grouping:
            cell = cell.replace(separator, "")
        value = float(cell.replace(",", ".").replace("d", "e"))
        return value if math.isfinite(value) else None

    def row(self, line: str) -> list[float] | None:
        """Parse a line that holds only numbers and gaps, and at least one number."""
        return self.row_of(self.split(line))

    def row_of(self, cells: list[str]) -> list[float] | None:
        row = []
        for column, cell in enumerate(cells):
            value = self.number(cell)
            if value is None and column not in self.labels:
                return None
            row.append(math.nan if value is None else value)
        return None if all(map(math.isnan, row)) else row


def without_stamps(line: str) -> str:
    """Replace each date and each time of day by `STAMP`, so that no dialect finds numbers in it."""
    return _STAMP.sub(STAMP, line) if _MAY_HOLD_STAMP.search(line) else line


def is_row_count(column: Floats) -> bool:
    """Tell whether a column only numbers the rows, from 0 or 1."""
    return bool(len(column) > 1 and column[0] in (0, 1) and (np.diff(column) == 1).all())
