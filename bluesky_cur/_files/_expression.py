"""Arithmetic on columns or data keys, such as ``log(I0 / It)``. It is interpreted, never run as code."""

import ast
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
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

_UNREADABLE = (SyntaxError, ValueError, RecursionError, OverflowError, MemoryError)


class Formula:
    """Arithmetic on data keys, whose case matters. Raises ValueError if the text is none.

    `known` are names that may hold spaces or dashes. Any other word, dashes and all, is taken for a name too.
    """

    def __init__(self, text: str, known: Collection[str]) -> None:
        if len(text) > _MAX_LENGTH:
            raise ValueError(f"It is past the limit of {_MAX_LENGTH:,} characters.")
        pattern = _pattern(known)
        words = re.findall(r"(?<![\w.])[^\W\d]\w*(?:-\w+)*(?![\w(])", text)
        others = [word for word in words if re.search(r"(?<![\w.])[^\W\d]", re.sub(pattern, "", word))]
        pattern = _pattern([*known, *(word for word in others if (word, 1) not in _FUNCTIONS)])
        #: The names that it uses, in order.
        self.names: list[str] = list(dict.fromkeys(re.findall(pattern, text)))
        code = re.sub(pattern, lambda name: f"col{self.names.index(name[0])}", text)
        self._operators = _OPERATORS
        try:
            self._tree = ast.parse(code.strip(), mode="eval").body
            trial = dict(zip(self.names, np.pi + np.arange(len(self.names))[:, None], strict=True))
            once, twice = self(trial), self({name: 2 * value for name, value in trial.items()})
        except _UNREADABLE:
            once = twice = np.empty(0)
        if np.shape(once) != (1,):
            raise ValueError("It is not a sum, product, ratio, abs() or log() of data keys.")
        #: Whether it stays the same when all its readings double.
        self.is_ratio = bool(np.isclose(once, twice, rtol=1e-9, atol=0).all())
        if not self.is_ratio:
            self._operators = {**_OPERATORS, ast.Div: _divide_counts}

    def __call__(self, readings: Mapping[str, Floats]) -> Floats:
        columns = {f"col{index}": readings[name] for index, name in enumerate(self.names)}
        with np.errstate(all="ignore"):
            return np.asarray(_value(self._tree, columns, self._operators))


def _divide_counts(above: Any, below: Any) -> Any:
    """No photon in and none out is a count of none, whatever the correction for dead time."""
    return np.where((above == 0) & (below == 0), 0.0, np.divide(above, below))


def _pattern(names: Collection[str]) -> str:
    longest_first = sorted(filter(None, names), key=len, reverse=True)
    return rf"(?<![\w.])(?:{'|'.join(map(re.escape, longest_first)) or '(?!)'})(?![\w(])"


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
        pattern = _pattern(list(filter(_is_usable, numbers)))
        code = re.sub(pattern, lambda name: f"col{numbers[name[0]]}", text.lower())
    try:
        with np.errstate(all="ignore"):
            values = _value(ast.parse(code, mode="eval").body, columns, _OPERATORS)
    except _UNREADABLE:
        values = None
    if np.ndim(values) != 1:
        raise FileProblem(
            f"'{printable(text, limit=80)}' is not one of its columns ({listing(labels(table))}), a column's "
            "number from 1, or a sum, product, ratio or log() of columns."
        )
    return np.where(np.isfinite(values), values, np.nan)


def _is_usable(name: str) -> bool:
    return bool(re.match(r"[^\W\d]", name)) and not re.fullmatch(r"col\d+", name, re.IGNORECASE)


def _value(node: ast.expr, columns: dict[str, Floats], operators: dict[type, Callable[..., Any]]) -> Any:
    def of(part: ast.expr) -> Any:
        return _value(part, columns, operators)

    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name in columns:
            return columns[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in operators:
            return operators[type(op)](of(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in operators:
            return operators[type(op)](of(left), of(right))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if (name, len(args)) in _FUNCTIONS:
            return _FUNCTIONS[name, len(args)](*map(of, args))
    raise ValueError
