"""The one definition of a scan's documents. docs/documents.md describes them."""

from ._header import FORMAT, PLAN_NAME, Header, is_cur_run, user_metadata
from ._inherited import inherit, inherited_entries
from ._model_rows import OFFSET, model_rows
from ._quantity import DWELL, Quantity, Signals
from ._streams import (
    BLIND_ERROR,
    COLUMNS,
    DISCARDED,
    ERROR_INTERVAL,
    LOG,
    MODEL,
    POINTS,
    PRIMARY,
    STATE,
    TARGET_ERROR,
    VALUES,
    detail_from_row,
    events,
    pack_values,
    report_from_row,
    unpack_values,
)

__all__ = [
    "BLIND_ERROR",
    "COLUMNS",
    "DISCARDED",
    "DWELL",
    "ERROR_INTERVAL",
    "FORMAT",
    "LOG",
    "MODEL",
    "OFFSET",
    "PLAN_NAME",
    "POINTS",
    "PRIMARY",
    "STATE",
    "TARGET_ERROR",
    "VALUES",
    "Header",
    "Quantity",
    "Signals",
    "detail_from_row",
    "events",
    "inherit",
    "inherited_entries",
    "is_cur_run",
    "model_rows",
    "pack_values",
    "report_from_row",
    "unpack_values",
    "user_metadata",
]
