"""What commissioning finds in the lines that it took."""

from dataclasses import dataclass, field
from math import isnan, nan

import numpy as np

from ...core._arrays import Floats
from ._line_match import match_lines

#: In pixels: the largest displacement that passes.
_TOLERANCE = 0.25
#: The share by which counts may be out of proportion to the dwell, beyond so many standard errors.
_LINEAR, _ERRORS = 0.03, 3


@dataclass(frozen=True)
class FlightReport:
    """How flown lines differ from stepped ones. Distances are in pixels, and NaN if they could not be found.

    Shifts are looked for up to a quarter of the line, or 32 pixels. A flat, evenly sloping or symmetric
    pattern cannot be matched, and does not pass.

    Attributes
    ----------
    direction : str
        "right", "unknown", or which flown lines come out mirrored.
    lag : float
        How much further along its way the stage is at a flown reading than at the stepped one.
    offset : float
        How much nearer to `x_stop` it is, whichever way it goes.
    gain : float
        The length of a flown line over that of a stepped one.
    backlash : float
        How much nearer to `x_stop` the stage is when stepped backwards than when stepped forwards.
    worst : float
        The furthest that any pixel of a line is from its place when stepped forwards.
    lines : dict
        The (line, pixel) values: "stepped forwards", "flown backwards", and so on.
    scatter : float
        How much nearer to `x_stop` it is at scattered points than in the lines of an image.
    linearity : dict
        With `dwell`: the counts in a second at each end of its range, over those at the full dwell, and the
        standard error of that.
    """

    direction: str
    lag: float
    offset: float
    gain: float
    backlash: float
    worst: float
    lines: dict[str, Floats] = field(repr=False, compare=False)
    scatter: float = nan
    linearity: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return self._placed and self._linear

    @property
    def _placed(self) -> bool:
        return self.direction == "right" and self.worst <= _TOLERANCE

    @property
    def _linear(self) -> bool:
        return all(abs(ratio - 1) <= _LINEAR + _ERRORS * error for ratio, error in self.linearity.values())

    def __str__(self) -> str:
        verdict = f"{'Passed' if self._placed else 'FAILED'}: pixels are up to {self.worst:.2f} out of place."
        if isnan(self.worst):
            verdict = "FAILED: the lines could not be matched. They need sharp, irregular features along x."
        distances = {name: getattr(self, name) for name in ("lag", "offset", "backlash", "scatter")}
        rows = [f"{name:10} {round(value, 2) + 0:+.2f} pixels" for name, value in distances.items()]
        rows[-1] += ", from lines to scattered points. The scan corrects a fixed offset between these."
        rows = [f"direction  {self.direction}", *rows, f"gain       {self.gain:.4f}", verdict]
        rows += [
            f"rate       {rate:.3f} +- {error:.3f} {name}" for name, (rate, error) in self.linearity.items()
        ]
        if self.linearity:
            rows.append(
                "Passed: counts are in proportion to the dwell."
                if self._linear
                else "FAILED: counts are not in proportion to the dwell. Check count_time and "
                "monitor_follows_dwell, take off the dark level, or narrow dwell."
            )
        return "\n".join(rows)


def compare(lines: dict[str, Floats], timed: dict[str, tuple[Floats, Floats]]) -> FlightReport:
    """Measure every pass against the one that was stepped forwards."""
    passes = dict(lines)
    reference = passes.pop("stepped forwards")
    matches = {name: match_lines(values, reference) for name, values in passes.items()}
    scattered, half = matches.pop("stepped scattered").shift, (reference.shape[1] - 1) / 2
    worst = float(np.max([abs(match.shift) + abs(match.gain - 1) * half for match in matches.values()]))
    backlash = matches["stepped backwards"].shift
    flown = {name: match for name, match in matches.items() if name.startswith("flown")}
    forwards, backwards = (flown.get(f"flown {way}") for way in ("forwards", "backwards"))
    lag = (forwards.shift - backwards.shift + backlash) / 2 if forwards and backwards else nan
    gain = float(np.mean([match.gain for match in (flown or matches).values()]))
    direction = "unknown" if isnan(gain) else "right"
    if mirrored := [name for name, match in flown.items() if match.mirrored]:
        direction = f"mirrored when {' and '.join(mirrored)}"
    offset = forwards.shift - (lag if backwards else 0.0) if forwards else nan
    scatter = scattered - float(np.mean([match.shift for match in flown.values()] or [0.0]))
    linearity = {name: _ratio(*pair) for name, pair in timed.items()}
    return FlightReport(direction, lag, offset, gain, backlash, worst, lines, scatter, linearity)


def _ratio(values: Floats, usual: Floats) -> tuple[float, float]:
    """The ratio of two passes' sums, and its standard error from how their pixels scatter about it."""
    both = np.isfinite(values + usual)
    values, usual = values[both], usual[both]
    if not usual.sum():
        return nan, nan
    ratio = values.sum() / usual.sum()
    return float(ratio), float(np.linalg.norm(values - ratio * usual) / abs(usual.sum()))
