"""Athena projects, in Perl or in JSON. Both are parsed as data; nothing in them is evaluated."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._columns import Spectrum
from ._paths import FileProblem, Remarks, decoding, listing, printable

_TOKEN = re.compile(
    r"""'(?:[^'\\]++|\\.)*+'?|"(?:[^"\\]++|\\.)*+"?|#[^\n]*|\[record\]|[$@%]?[-+\w.]+|[()\[\]{};]""",
    re.DOTALL,
)
_MAX_GROUPS = 1024
_NOT_ABSORPTION = ("chi", "detector", "background")


@dataclass(frozen=True)
class _Group:
    key: str
    settings: dict[str, Any]
    x: list[Any]
    y: list[Any]

    @property
    def label(self) -> str:
        return printable(str(self.settings.get("label") or self.key), limit=200)

    @property
    def is_absorption(self) -> bool:
        flags = (str(self.settings.get(name)) for name in ("is_chi", "not_data"))
        return self.settings.get("datatype") not in _NOT_ABSORPTION and "1" not in flags


def is_project(text: str) -> bool:
    """Tell a project from the columns that Athena exports, which may mention one."""
    return bool(re.search(r'\A\s*#\sAthena\sproject\sfile|\$old_group\s*=|"_____(header1|order)"', text))


def read(text: str, wanted: Sequence[str | int], remarks: Remarks) -> list[Spectrum]:
    """Give the groups named or numbered in `wanted`, or else all that hold absorption."""
    with decoding("Athena project"):
        groups = list(
            _from_json(text) if re.search(r'"_____(header1|order)"', text) else _from_perl(text, remarks)
        )
        chosen = [_find(choice, groups) for choice in wanted] or [g for g in groups if g.is_absorption]
        if len(chosen) > _MAX_GROUPS:
            raise FileProblem(
                f"its groups are past the limit of {_MAX_GROUPS:,}; choose with groups= (--group)."
            )
        if not chosen:
            raise FileProblem("this project has no group of absorption against energy.")
        if not wanted and (others := [group.label for group in groups if not group.is_absorption]):
            remarks.note(f"left out {listing(others)}, which hold no absorption against energy.")
        return [_spectrum(group, remarks) for group in chosen]


def _find(choice: str | int, groups: list[_Group]) -> _Group:
    text = str(choice).strip()
    found = [group for group in groups if isinstance(choice, str) and text in (group.label, group.key)]
    found = found or [group for number, group in enumerate(groups, 1) if text == str(number)]
    if len(found) != 1:
        known = listing([f"{number} '{group.label}'" for number, group in enumerate(groups, 1)], limit=30)
        raise FileProblem(
            f"it has {len(found) or 'no'} groups called '{printable(text)}'; give the name or number of one "
            f"of {known}."
        )
    if not found[0].is_absorption:
        raise FileProblem(f"its group '{found[0].label}' holds no absorption against energy.")
    return found[0]


def _spectrum(group: _Group, remarks: Remarks) -> Spectrum:
    x, y = (np.array(values, dtype=float) for values in (group.x, group.y))
    shift = float(group.settings.get("bkg_eshift") or 0)
    if x.ndim != 1 or x.shape != y.shape or not x.size or not np.isfinite(x + shift).all():
        raise FileProblem(f"its group '{group.label}' does not have one energy for each value.")
    if shift:
        remarks.note(f"'{group.label}' is moved by {shift:+g} eV, as it is in Athena.")
    return Spectrum(group.label, x[x > 0] + shift, "eV", y[x > 0])


def _from_json(text: str) -> Iterator[_Group]:
    project = json.loads(text)
    keys = [key for key, value in project.items() if isinstance(value, dict) and "x" in value]
    for key in project.get("_____order") or keys:
        yield _Group(key, project[key].get("args", {}), project[key]["x"], project[key]["y"])


def _from_perl(text: str, remarks: Remarks) -> Iterator[_Group]:
    """Collect the items of each assignment, such as ``@x = ('1','2');``, up to each ``[record]``."""
    fields: dict[str, list[str | None]] = {}
    items: list[str | None] = []
    depth, is_complete = 0, False
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "[record]":
            settings = fields.get("@args", [])
            pairs = {str(name): value for name, value in zip(settings[::2], settings[1::2], strict=False)}
            key = (fields.get("$old_group") or [""])[0]
            yield _Group(str(key), pairs, fields.get("@x", []), fields.get("@y", []))
            fields, is_complete = {}, False
        elif token in "([{":
            depth += 1
            if depth == 2:
                items.append(None)  # a nested list is one item
        elif token in ")]}":
            depth -= 1
        elif token == ";":
            items, depth = [], 0
        elif token[0] in "$@%" and depth == 0:
            items = fields[token] = []
        elif token[0] != "#" and depth <= 1:
            is_complete |= token == "1" and depth == 0  # Perl's files end in '1;'
            items.append(_unquoted(token))
    if "$old_group" in fields:
        raise FileProblem("this Athena project is cut short; copy or save it again.")
    if not is_complete:
        remarks.warn("it lacks a project's last line, so later groups may have been cut off.")


def _unquoted(token: str) -> str | None:
    if token[0] == "'":
        return re.sub(r"\\(['\\])", r"\1", token[1:-1]) if "\\" in token else token[1:-1]
    if token[0] == '"':
        escape = r"\\(?:x\{([0-9a-f]{1,5})\}|(.))"
        return re.sub(escape, lambda found: found[2] or chr(int(found[1], 16)), token[1:-1])
    return None if token == "undef" else token
