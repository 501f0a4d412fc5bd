"""Arithmetic on a table's columns, such as ``log(I0 / It)``. It is interpreted here, never run as code."""

import ast
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ._names import bare_name
from ._paths import FileProblem, listing, printable
from ._table import Table
from ._units import bragg_energy

_MAX_LENGTH = 2000
_FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    ("log", 1): np.log,
    ("ln", 1): np.log,
    ("abs", 1): np.abs,
    ("bragg", 2): bragg_energy,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


def labels(table: Table) -> list[str]:
    """Give each column a name that an expression can use: its own, where that is clear, or else colN."""
    names = [bare_name(name) for name in table.names]
    uses = Counter(name.lower() for name in names)
    return [
        name if uses[name.lower()] == 1 and _is_usable(name) else f"col{number}"
        for number, name in zip(table.numbers, names, strict=True)
    ]


def evaluate(choice: str | int, table: Table) -> Floats:
    """Give the column with this name or number, counted from 1, or the value of an expression."""
    text = str(choice).strip()
    if len(text) > _MAX_LENGTH:
        raise FileProblem(f"the expression is past the limit of {_MAX_LENGTH:,} characters.")
    uses = Counter(name.lower() for name in table.names)
    pairs = [pair for pair in zip(table.names, table.numbers, strict=True) if uses[pair[0].lower()] == 1]
    numbers = {
        name.lower(): n for name, n in [*pairs, *zip(labels(table), table.numbers, strict=True)] if name
    }
    columns = {f"col{number}": column for number, column in zip(table.numbers, table.values.T, strict=True)}
    if isinstance(choice, str) and text.lower() in numbers:
        code = f"col{numbers[text.lower()]}"
    elif text.isdecimal():
        code = f"col{text}"
    else:
        # Names may hold spaces and dashes, or be words of Python such as 'if', so they go before parsing.
        names = sorted(filter(_is_usable, numbers), key=len, reverse=True)
        pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, names)) or '(?!)'})(?![\w(])"
        code = re.sub(pattern, lambda name: f"col{numbers[name[0]]}", text.lower())
    try:
        with np.errstate(all="ignore"):
            values = _value(ast.parse(code, mode="eval").body, columns)
    except (SyntaxError, ValueError, RecursionError, OverflowError, MemoryError):
        values = None
    if np.ndim(values) != 1:
        raise FileProblem(
            f"'{printable(text, limit=80)}' is not one of its columns ({listing(labels(table))}), a column's "
            "number from 1, or a sum, product, ratio or log() of columns."
        )
    return np.where(np.isfinite(values), values, np.nan)


def _is_usable(name: str) -> bool:
    return bool(re.match(r"[^\W\d]", name)) and not re.fullmatch(r"col\d+", name, re.IGNORECASE)


def _value(node: ast.expr, columns: dict[str, Floats]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name in columns:
            return columns[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, columns))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left, columns), _value(right, columns))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if (name, len(args)) in _FUNCTIONS:
            return _FUNCTIONS[name, len(args)](*(_value(arg, columns) for arg in args))
    raise ValueError
