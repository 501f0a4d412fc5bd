"""Finding the table of numbers in a text file."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core._arrays import Floats
from ._paths import FileProblem, printable
from ._text import read_text

_COMMENT = re.compile(r"""\s*"?(#(?!N/A)|%|\*|!|//)""")
_INLINE_COMMENT = re.compile(r"\s#(?!N/A|[A-Z/0]+[!?]).*")
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d)[ \xa0]?(k?eV)\b", re.IGNORECASE)
_STARTS_LIKE_DATA = re.compile(r"""[\s,;|"']*[-+]?[.,]?\d""")
_MISSING = {"", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_SAMPLE_LINES = 200
_MAX_LINE = 100_000


@dataclass(frozen=True)
class Table:
    """Columns of numbers, with NaN for empty cells, and the text above them."""

    values: Floats
    line_numbers: list[int]
    names: list[str]  # empty strings when the columns have no names
    header: list[str]
    unit: str  # an energy unit written after the numbers themselves


class _Dialect:
    """One way to split a line and to spell a number."""

    def __init__(self, delimiter: str | None, decimal: str, grouped: bool) -> None:
        self.delimiter, self.decimal = delimiter, decimal
        self._grouping = re.compile(f"[{',' if decimal == '.' else '.'}'\u2019 \xa0\u202f]")
        whole = rf"(?:[1-9]\d{{0,2}}(?:{self._grouping.pattern}\d{{3}})+|\d+)" if grouped else r"\d+"
        point = re.escape(decimal)
        self._number = re.compile(rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[ed][-+]?\d+)?")

    def split(self, line: str) -> list[str]:
        if self.delimiter is None:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        cell = cell.strip("'").lower()
        if cell in _MISSING:
            return math.nan
        if not self._number.fullmatch(cell):
            return None
        value = float(self._grouping.sub("", cell).replace(",", ".").replace("d", "e"))
        return value if math.isfinite(value) else None

    def row(self, line: str) -> list[float] | None:
        """Parse a line that holds only numbers and gaps, and at least one number."""
        row = []
        for cell in self.split(_UNIT_AFTER_NUMBER.sub("", line)):
            if (value := self.number(cell)) is None:
                return None
            row.append(value)
        return None if all(map(math.isnan, row)) else row


# Where several fit equally well the earliest wins, so 7.112 and 7,112 are decimals unless they cannot be.
_DIALECTS = [
    _Dialect(delimiter, decimal, grouped)
    for grouped in (False, True)
    for decimal in ".,"
    for delimiter in (",", ";", "\t", "|", None)
]


def read_table(path: Path, *, one_column_will_do: bool = False) -> Table:
    """Read the block of numbers in a file, skipping titles, comments, empty rows and a footer.

    With `one_column_will_do`, lines such as ``7112,5`` are one number, not two.
    """
    text = read_text(path).replace("\u2212", "-")
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if re.search(r"""[^\s,;|"']""", line)}
    if not lines:
        raise FileProblem("the file is empty.")
    if max(map(len, lines.values())) > _MAX_LINE:
        raise FileProblem(f"it has a line of over {_MAX_LINE:,} characters; put one energy on each line.")
    body = {n: _INLINE_COMMENT.sub("", line) for n, line in lines.items() if not _COMMENT.match(line)}
    dialect = _choose_dialect(list(body.values()), list(lines.values()), one_column_will_do)
    rows = _data_rows(body, dialect)
    values = _rectangle(rows)
    first = next(iter(rows))
    header = [line for n, line in lines.items() if n < first]
    if dialect.delimiter == ",":
        _refuse_split_decimals({n: body[n] for n in rows})
    used = [not np.isnan(column).all() for column in values.T]
    names = [name for name, keep in zip(_names(header, dialect, used), used, strict=True) if keep]
    units = {unit.lower() for n in rows for unit in _UNIT_AFTER_NUMBER.findall(body[n])}
    if len(units) > 1:
        raise FileProblem("it mixes eV and keV; use one unit.")
    return Table(values[:, used], list(rows), names, header, "".join(units))


def _choose_dialect(body: list[str], lines: list[str], one_column_will_do: bool) -> _Dialect:
    sample = body[:: 1 + len(body) // _SAMPLE_LINES]

    def fit(dialect: _Dialect) -> int:
        widths = Counter(len(row) for line in sample if (row := dialect.row(line)))
        return max(widths.values(), default=0)

    fits = {dialect: fit(dialect) for dialect in _DIALECTS}
    best = max(fits, key=fits.__getitem__)
    if not fits[best]:
        example = next((line for line in body if _STARTS_LIKE_DATA.match(line)), None)
        detail = f" ('{printable(example)}' is not all numbers)" if example else ""
        raise FileProblem(f"it has no rows of numbers{detail}; put the energies in a column.")
    if one_column_will_do and best.delimiter == ",":
        rivals = (d for d in _DIALECTS if d.delimiter == ";" and fits[d] >= fits[best])
        if (rival := next(rivals, None)) and _is_one_column(lines, best):
            return rival
    return best


def _is_one_column(lines: list[str], commas: _Dialect) -> bool:
    """Decide whether the comma in lines such as ``7112,5`` is part of the number."""
    pairs = [row for line in lines if (row := commas.row(line)) and len(row) == 2]
    if len(pairs) < 2:
        return True
    above = lines[: next(i for i, line in enumerate(lines) if commas.row(line))]
    names = commas.split(above[-1]) if above else []
    if len(names) == 2 and not re.fullmatch("(in )?k?ev", names[1], re.IGNORECASE):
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


def is_row_count(column: Floats) -> bool:
    """Tell whether a column only numbers the rows, from 0 or 1."""
    return bool(len(column) > 1 and column[0] in (0, 1) and (np.diff(column) == 1).all())


def _data_rows(body: dict[int, str], dialect: _Dialect) -> dict[int, list[float]]:
    """Parse the data. Text may stand above and below it, but not inside it or where data seems meant."""
    parsed = {n: dialect.row(line) for n, line in body.items()}
    rows = {n: row for n, row in parsed.items() if row}
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    first = next(n for n, row in rows.items() if len(row) == width)
    # A line of numbers above the column names, such as a year, is part of the title.
    words_above = [n for n in body if n < first and n not in rows]
    rows = {n: row for n, row in rows.items() if n > max(words_above, default=0)}
    last = max(rows)
    for n, line in body.items():
        if parsed[n] or (n < first and n != words_above[-1]):
            continue
        cells = dialect.split(_UNIT_AFTER_NUMBER.sub("", line))
        if n < first:
            is_data = len(cells) == width and not re.search(r"[^\W\d]{3}", cells[0])
            is_data = is_data and bool(_STARTS_LIKE_DATA.match(cells[0]))
        else:
            is_data = n < last or bool(_STARTS_LIKE_DATA.match(line))
        if is_data:
            culprit = next((cell for cell in cells if dialect.number(cell) is None), line)
            raise FileProblem(
                f"line {n}: '{printable(culprit)}' is not a number written like the others; "
                "correct it, or start the line with #."
            )
    return rows


def _rectangle(rows: dict[int, list[float]]) -> Floats:
    """Stack rows of one length. Surplus empty cells at the end of a row do not count."""
    filled = {n: max(i + 1 for i, v in enumerate(row) if not math.isnan(v)) for n, row in rows.items()}
    width = max(filled.values())
    if all(len(row) >= width for row in rows.values()):
        return np.array([row[:width] for row in rows.values()])
    usual = Counter(filled.values()).most_common(1)[0][0]
    odd = next(n for n, count in filled.items() if count != usual)
    raise FileProblem(
        f"line {odd} has {filled[odd]} value(s) where other lines have {usual}; "
        "the file may be truncated, or use commas both as decimals and between columns."
    )


def _refuse_split_decimals(lines: dict[int, str]) -> None:
    if any("." in line or '"' in line for line in lines.values()):
        return
    for n, line in lines.items():
        if re.search(r",(0\d|-0,)", line):
            raise FileProblem(
                f"line {n}: the commas in '{printable(line)}' seem to be decimal commas; "
                "a spectrum needs two columns or more, with semicolons between them."
            )


def _names(header: list[str], dialect: _Dialect, used: list[bool]) -> list[str]:
    """Name the columns from XDI fields, or from the last lines above the numbers."""
    fields = (re.match(r'[#\s"]*Column\.(\d+)\s*:\s*(.*)', line, re.IGNORECASE) for line in header)
    declared = {int(field[1]): field[2].strip(' \t",;') for field in fields if field}
    if sorted(declared) == list(range(1, sum(used) + 1)):
        in_order = (declared[column] for column in sorted(declared))
        return [next(in_order) if is_used else "" for is_used in used]
    if declared and max(declared) > sum(used):
        raise FileProblem(f"its header declares {max(declared)} columns, but there are {sum(used)}.")
    names = [""] * len(used)
    for line in reversed([line for line in header if re.search(r"\w", line)][-2:]):
        cells = _header_cells(line, dialect, len(used))
        if cells is None:
            break
        names = [f"{upper} {lower}".strip() for upper, lower in zip(cells, names, strict=True)]
        if not any(re.fullmatch(r"\W*k?ev\W*", cell, re.IGNORECASE) for cell in cells):
            break  # only a row of units has the names above it
    return names


def _header_cells(line: str, dialect: _Dialect, width: int) -> list[str] | None:
    line = re.sub(r"^\s*(#L\s|[#%*!]+|//) *", "", line)
    delimited = dialect.split(line) if dialect.delimiter else []
    if len(delimited) >= width and not any(delimited[width:]):
        return delimited[:width]
    # In "Energy (eV)  mu" the unit belongs to the name before it.
    words = re.findall(r"""[^\s,;"]+(?: ?[(\[][^)\]]*[)\]]| (?:/ ?|in )?k?eV\b)?""", line)
    choices = (words, re.split(r"\s{2,}|\t", line.strip()), [line.strip()])
    return next((cells for cells in choices if len(cells) == width), None)
