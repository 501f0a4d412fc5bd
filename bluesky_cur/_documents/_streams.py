"""The streams, their columns, and the values that are packed into them."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from math import nan
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..core._model import Model
from ..core._packing import pack, unpack
from ..core._report import Report

PRIMARY = "primary"
#: Stepped points, when flown lines have taken the primary stream.
POINTS = "cur_points"
VALUES = "cur_values"
LOG = "cur_log"
BLIND_ERROR = "blind_error"
ERROR_INTERVAL = "error_interval"
MODEL = "cur_model"

#: The role of an exposure that was made but must not be used.
DISCARDED = "discarded"
_OFFSET_ROW = -1

_EXPOSURE: dict[str, type] = {
    "cur_step": int,
    "cur_energy_index": int,
    "cur_y_index": int,
    "cur_x_index": int,
    "cur_role": str,
    "cur_retake": int,
    "cur_y_offset": float,
    "cur_x_offset": float,
}
_POINT = {**_EXPOSURE, "cur_inline": int}
_FIGURES: dict[str, type] = {item.name: int if item.type is int else float for item in fields(Report)}
_INTERVAL = [name for name in _FIGURES if name == "confidence" or name.endswith(("lower", "upper"))]

#: The plan's own columns in each stream, with their types. None is an array: stores mishandle short ones.
COLUMNS: dict[str, dict[str, type]] = {
    PRIMARY: _POINT,
    POINTS: _POINT,
    VALUES: {**_EXPOSURE, "cur_count": int, "cur_reversed": int, "cur_delivered": int, "cur_packed": str},
    LOG: {"cur_step": int, "cur_kind": str, "cur_detail": str},
    BLIND_ERROR: {name: kind for name, kind in _FIGURES.items() if name not in _INTERVAL},
    ERROR_INTERVAL: {name: _FIGURES[name] for name in ("step", *_INTERVAL)},
    MODEL: {"cur_step": int, "cur_rows": int, "cur_energy_index": int, "cur_packed": str},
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


def model_rows(model: Model, steps: int) -> Iterator[dict[str, Any]]:
    """Yield the model's events: the offset, then each image's coefficients. It fits `steps` steps."""
    indices = [_OFFSET_ROW, *model.energies.tolist()]
    for index, values in zip(indices, [model.offset, *model.coefficients], strict=True):
        yield {
            "cur_step": steps - 1,
            "cur_rows": len(indices),
            "cur_energy_index": index,
            "cur_packed": pack_values(values),
        }


def model_from_rows(rows: list[Mapping[str, Any]], steps: int) -> Model | None:
    """Undo `model_rows`, or return None if some are missing or the fit is of other steps."""
    packed = {int(row["cur_energy_index"]): row["cur_packed"] for row in rows}
    if not rows or len(packed) != rows[0]["cur_rows"] or rows[0]["cur_step"] != steps - 1:
        return None
    offset = unpack_values(packed.pop(_OFFSET_ROW))
    coefficients = np.array([unpack_values(text) for text in packed.values()]).reshape(-1, offset.size)
    return Model(np.array(list(packed), np.intp), coefficients, offset)
