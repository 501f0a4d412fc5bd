"""The one definition of a scan's documents. docs/documents.md describes them."""

from ._header import FORMAT, PLAN_NAME, Header, is_cur_run
from ._quantity import Quantity
from ._streams import (
    BLIND_ERROR,
    COLUMNS,
    DISCARDED,
    ERROR_INTERVAL,
    LOG,
    MODEL,
    POINTS,
    PRIMARY,
    VALUES,
    events,
    model_from_rows,
    model_rows,
    pack_values,
    report_from_row,
    unpack_values,
)

__all__ = [
    "BLIND_ERROR",
    "COLUMNS",
    "DISCARDED",
    "ERROR_INTERVAL",
    "FORMAT",
    "LOG",
    "MODEL",
    "PLAN_NAME",
    "POINTS",
    "PRIMARY",
    "VALUES",
    "Header",
    "Quantity",
    "events",
    "is_cur_run",
    "model_from_rows",
    "model_rows",
    "pack_values",
    "report_from_row",
    "unpack_values",
]
