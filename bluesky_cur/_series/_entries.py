"""What a series adds to the documents of each of its runs."""

import time
from collections.abc import Mapping
from math import nan
from typing import Any

#: The start document's entry that places a run in its series.
KEY = "cur_series"
SPECIES = "cur_species"
_COLUMNS: dict[str, type] = {
    "step": int,
    "new": int,
    "p_value": float,
    "signal": str,
    "size": float,
    "floor": float,
    "energy": float,
    "y": float,
    "x": float,
}
_DTYPES = {int: "integer", float: "number", str: "string"}


def species_report(row: Mapping[str, Any]) -> dict[str, Any]:
    """Read a row of `SPECIES`. What it lacks is unknown."""
    absent = {int: 0, float: nan, str: ""}
    report = {key: absent[kind] if row.get(key) is None else kind(row[key]) for key, kind in _COLUMNS.items()}
    return report | {"new": bool(report["new"])}


class SpeciesRow:
    """A Readable that holds one report."""

    name = SPECIES
    parent = None

    def __init__(self, report: Mapping[str, Any]) -> None:
        self.hints: dict[str, list[str]] = {"fields": []}
        self._report = report

    def describe(self) -> dict[str, Any]:
        return {
            key: {"dtype": _DTYPES[kind], "shape": [], "source": "bluesky-cur"}
            for key, kind in _COLUMNS.items()
        }

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": kind(self._report[key]), "timestamp": now} for key, kind in _COLUMNS.items()}
