"""Finding the table of numbers in a text file."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import groupby, takewhile

import numpy as np

from ..core._arrays import Bools, Floats
from ._dialect import STAMP, STARTS_LIKE_DATA, UNIT_AFTER_NUMBER, Dialect, without_stamps
from ._edge import MIN_POINTS
from ._names import column_names, declared_columns, header_cells, is_row_of_names, is_row_of_numbers
from ._paths import FileProblem, Remarks, listing, printable
from ._sniff import choose_dialect
from ._sweep import mentions_axis, names_energy

_SHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)"
_COMMENT = re.compile(rf"""\s*"?(?!{_SHEET_ERROR})(#|%|\*|!|//)""")
_INLINE_COMMENT = re.compile(rf"\s(?!{_SHEET_ERROR})#.*")
_FAILED_NUMBER = re.compile(rf"{_SHEET_ERROR}|[-+]?(inf|infinity|nan)|n/?a", re.IGNORECASE)
_WORD = re.compile(r"(?![OoIl]{3})[^\W\d]{3}")  # O and l may be mistyped digits
# A typeset minus, and the full-width forms that East Asian keyboards type.
_TO_ASCII = str.maketrans(
    "\u2212" + "".join(chr(ord(c) + 0xFEE0) for c in "0123456789+-.,eE"), "-0123456789+-.,eE"
)
_MAX_LINE = 100_000
_MAX_COLUMNS = 1024
_FAR = 100  # an energy this many times more or less than the middle one is none
_MAX_HEADER_ROWS = 40  # lines of numbers above the table


@dataclass(frozen=True)
class Table:
    """Columns of numbers, with NaN for empty cells, and the text above them."""

    values: Floats
    line_numbers: list[int]
    names: list[str]  # empty strings when the columns have no names
    numbers: list[int]  # of the columns in the file, from 1: empty ones and those of words are left out
    header: list[str]
    unit: str  # an energy unit written after the numbers themselves
    may_be_thousands: frozenset[int]  # columns such as 10,500, which are read as decimals


def parse_table(text: str, remarks: Remarks, *, one_column_will_do: bool = False) -> Table:
    """Find the block of numbers in a text, skipping titles, comments, empty rows and a footer.

    With `one_column_will_do`, lines such as ``7112,5`` are one number, not two.
    """
    text = text.translate(_TO_ASCII)
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if re.search(r"""[^\s,;|"']""", line)}
    if not lines:
        raise FileProblem("the file is empty.")
    if max(map(len, lines.values())) > _MAX_LINE:
        raise FileProblem(f"it has a line of over {_MAX_LINE:,} characters; put one energy on each line.")
    body = {
        n: without_stamps(_INLINE_COMMENT.sub("", line))
        for n, line in lines.items()
        if not _COMMENT.match(line)
    }
    dialect = choose_dialect(list(body.values()), list(lines.values()), one_column_will_do=one_column_will_do)
    rows = _data_rows(lines, body, dialect, remarks)
    _refuse_several_scans(lines, rows)
    _drop_bad_ending(rows, body, dialect, remarks, is_open=not text[-1].isspace() and max(rows) == max(lines))
    first = next(iter(rows))
    header = [line for n, line in lines.items() if n < first and not is_row_of_numbers(line)]
    _drop_settings(rows, header, dialect, remarks)
    values, doubtful = _settle_thousands(_rectangle(rows), [body[n] for n in rows], dialect)
    if dialect.delimiter == ",":
        _refuse_split_decimals({n: body[n] for n in rows}, header)
    used = [not np.isnan(column).all() for column in values.T]
    numbers = [number for number, is_used in enumerate(used, 1) if is_used]
    names = _names(header, dialect, used, min(map(len, rows.values())), remarks)
    units = {unit.lower() for n in rows for unit in UNIT_AFTER_NUMBER.findall(body[n])}
    if len(units) > 1:
        raise FileProblem("it mixes eV and keV; use one unit.")
    may_be_thousands = frozenset(np.flatnonzero(doubtful[used]).tolist())
    return Table(values[:, used], list(rows), names, numbers, header, "".join(units), may_be_thousands)


def _data_rows(
    lines: dict[int, str], body: dict[int, str], dialect: Dialect, remarks: Remarks
) -> dict[int, list[float]]:
    """Parse the data. Text may stand above and below it, but not inside it or where data seems meant."""
    parsed = {n: dialect.row(line) for n, line in body.items()}
    rows = {n: row for n, row in parsed.items() if row}
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    if width > _MAX_COLUMNS and len(rows) > 1:
        raise FileProblem(f"its {width:,} columns are past the limit of {_MAX_COLUMNS:,}.")
    if start := _end_of_header(lines, rows, dialect, width):
        remarks.note(f"the numbers down to line {start} are taken as part of the header.")
    rows = {n: row for n, row in rows.items() if n > start}
    first = next(n for n, row in rows.items() if len(row) == width)
    # A line of numbers above the column names, such as a year, is part of the title.
    words_above = [n for n in body if n < first and not parsed[n]]
    rows = {n: row for n, row in rows.items() if n > max(words_above, default=0)}
    last = max(rows)
    for n, line in body.items():
        if parsed[n] or (n < first and n != words_above[-1]):
            continue
        cells = dialect.split(line)
        numbers = [cell for i, cell in enumerate(cells) if i not in dialect.labels] or cells
        # A spreadsheet may have made a date of the energy.
        is_data = len(cells) == width > 1 and numbers[0] == STAMP and dialect.number(numbers[-1]) is not None
        if n < first:
            above = dialect.split(body[words_above[-2]]) if len(words_above) > 1 else []
            is_data |= len(cells) == width and _is_spoilt_first_row(numbers, above)
        else:
            is_data |= n < last or bool(
                STARTS_LIKE_DATA.match("".join(numbers)) or _FAILED_NUMBER.fullmatch(numbers[0])
            )
        if is_data:
            culprit = next((cell for cell in numbers if dialect.number(cell) is None), line)
            raise FileProblem(
                f"line {n}: '{printable(culprit)}' is not a number written like the others; "
                "correct it, or start the line with #."
            )
    return rows


def _end_of_header(lines: dict[int, str], rows: dict[int, list[float]], dialect: Dialect, width: int) -> int:
    """Find the last line of numbers that is a setting, such as gains or regions, and not data. 0 if none."""
    kinds = groupby(lines, key=lambda n: len(rows.get(n, ())))
    runs = [list(run) for length, run in kinds if length]
    table = max((run for run in reversed(runs) if len(rows[run[0]]) == width), key=len)
    above = [n for n in rows if n < table[0]]
    if not above or len(above) > _MAX_HEADER_ROWS:
        return 0
    # Whatever stands above the row of names is header, unless that row is a repeat from further up.
    earlier = {line.strip() for n, line in lines.items() if n < above[-1]}
    for line in (line for n, line in lines.items() if above[-1] < n < table[0]):
        cells = header_cells(line, dialect, width)
        if width > 1 and cells and is_row_of_names(cells):
            is_shorter = sum(len(rows[n]) == width for n in above) < len(table)
            return above[-1] if is_shorter and line.strip() not in earlier else 0
    # Otherwise a run of numbers is header if it could not be more of the column that the table sweeps.
    columns = np.array([rows[n] for n in table]).T
    steadiness = np.abs(np.sign(np.diff(columns)).sum(axis=1))
    if not (moving := np.flatnonzero(steadiness > len(table) / 2).tolist()):
        return 0
    # A clock or a count starts from nothing, so any setting could be more of it.
    swept = max(moving, key=lambda i: (np.percentile(columns[i], 10) > columns[i].max() / 2, steadiness[i]))
    low, high, end = columns[swept].min() / 2, 2 * columns[swept].max(), 0
    for run in runs[: runs.index(table)]:
        if any(low <= value <= high for n in run for value in rows[n][swept : swept + 1]):
            break
        end = run[-1]
    return end


def _drop_settings(
    rows: dict[int, list[float]], header: list[str], dialect: Dialect, remarks: Remarks
) -> None:
    """Remove first rows that have no energy where the names promise one, such as gains or offsets."""
    middle = list(rows.values())[len(rows) // 2]
    if len(rows) < MIN_POINTS or len(middle) < 2:
        return
    names = column_names(header, dialect, [True] * len(middle))
    axes = [i for i, name in enumerate(names) if mentions_axis(name) and middle[i] > 0]

    def is_data(row: list[float]) -> bool:
        near = {
            i: abs(middle[i]) / _FAR <= abs(value) <= abs(middle[i]) * _FAR
            for i, value in enumerate(row[: len(middle)])
        }
        lacks_only_energy = all(math.isnan(row[i]) if i in axes else near[i] for i in near)
        return lacks_only_energy or any(near.get(i) for i in axes)

    settings = list(takewhile(lambda n: not is_data(rows[n]), rows))
    if axes and settings and len(settings) <= _MAX_HEADER_ROWS:
        remarks.warn(f"line {listing(list(map(str, settings)))} has no energy, and is taken for settings.")
        for n in settings:
            del rows[n]


def _refuse_several_scans(lines: dict[int, str], rows: dict[int, list[float]]) -> None:
    first, last = min(rows), max(rows)
    if again := [n for n, line in lines.items() if first < n < last and line.startswith(("#S ", "#L "))]:
        raise FileProblem(f"another scan starts at line {again[0]}; save the one that you want alone.")


def _drop_bad_ending(
    rows: dict[int, list[float]], body: dict[int, str], dialect: Dialect, remarks: Remarks, *, is_open: bool
) -> None:
    """Remove the rows of zeros that some programs append, and refuse a last number that is cut short."""
    numbers = list(rows)
    if is_open and any(rows[numbers[-1]]) and _is_cut([dialect.split(body[n])[-1] for n in numbers[-50:]]):
        raise FileProblem(f"line {numbers[-1]} ends inside a number; the file may be truncated.")
    zeros = 0
    while len(rows) > 2 and not np.nan_to_num(rows[numbers[-1 - zeros]]).any():
        zeros += 1
        rows.popitem()
    if zeros:
        remarks.warn(f"it ends in {zeros} row(s) of zeros, which were left out.")


def _is_cut(cells: list[str]) -> bool:
    """Tell whether the last of a column's numbers lacks digits that a fixed format gives the others."""
    *others, last = (re.sub(r"^[-+]?\d*", "", cell) for cell in cells)
    if len(others) < 10 or not all(re.fullmatch(r"[.,]\d+([eE][-+]\d+)?", other) for other in others):
        return False
    is_fixed = len(set(map(len, others))) == 1 and any(re.search("0$|[eE]", other) for other in others)
    return is_fixed and len(last) < len(others[0])


def _names(
    header: list[str], dialect: Dialect, used: list[bool], n_cells: int, remarks: Remarks
) -> list[str]:
    """Name the columns in use. Empty cells at the ends of the rows may have names too."""
    if (declared := max(declared_columns(header), default=0)) > sum(used):
        raise FileProblem(f"its header declares {declared} columns, but there are {sum(used)}.")
    names = (
        column_names(header, dialect, used + [False] * (n_cells - len(used))) if n_cells > len(used) else []
    )
    names = names if any(names) else column_names(header, dialect, used)
    pairs = list(zip(names, used + [False] * n_cells, strict=False))
    if not dialect.labels and (empty := [name for name, is_used in pairs if name and not is_used]):
        remarks.warn(f"there are no values under {listing(empty)}.")
    return [name for name, is_used in pairs if is_used]


def _settle_thousands(values: Floats, lines: list[str], dialect: Dialect) -> tuple[Floats, Bools]:
    """Decide whether the mark in 10,500 stands for thousands, and say in which columns doubt remains."""
    no_doubt = np.zeros(values.shape[1], dtype=bool)
    if dialect.grouping or len(dialect.decimals) > 1:
        return values, no_doubt
    rival = replace(dialect, decimals="," if dialect.decimals == "." else ".", grouping=dialect.decimals)
    rows = []
    for line in lines:
        if (row := rival.row(line)) is None:
            return values, no_doubt
        rows.append(row[: values.shape[1]])
    grouped = np.array(rows)
    differs = np.abs(grouped) > np.abs(values)
    if (np.abs(values) >= 1000)[:, differs.any(axis=0)].any():
        return values, no_doubt  # this writer does not mark thousands

    def spread(table: Floats) -> float:
        columns = (np.log(np.abs(column[np.abs(column) > 0])) for column in table.T)
        return float(sum(np.ptp(column) for column in columns if column.size))

    # Beside 998, the number 1,002 is plainly a thousand and two.
    if spread(grouped) < spread(values) - 1:
        return grouped, no_doubt
    # A point is taken for decimals, except between the semicolons that go with decimal commas.
    if spread(grouped) > spread(values) + 1 or (dialect.decimals == "." and dialect.delimiter != ";"):
        return values, no_doubt
    return values, differs.any(axis=0)


def _is_spoilt_first_row(cells: list[str], above: list[str]) -> bool:
    """Tell a first row of data with a slip in it from a title or a row of names."""
    start = cells[0]
    if _FAILED_NUMBER.fullmatch(start):
        return True
    if STARTS_LIKE_DATA.match(start) and not _WORD.search(start):
        return True
    is_among_numbers = len(cells) == 1 or any(STARTS_LIKE_DATA.match(cell) for cell in cells)
    is_named = len(above) == len(cells) and names_energy(above[0])
    return is_among_numbers and is_named and bool(re.search(r"\d", start))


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
        "the file may be truncated, or have commas or spaces both within numbers and between them."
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
