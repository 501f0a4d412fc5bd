"""A result in a few lines."""

from math import isfinite
from typing import Any

import numpy as np

from .._files._details import scored_tests
from .._result import CURResult
from .._view._methods import damage_finding
from .._view._scene import Scene, Target
from .._view._wording import amount, counted, ending, in_gray, percent, round_percent
from ._terminal import say_table
from ._truth import Truth

Row = tuple[str, str]


def say_result(result: CURResult, *more: Row, targets: Any = None) -> None:
    """`targets` replaces the scan's own."""
    rows = [("Stop reason", ending(result.stop_reason or "interrupted")), ("Dose", _dose(result))]
    rows.append(peak_dose(result.peak_dose, result))
    rows += _errors(result)
    if result.registered:
        shifts = np.array([(visit["drift_y"], visit["drift_x"]) for visit in result.visits])
        dy, dx = np.fmax.reduce(shifts) - np.fmin.reduce(shifts)
        rows.append(("Drift", f"over {dy:.1f} pixels in y and {dx:.1f} in x; the cube is registered"))
    rows += [("Damage", finding)] if (finding := damage_finding(result)) else []
    rows += [(f"Map {each.name}", _map(each)) for each in Scene(result, targets).targets]
    rows += [
        (
            "Test image",
            f"{percent(test['error'])} error at {test['energy']:g}, {percent(test['expected'])} expected",
        )
        for test in scored_tests(result)
    ]
    say_table([*rows, *more], "<<")


def peak_dose(peak: float, result: CURResult) -> Row:
    return "Peak dose", f"{percent(peak)} of what a full scan gives a pixel{in_gray(peak, result)}"


def true_errors(result: CURResult, truth: Truth) -> list[Row]:
    noiseless = " without noise" if result.settings["dwell"] else ""
    against = f"the {'sample' + noiseless if noiseless else 'full scan'}, which the plan never saw"
    if truth.matched:
        field = f"over {truth.kept.mean():.0%} of the field"
        against = f"the still sample{noiseless}, {field}, but for one shift, shear and gain"
    rows = [("True error", f"{percent(truth.error, unknown='unknown')} against {against}")]
    for each in Scene(result).targets:
        if isfinite(error := truth.map_error(each.spec["name"])):
            rows.append((f"True {each.name} error", amount(error, each.unit)))
    return rows


def _dose(result: CURResult) -> str:
    dose = f"{percent(result.fraction)} of a full scan{in_gray(result.fraction, result)}"
    if not result.history:
        return dose
    images, spectra = (int(result.history[-1][key]) for key in ("n_images", "n_spectra"))
    return f"{dose}: {counted(images, 'image')} and the spectra of {counted(spectra, 'pixel')}"


def _errors(result: CURResult) -> list[Row]:
    if not isfinite(result.estimate):
        return [("Estimate", "none: it needs a finished sweep with two probes")]
    interval = "withheld; the warnings say why"
    if isfinite(result.upper):
        confidence = round_percent(result.confidence)
        interval = f"{percent(result.lower)} to {percent(result.upper)}, each end at {confidence} confidence"
    rows = [
        ("Estimate", f"{percent(result.estimate)} {result.metric} error, against the {result.error_against}"),
        ("Interval", interval),
    ]
    if result.noise_floor > 0:
        name = "Noise floor" if result.error_against == "full scan" else "Full scan's noise"
        rows.append((name, percent(result.noise_floor)))
    return rows


def _map(target: Target) -> str:
    estimate, bound = target.figures
    if not isfinite(estimate):
        return "no estimate of its error"
    limit = f"at most {amount(bound, target.unit)}" if isfinite(bound) else "with no bound"
    return f"{amount(estimate, target.unit)} error (root mean square), {limit}"
