"""A result in a few lines."""

from math import isfinite

from .._result import CURResult
from .._view._wording import counted, ending, percent, round_percent
from ._terminal import say_table, warn


def say_result(result: CURResult, *more: tuple[str, str]) -> None:
    dose = f"{percent(result.fraction)} of a full scan"
    if result.history:
        last = result.history[-1]
        dose += (
            f": {counted(last['n_images'], 'image')} and {counted(last['n_spectra'], 'spectrum', 'spectra')}"
        )
    rows = [("Stop reason", ending(result.stop_reason or "interrupted")), ("Dose", dose)]
    if isfinite(result.upper):
        interval = f"{percent(result.lower)} to {percent(result.upper)}"
        rows += [
            ("Estimate", f"{percent(result.estimate)} {result.metric} error"),
            ("Interval", f"{interval}, each end at {round_percent(result.confidence)} confidence"),
            ("Noise floor", percent(result.noise_floor, unknown="unknown")),
        ]
    else:
        rows.append(("Estimate", "none: it needs a finished sweep with two probes"))
    say_table([*rows, *more], "<<")


def say_warnings(result: CURResult) -> None:
    for text in result.warnings:
        warn(text)
