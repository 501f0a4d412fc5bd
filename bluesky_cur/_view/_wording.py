"""How runs and their figures are put into words, in pictures and in the terminal alike."""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any

from .._files._paths import printable
from .._files._summary import axes_of, sample_of
from .._result import CURResult
from ..core._report import Reason

#: Metres in the units that motors commonly have.
_METRES = {
    "nm": 1e-9,
    "um": 1e-6,
    "\u00b5m": 1e-6,
    "\u03bcm": 1e-6,
    "micron": 1e-6,
    "microns": 1e-6,
    "mm": 1e-3,
}
_REASONS: dict[str, str] = {
    Reason.THRESHOLD: "the bound met the threshold",
    Reason.CONVERGED: "more beam no longer pays",
    Reason.NOISE_FLOOR: "more photons cannot reach the goal",
    Reason.BUDGET: "the dose allowed is not enough",
    Reason.MAX_TIME: "the time allowed ran out",
    Reason.COMPLETE: "there is no further image to take",
    Reason.INCONSISTENT: "repeated measurements disagree, so the bound cannot be trusted",
    Reason.NO_SIGNAL: "the readings show no sample",
    Reason.INTERRUPTED: "the scan did not reach its end",
    Reason.FAILED: "the scan ended with an error",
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
    return printable(sample_of(start))


def run_name(start: Mapping[str, Any]) -> str:
    """A scan with no uid was simulated."""
    number = f" {printable(str(start['scan_id']))}" if "scan_id" in start else ""
    name = f"Scan{number} [{printable(start['uid'][:8])}]" if start.get("uid") else "Simulated scan"
    return name + (f" of {sample}" if (sample := sample_name(start)) else "")


def amount(value: float, unit: str = "") -> str:
    """A map's error, in its own unit."""
    return f"{value:.3g} {unit}".rstrip()


def map_unit(target: Mapping[str, Any], energy_unit: str) -> str:
    return printable(energy_unit, limit=6) if target["kind"] == "edge" else ""


def energy_unit(result: CURResult) -> str:
    return printable(axes_of(result)["energy"][1], limit=6)


def length(size: float, result: CURResult, axis: str) -> str:
    """A distance along "y" or "x", in the unit that suits it."""
    unit = result.units[axis]
    if unit.lower() not in _METRES:
        unknown = "motor units" if result.uid else "pixel" if size == 1 else "pixels"
        return f"{size:.4g} {printable(unit, limit=12) or unknown}"
    metres = size * _METRES[unit.lower()]
    unit = "mm" if metres > 0.9999e-3 else "\u00b5m" if metres > 0.9999e-6 else "nm"
    return f"{metres / _METRES[unit]:.4g} {unit}"


def dose(share: float, result: CURResult) -> str:
    size = f"{float(f'{share:.3g}'):,g} times" if share >= 10 else f"{percent(share)} of"
    return f"{size} a full scan's{in_gray(share, result)}"


def in_gray(share: float, result: CURResult) -> str:
    """A dose in brackets, if the scan was given a dose rate."""
    gray = share * result.gray
    if not isfinite(gray):
        return ""
    power = sum(gray >= 999.5 * 1000**each for each in range(3))
    return f" ({gray / 1000**power:.3g} {('', 'k', 'M', 'G')[power]}Gy)"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
