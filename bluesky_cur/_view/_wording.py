"""How runs and their figures are put into words, in pictures and in the terminal alike."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

from .._files._paths import printable

_REASONS = {
    "threshold": "the bound met the threshold",
    "converged": "more beam no longer pays",
    "noise_floor": "the threshold lies below the noise",
    "budget": "max_fraction was reached first",
    "complete": "everything was measured",
    "inconsistent": "repeated measurements disagree, so the bound cannot be trusted",
    "interrupted": "the scan did not reach its end",
    "failed": "the scan ended with an error",
}


def percent(share: float | None, *, unknown: str = "-") -> str:
    """Three significant digits."""
    if share is None or not isfinite(share):
        return unknown
    value = 100 * share
    if 0 < value < 0.1:
        return f"{value:.2g}%"
    return f"{value:.{2 if value < 9.995 else 1 if value < 99.95 else 0}f}%"


def round_percent(share: float) -> str:
    """A setting, with the digits that it was given."""
    return f"{100 * share:g}%"


def duration(seconds: float) -> str:
    if seconds < 99.5:
        return f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60:02} min"


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def ending(reason: str) -> str:
    return f"{reason} ({_REASONS[reason]})" if reason in _REASONS else printable(reason)


def sample_name(start: Mapping[str, Any]) -> str:
    """The sample, under the keys that profiles commonly use."""
    sample = start.get("sample_name", start.get("sample"))
    if isinstance(sample, Mapping):
        sample = sample.get("name")
    return "" if sample is None else printable(str(sample))


def run_name(start: Mapping[str, Any]) -> str:
    number = f" {printable(str(start['scan_id']))}" if "scan_id" in start else ""
    sample = sample_name(start)
    return f"Scan{number} [{printable(start['uid'][:8])}]" + (f" of {sample}" if sample else "")
