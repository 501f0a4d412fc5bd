"""Finding the names of a table's columns in the text above it."""

import re
from functools import lru_cache
from itertools import takewhile

from ._dialect import Dialect
from ._paths import printable
from ._sweep import mentions_axis

_LINES_SEARCHED, _REMARKS_SKIPPED = 50, 8
_SETTING = re.compile(
    r"\W*(\w+ ?[:=]|([a-z]+[ _])?(gain|offset|dark|mode|range|sensitivity|weight|scale|factor)s?(?![a-z]))",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+]?([\d.,]+([ed][-+]?\d+)?|nan|inf)|-+", re.IGNORECASE)
_UNIT_WORDS = r"counts?|cts|cps|[pnuµμm]?A|m?V|k?eV|k?Hz|m?s|sec(onds)?|deg(rees)?|a\.?u\.?"
# The Photon Factory's format numbers its counters, and says what each is in a row that starts 'Mode'.
_MODES = {"1": "I0", "2": "It", "3": "If", "4": "TEY", "101": "reset", "103": "ICR"}


def column_names(header: list[str], dialect: Dialect, used: list[bool]) -> list[str]:
    """Name the columns from a legend, or from a row of names. Empty strings where there is neither."""
    if legend := _legend(header, sum(used)):
        in_order = iter(legend)
        return [next(in_order) if is_used else "" for is_used in used]
    # Offsets, gains, units or remarks may stand between the names and the numbers.
    lines = [line for line in header if re.search(r"\w", line)][-_LINES_SEARCHED:]
    rows = [_cells_for(line, dialect, len(used)) for line in reversed(lines)]
    settings = list(takewhile(lambda pair: _is_settings(*pair), zip(reversed(lines), rows, strict=True)))
    names = _last_rows(rows, len(used))
    if len(used) > 1 and (settings or not any(map(mentions_axis, names))):
        for i, cells in enumerate(rows[: len(settings) + _REMARKS_SKIPPED]):
            is_surer = settings or not any(names) or _has_number(names) or _signals(cells) > _signals(names)
            if cells and is_row_of_names(cells) and is_surer:
                return _with_modes(_last_rows(rows[i:], len(used)), rows[:i])
    # Where no name is the energy's, the names are still not a row such as 'Offset 0 12.5 11'.
    numeric = list(takewhile(lambda pair: is_row_of_numbers(" ".join((pair[1] or [])[1:])), settings))
    return _last_rows(rows[len(numeric) :], len(used))


def is_row_of_names(cells: list[str]) -> bool:
    """Tell a row of names, one of them the energy's, from a remark such as 'Ring energy= 7 GeV'."""
    is_remark = any(cell.endswith((":", "=")) or re.fullmatch(r"[-+]?\d*\.\d+", cell) for cell in cells)
    is_setting = _SETTING.match(cells[0]) and not any(map(mentions_axis, cells[1:]))
    return any(map(mentions_axis, cells)) and not is_remark and not (is_setting and _has_number(cells[1:]))


def is_row_of_numbers(line: str) -> bool:
    """Tell a line of the header, such as '# 0 0 12.5' or '# [1] [2]', that has numbers and names nothing."""
    cells = re.findall(r"""[^\s,;|"#%*!/()\[\]]+""", line)
    return len(cells) > 1 and all(map(_NUMBER.fullmatch, cells))


def header_cells(line: str, dialect: Dialect, width: int) -> list[str] | None:
    """Split a line of text into one cell for each column, if there is a way."""
    marks = "#%*!" if dialect.delimiter == ";" else "#%*!;"
    line = re.sub(rf"^\s*(#[LC]\s|#\(\d\)\s|(?:[{marks}]+ *)+|//) *", "", line)
    delimited = dialect.split(line) if dialect.delimiter else []
    if len(delimited) >= width and (dialect.labels or not any(delimited[width:])):
        return delimited[:width]
    # In "Energy (eV)  mu" the unit belongs to the name before it.
    words = re.findall(r"""[^\s,;"]+(?: ?[(\[][^)\]]*[)\]]| (?:/ ?|in )?k?eV\b)?""", line)
    spaced = [cell for cell in re.split(r"\s{2,}|\t| \*(?: |$)", line.strip()) if cell]
    # Names of several words, set apart by wide gaps, can have as many words as there are columns by chance.
    choices = (spaced, words, re.split(r"\s{2,}|\t", line.strip()), [line.strip()])
    return next(([cell.strip(' "') for cell in cells] for cells in choices if len(cells) == width), None)


@lru_cache(maxsize=4096)
def bare_name(name: str) -> str:
    """Strip a name such as '4_I0 (counts)' or 'It nA || pv' of its number, unit and remarks."""
    name = re.split(r"(?<=\w)\s*[(\[]|\|\|", re.sub(r"^\d+_(?=[^\W\d])|^\$\((.*)\)$", r"\1", name))[0]
    return printable(re.sub(rf"(?<=\w)[ /]+({_UNIT_WORDS})\s*$", "", name.strip(" *")), limit=200)


def declared_columns(header: list[str]) -> dict[int, str]:
    """Read XDI's fields, such as 'Column.2: i0', by their numbers."""
    fields = (re.match(r'[#\s"]*Column\.(\d+)\s*:\s*(.*)', line, re.IGNORECASE) for line in header)
    return {int(field[1]): field[2].strip(' \t",;') for field in fields if field}


def _legend(header: list[str], width: int) -> list[str] | None:
    """Read names that are listed one by one: XDI's fields, a numbered or braced list, or 'Data:'."""
    declared = declared_columns(header)
    entries = (re.split(r"(?:^|[#\s])(\d{1,4})\) ", line)[1:] for line in header)
    numbered = {int(n): name.strip() for e in entries for n, name in zip(e[::2], e[1::2], strict=True)}
    if sorted(declared) == list(range(1, width + 1)):
        return [declared[column] for column in sorted(declared)]
    braced = (re.match(r"[#;\s]*[PD]\d+\s*=\s*\{(.*?)\}", line) for line in header)
    after_data = header[-width:] if len(header) > width and header[-width - 1].strip() == "Data:" else []
    lists = (
        [numbered[n] for n in sorted(numbered)],
        [name[1] for name in braced if name],
        [line.strip() for line in after_data],
    )
    return next((names for names in lists if len(names) == width and any(map(mentions_axis, names))), None)


def _cells_for(line: str, dialect: Dialect, width: int) -> list[str] | None:
    """Between spaces, a date and a time are two cells, which may share a name or have none."""
    if (cells := header_cells(line, dialect, width)) or dialect.delimiter:
        return cells
    for unnamed in ({i for i in dialect.labels if i - 1 in dialect.labels}, dialect.labels):
        if unnamed and (cells := header_cells(line, dialect, width - len(unnamed))):
            in_order = iter(cells)
            return ["" if i in unnamed else next(in_order, "") for i in range(width)]
    return None


def _is_settings(line: str, cells: list[str] | None) -> bool:
    """Tell a line such as 'Gain: low low high', or one of numbers alone."""
    return bool(_SETTING.match(line) or not re.search("[a-df-z]", line, re.IGNORECASE)) and not (
        cells and is_row_of_names(cells)
    )


def _last_rows(rows: list[list[str] | None], width: int) -> list[str]:
    names = [""] * width
    for cells in rows[:2]:
        if cells is None:
            break
        names = [f"{upper} {lower}".strip() for upper, lower in zip(cells, names, strict=True)]
        if not any(re.fullmatch(r"\W*k?ev\W*", cell, re.IGNORECASE) for cell in cells):
            break  # only a row of units has the names above it
    return names


def _signals(cells: list[str] | None) -> bool:
    """Tell whether a row names what only a scan's columns are called."""
    return any(re.fullmatch("i[01ot]|x?mu", bare_name(cell).lower()) for cell in cells or ())


def _has_number(cells: list[str]) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell) for cell in cells)


def _with_modes(names: list[str], below: list[list[str] | None]) -> list[str]:
    modes = next((cells for cells in below if cells and cells[0] == "Mode"), [""] * len(names))
    return [
        f"{_MODES[mode]}_{name}" if name.isdecimal() and mode in _MODES else name
        for name, mode in zip(names, modes, strict=True)
    ]
