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


@dataclass(frozen=True)
class Dialect:
    """One reading of a table."""

    delimiter: str | None  # None for runs of white space
    decimals: str  # the characters that may mark decimals
    grouping: str  # the characters that may stand between thousands
    labels: frozenset[int] = frozenset()  # columns of words, which are read as empty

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
        row = []
        for column, cell in enumerate(self.split(line)):
            value = self.number(cell)
            if value is None and column not in self.labels:
                return None
            row.append(math.nan if value is None else value)
        return None if all(map(math.isnan, row)) else row


# Where several fit equally well the earliest wins, so 7.112 and 7,112 are decimals unless they cannot be.
_SPACERS = "'\u2019 \xa0\u202f"
_DIALECTS = [
    Dialect(delimiter, decimals, grouping)
    for decimals, grouping in ((".", ""), (",", ""), (".", "," + _SPACERS), (",", "." + _SPACERS), (".,", ""))
    for delimiter in (",", ";", "\t", "|", None)
]


def choose_dialect(body: list[str], lines: list[str], *, one_column_will_do: bool) -> Dialect:
    """Find the reading under which most of `body`, the `lines` that are not comments, are rows of numbers."""
    sample = body[:: 1 + len(body) // _SAMPLE_LINES]

    def fit(dialect: Dialect) -> int:
        widths = Counter(len(row) for line in sample if (row := dialect.row(line)))
        return max(widths.values(), default=0)

    labelled = [_with_labels(dialect, body) for dialect in _DIALECTS if dialect.delimiter]
    fits = {dialect: fit(dialect) for dialect in dict.fromkeys(_DIALECTS + labelled)}
    best = max(fits, key=fits.__getitem__)
    if not fits[best]:
        example = next((line for line in body if STARTS_LIKE_DATA.match(line)), None)
        detail = f" ('{printable(example)}' is not all numbers)" if example else ""
        raise FileProblem(f"it has no rows of numbers{detail}; put the energies in a column.")
    if one_column_will_do and best.delimiter == ",":
        rivals = (
            dialect for dialect in _DIALECTS if dialect.delimiter == ";" and fits[dialect] == fits[best]
        )
        if (rival := next(rivals, None)) and _is_one_column(lines, best):
            return rival
    return best


def is_row_count(column: Floats) -> bool:
    """Tell whether a column only numbers the rows, from 0 or 1."""
    return bool(len(column) > 1 and column[0] in (0, 1) and (np.diff(column) == 1).all())


def _with_labels(dialect: Dialect, body: list[str]) -> Dialect:
    """Mark the columns that hold words and never a number, such as a column of remarks."""
    split = (dialect.split(line) for line in body[:_SAMPLE_LINES])
    rows = [cells for cells in split if any(STARTS_LIKE_DATA.match(cell) for cell in cells)]
    if len(rows) < 3:
        return dialect
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = zip(*(cells for cells in rows if len(cells) == width), strict=True)
    labels = (i for i, cells in enumerate(columns) if all(not c or _LABEL.fullmatch(c) for c in cells))
    return replace(dialect, labels=frozenset(labels))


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
