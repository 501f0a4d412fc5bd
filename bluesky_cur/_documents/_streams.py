"""The streams, their columns, and the values that are packed into them."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from math import nan
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..core._packing import pack, unpack
from ..core._report import Report

PRIMARY = "primary"
#: Stepped points, when flown lines have taken the primary stream.
POINTS = "cur_points"
VALUES = "cur_values"
LOG = "cur_log"
BLIND_ERROR = "blind_error"
ERROR_INTERVAL = "error_interval"
TARGET_ERROR = "target_error"
#: What a run takes from earlier ones, and its finished model. Both are stored as `in_parts` gives them.
STATE = "cur_state"
MODEL = "cur_model"
#: Only runs of formats 2 and 3 have this stream.
_MODEL_EXTRA = "cur_model_extra"

#: The role of an exposure that was made but must not be used.
DISCARDED = "discarded"
#: The role of an exposure that tries the devices. It counts in the dose, and for nothing else.
TRIAL = "trial"

_EXPOSURE: dict[str, type] = {
    "cur_step": int,
    "cur_energy_index": int,
    "cur_y_index": int,
    "cur_x_index": int,
    "cur_role": str,
    "cur_retake": int,
    "cur_y_offset": float,
    "cur_x_offset": float,
    "cur_y_shift": float,
    "cur_x_shift": float,
    "cur_planned": int,
    "cur_dwell": float,
    "cur_order": int,
}
_POINT = {**_EXPOSURE, "cur_inline": int}
_FIGURES: dict[str, type] = {item.name: int if item.type is int else float for item in fields(Report)}
_INTERVAL = [name for name in _FIGURES if name == "confidence" or name.endswith(("lower", "upper"))]
_DETAILS = ("estimate", "lower", "upper", "tolerance")
_PART: dict[str, type] = {
    "cur_step": int,
    "cur_name": str,
    "cur_part": int,
    "cur_parts": int,
    "cur_text": str,
}

#: The plan's own columns in each stream, with their types. None is an array: stores mishandle short ones.
COLUMNS: dict[str, dict[str, type]] = {
    PRIMARY: _POINT,
    POINTS: _POINT,
    VALUES: {
        **_EXPOSURE,
        "cur_count": int,
        "cur_reversed": int,
        "cur_delivered": int,
        "cur_packed": str,
        "cur_packed_others": str,
    },
    LOG: {"cur_step": int, "cur_kind": str, "cur_detail": str, "cur_order": int},
    STATE: {**_PART, "cur_kind": str, "cur_order": int},
    BLIND_ERROR: {name: kind for name, kind in _FIGURES.items() if name not in _INTERVAL}
    | {"peak_dose": float},
    ERROR_INTERVAL: {name: _FIGURES[name] for name in ("step", *_INTERVAL)},
    TARGET_ERROR: {"step": int, "target": str, **dict.fromkeys(_DETAILS, float)},
    MODEL: _PART,
    _MODEL_EXTRA: {"cur_step": int},
}


def events(name: str, doc: Mapping[str, Any]) -> Iterator[tuple[str, int, Mapping[str, Any]]]:
    """Yield the uid, sequence number and data of an event, or of each event in a page."""
    if name == "event":
        yield doc["uid"], doc["seq_num"], doc["data"]
    else:
        for row, (uid, number) in enumerate(zip(doc["uid"], doc["seq_num"], strict=True)):
            yield uid, number, {key: column[row] for key, column in doc["data"].items()}


def pack_values(values: Floats) -> str:
    return str(pack(values, "<f8"))


def unpack_values(text: str) -> Floats:
    return np.array(unpack(text, "<f8", (-1,)), float)


def report_from_row(row: Mapping[str, Any]) -> Report:
    """Read one step's figures. Unknown keys are ignored, and missing ones are NaN, or 0 for counts."""
    figures: dict[str, Any] = {}
    for name, kind in _FIGURES.items():
        absent = 0 if kind is int else nan
        figures[name] = absent if row.get(name) is None else kind(row[name])
    return Report(**figures)


def detail_from_row(row: Mapping[str, Any]) -> dict[str, Any]:
    """Read one row of `TARGET_ERROR`."""
    figures = {name: nan if row.get(name) is None else float(row[name]) for name in _DETAILS}
    return {"step": int(row["step"]), "target": str(row["target"]), **figures}
