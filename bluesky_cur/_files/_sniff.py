"""Choosing the dialect of a table: the one under which most lines are rows of numbers."""

import re
from collections import Counter
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ._dialect import SPACES, STAMP, STARTS_LIKE_DATA, Dialect, is_row_count
from ._names import column_names, is_row_of_numbers
from ._paths import FileProblem, printable
from ._sweep import names_energy

_LABEL = re.compile(r"[^\W\d][^;\t|]*")
_STAMPS = re.compile(rf"(?:{STAMP}(?:,\d+)?[-, _]*)+")
_SAMPLE_LINES = 200

# Where several fit equally well the earliest wins, so 7.112 and 7,112 are decimals unless they cannot be.
_APOSTROPHES = "'\u2019"
_MARKS = ((".", ""), (",", ""), (".", _APOSTROPHES), (",", _APOSTROPHES), (".", ","), (",", "."), (".,", ""))
_DELIMITERS = (",", ";", "\t", "|", None)
_PLAIN = [Dialect(delimiter, *marks) for marks in _MARKS for delimiter in _DELIMITERS]
_GROUPED = [Dialect(delimiter, decimals, SPACES) for delimiter in _DELIMITERS for decimals in ".,"]
# Columns are not set apart by spaces where there are tabs, nor by no-break ones, and no number is 080.
_SURELY_GROUPED = re.compile(rf"\S\t+\S|\d[{SPACES.replace(' ', '')}]\d{{3}}|\d 0\d\d")
_RUN_TOGETHER = re.compile(r"\s*(\S+ )*\d{1,3} \d{3} \d{3}\S*( \S+)*\s*")


def choose_dialect(body: list[str], lines: list[str], *, one_column_will_do: bool) -> Dialect:
    """Find the reading under which most of `body`, the `lines` that are not comments, are rows of numbers."""
    sample = body[:: 1 + len(body) // _SAMPLE_LINES]
    best, most = _fittest(_PLAIN, sample)
    if any(re.search(rf"\d[{SPACES}]\d{{3}}(?!\d)", line) for line in sample):
        grouped, count = _fittest(_GROUPED, sample)
        # If white space also cuts most lines into equal rows, their number cannot choose.
        is_contested = best.delimiter is None and 2 * most > count
        if _has_groups(sample, lines, best, grouped) if is_contested else count > most:
            best, most = grouped, count
    if not most:
        example = next((line for line in body if STARTS_LIKE_DATA.match(line)), None)
        detail = f" ('{printable(example)}' is not all numbers)" if example else ""
        raise FileProblem(f"it has no rows of numbers{detail}; put the energies in a column.")
    if one_column_will_do and best.delimiter == ",":
        rival, count = _fittest([one for one in _PLAIN + _GROUPED if one.delimiter == ";"], sample)
        if count == most and _is_one_column(lines, best):
            return rival
    return best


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
    cut, whole = (
        Counter(len(one.split(line)) for line in rows if one.row(line)) for one in (spaced, grouped)
    )
    # Groups are in every row, or else they make the rows more equal. Any others are there by chance.
    if not joined or (len(joined) < len(rows) and whole.most_common(1)[0][1] <= cut.most_common(1)[0][1]):
        return False
    header = list(takewhile(lambda line: line not in joined, lines))
    header = [line for line in header if not is_row_of_numbers(line) and not grouped.row(line)]
    width = whole.most_common(1)[0][0]
    has_cut_names = any(column_names(header, spaced, [True] * cut.most_common(1)[0][0]))
    names = column_names(header, grouped, [True] * width)
    has_whole_names = any(names) if width > 1 else names_energy(names[0])  # any title could name one column
    # The thousands of an energy repeat, as neither energies nor row numbers do.
    starts = [spaced.split(line)[0] for line in joined]
    has_thousands = len(set(starts)) <= len(starts) / 2 and (has_whole_names or not has_cut_names)
    is_named = width > 1 and has_whole_names and not has_cut_names
    if not (has_thousands or is_named or any(map(_SURELY_GROUPED.search, joined))):
        return False
    # With single spaces alone, 7 680 100 000 may be one number or two, unless the names tell.
    is_settled = has_whole_names and width > 1 and len(whole) == 1
    if not is_settled and (line := next(filter(_RUN_TOGETHER.fullmatch, joined), None)):
        raise FileProblem(
            f"'{printable(line)}' seems to have spaces both within numbers and between them; "
            "save it with tabs or semicolons between the columns."
        )
    return True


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
