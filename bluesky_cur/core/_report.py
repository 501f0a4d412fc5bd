"""The figures that are published after each step, and the reasons for which a scan ends."""

from dataclasses import dataclass
from enum import StrEnum
from math import nan


class Reason(StrEnum):
    THRESHOLD = "threshold"
    CONVERGED = "converged"
    COMPLETE = "complete"
    NOISE_FLOOR = "noise_floor"
    BUDGET = "budget"
    MAX_TIME = "max_time"
    INCONSISTENT = "inconsistent"
    NO_SIGNAL = "no_signal"
    FAILED = "failed"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Report:
    """The state of a scan after one step. Errors are relative, and NaN while they cannot be estimated.

    `estimate`, `noise_floor`, `disagreement` and all the bounds refer to the scan's metric.
    """

    step: int
    fraction: float
    n_images: int
    n_spectra: int
    n_probes: int
    n_excluded: int
    confidence: float
    estimate: float = nan
    estimate_abs: float = nan
    estimate_total: float = nan
    estimate_contrast: float = nan
    noise_floor: float = nan
    #: Further images, the fraction at the end, and further seconds by the scan's costs.
    forecast_images: float = nan
    forecast_fraction: float = nan
    forecast_seconds: float = nan
    #: How far repeated readings are from the first ones; NaN until the health check.
    disagreement: float = nan
    lower: float = nan
    upper: float = nan
    gaussian_lower: float = nan
    gaussian_upper: float = nan
    bootstrap_lower: float = nan
    bootstrap_upper: float = nan
    #: The paper's estimate. Its intervals are those above.
    paper_estimate: float = nan
    #: The drift in pixels (root mean square, weighted by signal), and the beam's unexplained wander.
    drift: float = nan
    gain_scatter: float = nan
    #: For an image taken as a test: the error that was expected of it, and the one found.
    test_expected: float = nan
    test_error: float = nan
