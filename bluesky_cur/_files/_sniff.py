"""Choosing the dialect of a table: the one under which most lines are rows of numbers."""

import re
from collections import Counter
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ._dialect import STAMP, STARTS_LIKE_DATA, Dialect, is_row_count, without_stamps
from ._names import column_names, is_row_of_numbers
from ._paths import FileProblem, printable
from ._sweep import mentions_axis, names_energy

_LABEL = re.compile(r"[^\W\d][^;\t|]*")
_STAMPS = re.compile(rf"(?:{STAMP}(?:,\d+)?[-, _]*)+")
_SAMPLE_LINES = 200

# Where several fit equally well the earliest wins, so 7.112 and 7,112 are decimals unless they cannot be.
_APOSTROPHES = "'\u2019"
_MARKS = ((".", ""), (",", ""), (".", _APOSTROPHES), (",", _APOSTROPHES), (".", ","), (",", "."), (".,", ""))
_DELIMITERS = (",", ";", "\t", "|", None)
_PLAIN = [Dialect(delimiter, *marks) for marks in _MARKS for delimiter in _DELIMITERS]
_NO_BREAK = "\xa0\u202f\u2009"  # wide, narrow and thin
_SPACES = " " + _NO_BREAK
# Spaces do not set columns apart where there are tabs, nor do no-break ones, and no number is 080.
_SURELY_GROUPED = re.compile(rf"\S\t+\S|\d[{_NO_BREAK}]\d{{3}}|\d 0\d\d")


def choose_dialect(body: list[str], lines: list[str], *, one_column_will_do: bool) -> Dialect:
    """Find the reading under which most of `body`, the `lines` that are not comments, are rows of numbers."""
    sample = body[:: 1 + len(body) // _SAMPLE_LINES]
    best, most = _fittest(_PLAIN, sample)
    if with_spaces := _grouped_dialects(sample):
        grouped, count = _fittest(with_spaces, sample)
        # If white space also cuts most lines into equal rows, their number cannot choose.
        is_contested = best.delimiter is None and 2 * most > count
        is_grouped = _has_groups(sample, lines, best, grouped) if is_contested else count > most
        if is_grouped:
            _refuse_unclear_spaces(sample, lines, grouped)
            best, most = grouped, count
    if not most:
        example = next((line for line in body if STARTS_LIKE_DATA.match(line)), None)
        detail = f" ('{printable(example)}' is not all numbers)" if example else ""
        raise FileProblem(f"it has no rows of numbers{detail}; put the energies in a column.")
    if one_column_will_do and best.delimiter == ",":
        rival, count = _fittest([one for one in _PLAIN + with_spaces if one.delimiter == ";"], sample)
        if count == most and _is_one_column(lines, best):
            return rival
    return best


def _grouped_dialects(sample: list[str]) -> list[Dialect]:
    """List the dialects with spaces between thousands, if any line could have them."""
    found = set(re.findall(rf"\d([{_SPACES}])\d{{3}}(?!\d)", "\n".join(sample)))
    if not found:
        return []
    # A writer of no-break spaces keeps the plain ones for between columns, unless something else is there.
    splits = [(delimiter, "".join(found - {" "}) or " ") for delimiter in _DELIMITERS]
    splits += [(delimiter, _SPACES) for delimiter in _DELIMITERS if delimiter]
    return [
        Dialect(delimiter, decimals, spaces) for delimiter, spaces in splits for decimals in (".", ",", ".,")
    ]


def _fittest(dialects: list[Dialect], sample: list[str]) -> tuple[Dialect, int]:
    """Give the dialect with the most rows of one width, and their number. The dialects split alike."""
    splitters = {one.delimiter: one for one in dialects}
    cells = {delimiter: [one.split(line) for line in sample] for delimiter, one in splitters.items()}
    labels = {delimiter: _labels(rows, delimiter) for delimiter, rows in cells.items()}
    best, most = dialects[0], 0
    for dialect in dict.fromkeys(dialects + [replace(one, labels=labels[one.delimiter]) for one in dialects]):
        if most == len(sample):
            break
        widths = Counter(len(row) for line in cells[dialect.delimiter] if (row := dialect.row_of(line)))
        if (count := max(widths.values(), default=0)) > most:
            best, most = dialect, count
    return best, most


def _has_groups(sample: list[str], lines: list[str], spaced: Dialect, grouped: Dialect) -> bool:
    """Decide whether ``7 680`` is one number or two."""
    rows = [line for line in sample if spaced.row(line)]
    joined = [line for line in rows if grouped.row(line) and grouped.split(line) != spaced.split(line)]
    # Groups are in every row, or else they make the rows more equal. Any others are there by chance.
    if not joined or (
        len(joined) < len(rows) and _fittest([grouped], rows)[1] <= _fittest([spaced], rows)[1]
    ):
        return False
    needs_two_marks = len(spaced.decimals + spaced.grouping) > 1
    if needs_two_marks or any(map(_SURELY_GROUPED.search, joined)):
        return True
    row = joined[len(joined) // 2]
    is_named = _is_named(lines, row, grouped)
    if _is_named(lines, row, spaced) != is_named and (not is_named or len(grouped.split(row)) > 1):
        return is_named
    # The thousands of an energy repeat, as neither energies nor row numbers do.
    return len({spaced.split(line)[0] for line in joined}) <= len(joined) / 2


def _is_named(lines: list[str], row: str, dialect: Dialect) -> bool:
    """Tell whether the text above a row has a name for each of its cells, one of them the energy's."""
    above = takewhile(lambda line: without_stamps(line) != row, lines)
    header = [line for line in above if not is_row_of_numbers(line) and not dialect.row(without_stamps(line))]
    names = column_names(header, dialect, [True] * len(dialect.split(row)))
    return any(map(mentions_axis, names)) if len(names) > 1 else names_energy(names[0])


def _refuse_unclear_spaces(sample: list[str], lines: list[str], grouped: Dialect) -> None:
    """With single spaces alone, ``7 680 100,5`` may be one number or two, and only names can tell."""
    rows = [line for line in sample if " " in line.strip() and grouped.row(line)]
    row = next((row for row in reversed(rows) if re.fullmatch(r"([^ \t]+ ){2,}[^ \t]+", row.strip())), None)
    if row is None or " " not in grouped.grouping:
        return
    widths = {len(grouped.split(line)) for line in rows}
    is_delimited = grouped.delimiter and grouped.delimiter in row
    if not is_delimited and (len(widths) > 1 or widths == {1} or not _is_named(lines, row, grouped)):
        raise FileProblem(
            f"'{printable(row)}' seems to have spaces both within numbers and between them; "
            "save it with tabs or semicolons between the columns."
        )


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
    above = [line for line in above if not is_row_of_numbers(line)]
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
