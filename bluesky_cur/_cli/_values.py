"""From the text of an option to its value."""

import argparse
import json
import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from math import inf, nan
from pathlib import Path
from typing import Any

_LONGEST_TARGET = 2**24  # characters


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return nan


def share(text: str) -> float:
    """A fraction, or a percentage with its sign."""
    value = round(_number(text[:-1]) / 100, 14) if text.endswith("%") else _number(text)
    if not 0 < value <= 1:
        hint = f"for {value:g}% give {value / 100:g} or {value:g}%"
        hint = hint if 1 < value <= 100 and not text.endswith("%") else "give one such as 0.03 or 3%"
        raise argparse.ArgumentTypeError(f"'{text}' is not a fraction between 0 and 1: {hint}")
    return value


def dose(text: str) -> float:
    """More than a full scan's dose must be a percentage, since 25 is more likely meant as 25%."""
    return _number(text[:-1]) / 100 if text.endswith("%") and 100 < _number(text[:-1]) < inf else share(text)


def dose_or_gray(text: str) -> float | str:
    """Gray are for the scan to convert."""
    return text if text.endswith("Gy") else dose(text)


def shares(text: str) -> list[float]:
    return [share(part.strip()) for part in text.split(",")]


def seconds(text: str) -> float:
    if not 0 <= _number(text) < inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number of seconds, zero or more")
    return float(text)


def duration(text: str) -> float:
    number, unit = re.fullmatch(r"(?s)(.*?)(s|min|h|)", text).groups()  # type: ignore[union-attr]
    if not 0 < _number(number) < inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a time such as 900 (seconds), 15min or 2h")
    return float(number) * {"min": 60, "h": 3600}.get(unit, 1)


def positive(text: str) -> float:
    if not 0 < _number(text) < inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number above zero")
    return float(text)


def positives(text: str) -> list[float]:
    values = [_number(part) for part in text.split(",")]
    if not all(0 < value < inf for value in values):
        raise argparse.ArgumentTypeError(f"'{text}' is not numbers above zero, with commas between them")
    return values


def numbers(text: str) -> list[float]:
    values = [_number(part) for part in text.split(",")]
    if not all(abs(value) < inf for value in values):
        raise argparse.ArgumentTypeError(f"'{text}' is not numbers with commas between them")
    return values


def map_bound(text: str) -> tuple[str, float]:
    name, _, value = text.partition(":")
    if not (name and 0 < _number(value) < inf):
        raise argparse.ArgumentTypeError(f"'{text}' is not a map's name and a bound, such as edge:0.2")
    return name, float(value)


def pixels(low: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not low <= _number(text) <= 1000:
            raise argparse.ArgumentTypeError(f"'{text}' is not a number of pixels from {low} to 1000")
        return float(text)

    return parse


def targets(text: str) -> list[Any]:
    """KIND, KIND:TOLERANCE, JSON, or a file of JSON. What they hold is for the scan to check."""
    try:
        if text.lower().endswith(".json"):
            with Path(text).open(encoding="utf-8-sig") as file:
                given = json.loads(file.read(_LONGEST_TARGET))
        elif text.lstrip().startswith(("{", "[")):
            given = json.loads(text)
        else:
            kind, colon, tolerance = text.partition(":")
            given = {"kind": kind, "tolerance": float(tolerance)} if colon else kind
    except OSError as error:
        raise argparse.ArgumentTypeError(f"{text}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        message = f"'{text:.80}' is neither a target such as edge:0.2 nor JSON: {error}"
        raise argparse.ArgumentTypeError(message) from None
    return given if isinstance(given, list) else [given]


def shift(text: str) -> float | str:
    if text != "fit" and not abs(_number(text)) < inf:
        raise argparse.ArgumentTypeError(f"'{text}' is neither a number of eV nor 'fit'")
    return text if text == "fit" else float(text)


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and len(text) < 20 and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from {low} to {high}")
        return int(text)

    return parse


def since(text: str) -> float:
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        message = f"'{text}' is not a date such as 2025-03-31 or 2025-03-31T14:00"
        raise argparse.ArgumentTypeError(message) from None


def until(text: str) -> float:
    """A date alone includes the whole of that day."""
    try:
        return since((date.fromisoformat(text) + timedelta(days=1)).isoformat())
    except (ValueError, OverflowError):
        return since(text)


def key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE, such as sample=DS4")
    return key, value
