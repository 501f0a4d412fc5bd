"""How runs and their figures are put into words, in pictures and in the terminal alike."""

from collections.abc import Iterator, Mapping, Sequence
from math import isfinite
from typing import Any

import numpy as np

from .._files._details import scored_tests
from .._files._paths import printable
from .._files._summary import axes_of, sample_of
from .._result import CURResult
from ..core._chemistry import ChemicalMap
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
    Reason.THRESHOLD: "the bound met the goal",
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


def significant(value: float) -> str:
    """Three digits, with no exponent in the thousands."""
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds: float) -> str:
    if seconds < 99.5:
        return f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60:02} min"


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def ending(reason: str) -> str:
    return f"{reason} ({_REASONS[reason]})" if reason in _REASONS else printable(reason)


def run_name(start: Mapping[str, Any]) -> str:
    """A scan with no uid was simulated."""
    number = f" {printable(str(start['scan_id']))}" if "scan_id" in start else ""
    name = f"Scan{number} [{printable(start['uid'][:8])}]" if start.get("uid") else "Simulated scan"
    return name + (f" of {sample}" if (sample := printable(sample_of(start))) else "")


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
    size = f"{significant(share)} times" if share >= 10 else f"{percent(share)} of"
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


def error_figures(estimate: float, bound: float, unit: str, confidence: float) -> str:
    about = f"off by about {amount(estimate, unit)} (root mean square)"
    if not isfinite(bound):
        return f"{about}, but it has no bound: do not rely on it"
    return f"{about}, and by at most {amount(bound, unit)} with {round_percent(confidence)} confidence"


def map_error(found: ChemicalMap, energy_unit: str) -> str:
    """A map's whole error. Whatever states one uses these words, and so the map's own figures."""
    subject, unit = f"The map of {printable(found.target['name'])}", map_unit(found.target, energy_unit)
    if found.shift:
        spread = f" \u00b1 {found.shift_error:.2f}" if found.shift_error else ""
        subject += f", with its references shifted by {found.shift:+.2f}{spread} eV,"
    if not np.isfinite(found.value).any():
        return f"{subject} is empty: no pixel has enough of the element."
    if not isfinite(found.estimate):
        return f"{subject} is rough, and its error is not known: without spectra, its values may be far off."
    return f"{subject} is {error_figures(found.estimate, found.bound, unit, found.confidence)}."


def cube_error(result: CURResult) -> str:
    if not isfinite(result.estimate):
        return "There is no estimate of the error."
    error = f"The cube's {result.metric} error is about {percent(result.estimate)}"
    error += f" against the {result.error_against}"
    if not isfinite(result.upper):
        return f"{error}, but the bound is withheld: do not rely on it."
    return f"{error}, and at most {percent(result.upper)} with {round_percent(result.confidence)} confidence."


def state(result: CURResult) -> str:
    """Whether and why it ended, the time that it took, and the time that its goal still needed."""
    after = f" after {duration(result.seconds)}" if isfinite(result.seconds) else ""
    text = f"Ended{after}: {ending(result.stop_reason)}." if result.stop_reason else f"Running{after}."
    cut_short = result.stop_reason in (None, Reason.MAX_TIME, Reason.INTERRUPTED, Reason.FAILED)
    if cut_short and result.history and (left := result.history[-1]["forecast_seconds"]) > 0:
        costs = "its costs" if result._record.settings.costs else "assumed costs"
        text += f" About {duration(left)} left, at {costs}."
    return text


def findings(result: CURResult) -> Iterator[tuple[str, str]]:
    """The scan's dose and the cube's error, and then each check that has something to say."""
    yield "Dose", dose(result.fraction, result)
    yield "Peak dose", dose(result.peak_dose, result)
    yield "Cube", cube_error(result)
    if bounds := further_bounds(result):
        yield "Other bounds", bounds
    if result.registered:
        yield "Drift", f"over {drift_range(result):.1f} pixels, corrected"
    if result.damage.found or result.damage.lower == 0:
        yield "Damage", damage_finding(result)
    if result.retakes or result.excluded.any():
        excluded = counted(int(result.excluded.sum()), "pixel")
        yield "Bad readings", f"{counted(result.retakes, 'retake')}; {excluded} excluded"
    for test in image_tests(result):
        figures = f"{percent(test['error'])} off, where {percent(test['expected'])} was expected"
        yield "Test image", f"{figures}, at {test['energy']:.6g}"


def further_bounds(result: CURResult) -> str:
    """Those of this signal's regions and of the other signals, if there are any."""
    regions = result.regions if len(result.regions) > 1 else {}
    bounds = {f"region {label}": each.upper for label, each in regions.items()}
    bounds |= {name: each.upper for name, each in result.signals.items() if each._signal != result._signal}
    parts = [f"{percent(upper, unknown='withheld')} for {printable(name)}" for name, upper in bounds.items()]
    return f"The further bounds are {listed(parts)}." if parts else ""


def image_tests(result: CURResult) -> list[dict[str, float]]:
    """Their scores, which are kept for the first signal only."""
    return [] if result._signal else scored_tests(result)


def drift_range(result: CURResult) -> float:
    shifts = np.array([[row["drift_y"], row["drift_x"]] for row in result.visits])
    return float(np.ptp(shifts[np.isfinite(shifts).all(axis=1)], axis=0).max())


def damage_finding(result: CURResult) -> str:
    """Empty if nothing could be compared. Runs of formats 1 to 3 know only the upper end of what they saw."""
    found, edge = result.damage, "damage that would in the end move the edge by 1 eV"
    seen = ""
    if isfinite(found.seen_to):
        seen = (
            f" The scan could have seen {edge} at critical doses from {dose(found.seen_from, result)} to "
            f"{dose(found.seen_to, result)}, and no faster or slower damage."
        )
    elif found.lower > 0 and not found.found:
        seen = (
            f" The scan could have seen {edge} at critical doses up to {dose(found.lower, result)}, but not "
            "the fastest."
        )
    if not found.found:
        if found.lower == 0:
            return f"Readings changed during the scan, and beam damage may be the cause.{seen}"
        return f"No beam damage was seen.{seen}" if seen else ""
    text = "Beam damage was found"
    if isfinite(found.upper):
        interval = f"from {percent(found.lower)} to {percent(found.upper)} at 95% confidence"
        text += f", with a critical dose of {dose(found.critical_dose, result)}, {interval}"
    elif isfinite(found.lower):
        text += f". It had not begun to level off, and its critical dose is above {dose(found.lower, result)}"
    if found.corrected:
        return f"{text}. The cube was corrected to zero dose by a first-order law.{seen}"
    return f"{text}. The cube is not corrected for it.{seen}"
