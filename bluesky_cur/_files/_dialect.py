"""How a table's lines are split and its numbers spelled."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core._arrays import Floats
from ._paths import FileProblem, printable

UNIT_AFTER_NUMBER = re.compile(r"(?<=\d)[ \xa0]?(k?eV)\b", re.IGNORECASE)
STARTS_LIKE_DATA = re.compile(r"""[\s,;|"']*[-+]?[.,]?\d""")
_MISSING = {"", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_LABEL = re.compile(r"[^\W\d][^;\t|]*")
_SAMPLE_LINES = 200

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
_STAMPS = re.compile(rf"(?:{STAMP}(?:,\d+)?[-, _]*)+")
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

    def split(self, line: str) -> list[str]:
        """Cut a line into cells, without their quotes and without units after numbers."""
        line = UNIT_AFTER_NUMBER.sub("", line)
        if self.delimiter is None:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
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


# Where several fit equally well the earliest wins, so 7.112 and 7,112 are decimals unless they cannot be.
_SPACERS = "'\u2019 \xa0\u202f"
_DELIMITERS = (",", ";", "\t", "|", None)
_DIALECTS = [
    Dialect(delimiter, decimals, grouping)
    for decimals, grouping in ((".", ""), (",", ""), (".", "," + _SPACERS), (",", "." + _SPACERS), (".,", ""))
    for delimiter in _DELIMITERS
]


def choose_dialect(body: list[str], lines: list[str], *, one_column_will_do: bool) -> Dialect:
    """Find the reading under which most of `body`, the `lines` that are not comments, are rows of numbers."""
    sample = body[:: 1 + len(body) // _SAMPLE_LINES]
    cells = {one.delimiter: [one.split(line) for line in sample] for one in _DIALECTS[: len(_DELIMITERS)]}
    labels = {delimiter: _labels(rows, delimiter) for delimiter, rows in cells.items()}

    def fit(dialect: Dialect, to_beat: int = -1) -> int:
        """Count the rows of the commonest width, or give up once they cannot be more than `to_beat`."""
        widths: Counter[int] = Counter()
        possible = len(sample)
        for line in cells[dialect.delimiter]:
            if row := dialect.row_of(line):
                widths[len(row)] += 1
            elif (possible := possible - 1) <= to_beat:
                return 0
        return max(widths.values(), default=0)

    best, most = _DIALECTS[0], 0
    for dialect in dict.fromkeys(
        _DIALECTS + [replace(one, labels=labels[one.delimiter]) for one in _DIALECTS]
    ):
        if (count := fit(dialect, most)) > most:
            best, most = dialect, count
    if not most:
        example = next((line for line in body if STARTS_LIKE_DATA.match(line)), None)
        detail = f" ('{printable(example)}' is not all numbers)" if example else ""
        raise FileProblem(f"it has no rows of numbers{detail}; put the energies in a column.")
    if one_column_will_do and best.delimiter == ",":
        rivals = (dialect for dialect in _DIALECTS if dialect.delimiter == ";" and fit(dialect) == most)
        if (rival := next(rivals, None)) and _is_one_column(lines, best):
            return rival
    return best


def without_stamps(line: str) -> str:
    """Replace each date and each time of day by `STAMP`, so that no dialect finds numbers in it."""
    return _STAMP.sub(STAMP, line) if _MAY_HOLD_STAMP.search(line) else line


def is_row_count(column: Floats) -> bool:
    """Tell whether a column only numbers the rows, from 0 or 1."""
    return bool(len(column) > 1 and column[0] in (0, 1) and (np.diff(column) == 1).all())


def _labels(split: list[list[str]], delimiter: str | None) -> frozenset[int]:
    """Find the columns that hold words or dates, and never a number.

    Between spaces, words would make a row of any title, so there only dates count.
    """
    rows = [cells for cells in split if any(STARTS_LIKE_DATA.match(cell) for cell in cells)]
    if len(rows) < 3:
        return frozenset()
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = zip(*(cells for cells in rows if len(cells) == width), strict=True)

    def is_label(cells: tuple[str, ...]) -> bool:
        others = [cell for cell in cells if not _STAMPS.fullmatch(cell)]
        is_allowed = delimiter or len(others) < len(cells) / 2
        return bool(is_allowed) and all(not cell or _LABEL.fullmatch(cell) for cell in others)

    return frozenset(i for i, cells in enumerate(columns) if is_label(cells))


def _is_one_column(lines: list[str], commas: Dialect) -> bool:
    """Decide whether the comma in lines such as ``7112,5`` is part of the number."""
    pairs = [row for line in lines if (row := commas.row(line)) and len(row) == 2]
    if len(pairs) < 2:
        return True
    above = lines[: next(i for i, line in enumerate(lines) if commas.row(line))]
    names = commas.split(above[-1]) if above else []
    # "energy,dwell" names two columns; "Iron edge, 2024" and "energy,eV" do not.
    if len(names) == 2 and ", " not in above[-1] and not re.fullmatch("k?ev", names[1], re.IGNORECASE):
        return False
    left, right = np.array(pairs).T
    if is_row_count(left):
        return False
    if np.ptp(right) == 0 and right[0] != 0:
        raise FileProblem(
            f"every line ends in ',{right[0]:g}', which may be a decimal or a second column; "
            "write decimal points, or name the columns."
        )
    return True
