"""Finding the table of numbers in a text file."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core._arrays import Floats
from ._dialect import STARTS_LIKE_DATA, UNIT_AFTER_NUMBER, Dialect, choose_dialect
from ._paths import FileProblem, printable
from ._text import read_text
from ._units import names_energy

_SHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)"
_COMMENT = re.compile(rf"""\s*"?(?!{_SHEET_ERROR})(#|%|\*|!|//)""")
_INLINE_COMMENT = re.compile(rf"\s(?!{_SHEET_ERROR})#.*")
_FAILED_NUMBER = re.compile(rf"{_SHEET_ERROR}|[-+]?(inf|infinity|nan)|n/?a", re.IGNORECASE)
_WORD_OR_DATE = re.compile(r"(?![OoIl]{3})[^\W\d]{3}|\d+([-/.])\d+\1\d+")  # O and l may be mistyped digits
_MAX_LINE = 100_000


@dataclass(frozen=True)
class Table:
    """Columns of numbers, with NaN for empty cells, and the text above them."""

    values: Floats
    line_numbers: list[int]
    names: list[str]  # empty strings when the columns have no names
    header: list[str]
    unit: str  # an energy unit written after the numbers themselves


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
    dialect = choose_dialect(list(body.values()), list(lines.values()), one_column_will_do=one_column_will_do)
    rows = _data_rows(body, dialect)
    values = _rectangle(rows)
    first = next(iter(rows))
    header = [line for n, line in lines.items() if n < first]
    if dialect.delimiter == ",":
        _refuse_split_decimals({n: body[n] for n in rows}, header)
    used = [not np.isnan(column).all() for column in values.T]
    names = [name for name, keep in zip(_names(header, dialect, used), used, strict=True) if keep]
    units = {unit.lower() for n in rows for unit in UNIT_AFTER_NUMBER.findall(body[n])}
    if len(units) > 1:
        raise FileProblem("it mixes eV and keV; use one unit.")
    return Table(values[:, used], list(rows), names, header, "".join(units))


def _data_rows(body: dict[int, str], dialect: Dialect) -> dict[int, list[float]]:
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
        cells = dialect.split(line)
        if n < first:
            above = dialect.split(body[words_above[-2]]) if len(words_above) > 1 else []
            is_data = len(cells) == width and _is_spoilt_first_row(cells, above)
        else:
            is_data = n < last or bool(STARTS_LIKE_DATA.match(line) or _FAILED_NUMBER.fullmatch(cells[0]))
        if is_data:
            culprit = next((cell for cell in cells if dialect.number(cell) is None), line)
            raise FileProblem(
                f"line {n}: '{printable(culprit)}' is not a number written like the others; "
                "correct it, or start the line with #."
            )
    return rows


def _is_spoilt_first_row(cells: list[str], above: list[str]) -> bool:
    """Tell a first row of data with a slip in it from a title or a row of names."""
    start = cells[0]
    if _FAILED_NUMBER.fullmatch(start):
        return True
    if STARTS_LIKE_DATA.match(start) and not _WORD_OR_DATE.search(start):
        return True
    return len(above) == len(cells) and names_energy(above[0]) and bool(re.search(r"\d", start))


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


def _refuse_split_decimals(lines: dict[int, str], header: list[str]) -> None:
    """Catch decimal commas in a table of whole numbers, by leading zeros or by too few column names."""
    if any("." in line or '"' in line for line in lines.values()):
        return
    names = header[-1].rstrip(",").split(",") if header else []
    for n, line in lines.items():
        is_too_wide = 1 < len(names) < len(line.rstrip(",").split(",")) and names_energy(names[0])
        if is_too_wide or re.search(r",(0\d|-0,)", line):
            raise FileProblem(
                f"line {n}: the commas in '{printable(line)}' seem to be decimal commas; "
                "a spectrum needs two columns or more, with semicolons between them."
            )


def _names(header: list[str], dialect: Dialect, used: list[bool]) -> list[str]:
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


def _header_cells(line: str, dialect: Dialect, width: int) -> list[str] | None:
    line = re.sub(r"^\s*(#L\s|[#%*!]+|//) *", "", line)
    delimited = dialect.split(line) if dialect.delimiter else []
    if len(delimited) >= width and (dialect.labels or not any(delimited[width:])):
        return delimited[:width]
    # In "Energy (eV)  mu" the unit belongs to the name before it.
    words = re.findall(r"""[^\s,;"]+(?: ?[(\[][^)\]]*[)\]]| (?:/ ?|in )?k?eV\b)?""", line)
    choices = (words, re.split(r"\s{2,}|\t", line.strip()), [line.strip()])
    return next((cells for cells in choices if len(cells) == width), None)
