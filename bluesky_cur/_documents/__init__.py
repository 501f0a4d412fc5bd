"""The one definition of a scan's documents. docs/documents.md describes them."""

from ._header import FORMAT, PLAN_NAME, Header, is_cur_run, user_metadata
from ._inherited import blocks_from, stored_step
from ._model import outcome_from, stored_outcome
from ._parts import SUMMARY, Parts, in_parts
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
    TRIAL,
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
    "PLAN_NAME",
    "POINTS",
    "PRIMARY",
    "STATE",
    "SUMMARY",
    "TARGET_ERROR",
    "TRIAL",
    "VALUES",
    "Header",
    "Parts",
    "Quantity",
    "Signals",
    "blocks_from",
    "detail_from_row",
    "events",
    "in_parts",
    "is_cur_run",
    "outcome_from",
    "pack_values",
    "report_from_row",
    "stored_outcome",
    "stored_step",
    "unpack_values",
    "user_metadata",
]
