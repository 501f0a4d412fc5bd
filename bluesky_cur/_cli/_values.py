"""From the text of an option to its value. Whether a setting can take that value is for the scan to check."""

import json
import re
from datetime import date, datetime, timedelta
from math import isfinite, nan
from pathlib import Path
from typing import Any

from click import BadParameter

_LONGEST_JSON = 2**24  # characters
_SECONDS = {"s": 1, "min": 60, "h": 3600}


def number(text: str) -> float:
    """A finite number, or a percentage with its sign."""
    try:
        value = round(float(text[:-1]) / 100, 14) if text.endswith("%") else float(text)
    except ValueError:
        value = nan
    if not isfinite(value):
        raise BadParameter(f"'{text}' is not a number")
    return value


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise BadParameter(f"'{text}' is not a number above zero")
    return value


def numbers(text: str) -> list[float]:
    return [number(part) for part in text.split(",")]


def share(text: str) -> float:
    """More than the whole must be a percentage, since 25 is more likely meant as 25%."""
    if (value := positive(text)) > 1 and not text.endswith("%"):
        raise BadParameter(f"for {value:g}% give {value / 100:g} or {value:g}%")
    return value


def dose(text: str) -> float | str:
    """Gray are for the scan to convert."""
    return text if text.endswith("Gy") else share(text)


def seconds(text: str) -> float:
    """Such as 900, 15min or 2h."""
    found = re.fullmatch(r"(.+?)(s|min|h)", text)
    return number(found[1]) * _SECONDS[found[2]] if found else number(text)


def shift(text: str) -> float | str:
    return text if text == "fit" else number(text)


def json_or_text(text: str) -> Any:
    """JSON, what a file of JSON holds, or else the text as it is."""
    try:
        if text.lower().endswith(".json"):
            with Path(text).open(encoding="utf-8-sig") as file:
                return json.loads(file.read(_LONGEST_JSON))
        return json.loads(text) if text.lstrip().startswith(("{", "[")) else text
    except (ValueError, RecursionError) as error:
        raise BadParameter(f"'{text:.80}' is not JSON: {error}") from None


def targets(text: str) -> list[Any]:
    """KIND, KIND:TOLERANCE, JSON, or a file of JSON."""
    given = json_or_text(text)
    if isinstance(given, str) and ":" in given:
        kind, _, tolerance = given.partition(":")
        given = {"kind": kind, "tolerance": number(tolerance)}
    return given if isinstance(given, list) else [given]


def map_bound(text: str) -> tuple[str, float]:
    name, _, bound = text.partition(":")
    if not (name and bound):
        raise BadParameter(f"'{text}' is not a map's name and a bound, such as edge:0.2")
    return name, positive(bound)


def key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise BadParameter(f"'{text}' is not KEY=VALUE, such as sample=DS4")
    return key, value


def since(text: str) -> float:
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise BadParameter(f"'{text}' is not a date such as 2025-03-31 or 2025-03-31T14:00") from None


def until(text: str) -> float:
    """A date alone includes the whole of that day."""
    try:
        return since((date.fromisoformat(text) + timedelta(days=1)).isoformat())
    except (ValueError, OverflowError):
        return since(text)
