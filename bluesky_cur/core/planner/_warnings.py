"""What to tell the user when a scan ends."""

from collections.abc import Iterator
from math import ceil, floor, inf, isnan, log10, sqrt

import numpy as np

from .._analysis import Analysis, Part
from .._report import Reason
from .._tuning import TUNING
from ..certificate import excess
from ..instrument import LEFT_ALONE
from ._changes import changed, flashed
from ._goals import Goal, goals
from ._situation import Choice

_AGAIN = "Put that right, then carry on with resume_from."
_OR_MOTION = " The sample also moves, and if it has detail finer than a pixel, that alone can look like this."
_FAULTS = {
    "changed": "Readings taken again disagree with the model by {disagreement:.1%}, more than its error "
    "explains. The beam was lost, or the sample was moved, damaged or exchanged. " + _AGAIN,
    "silent": "The check got no valid reading. Look at the beam and the detector. " + _AGAIN,
    "change": "{change}",
    "burnt": "The sample has had more than its critical dose, so the scan ended short of its goal. {change}",
    "crossing": "An image and the spectra disagree where they cross, though the image was taken twice. The "
    "beam dropped out, the monochromator did not return to the same energy, or the sample changed. " + _AGAIN,
    "beam": "The beam's strength wandered by {wander:.1%} between energies, as top-ups make it, so that "
    "readings taken at different times disagree. Divide by a monitor: signal={{'monitor': ...}}.",
    "lock": "The sample moves, by {drift}, and the lock on it is too poor for this threshold. "
    "Try {remedy}finer pixels, or a higher threshold.",
    "unchecked": "There is no room in max_fraction or max_time to check that this is still the same sample.",
}


def explain(choice: Choice, analysis: Analysis) -> tuple[str, ...]:
    """Return the warnings that go with this ending."""
    changes = _changes(analysis) if choice.fault in (None, "crossing", "beam") else []
    return tuple(dict.fromkeys([*_ending(choice, analysis), *changes, *_remarks(choice, analysis)]))


def _changes(analysis: Analysis) -> list[str]:
    return [
        _where(part) + changed(part)
        for part in analysis.parts
        if part.cube and part.change and part.change.shown
    ]


def _ending(choice: Choice, analysis: Analysis) -> Iterator[str]:
    settings, healths = analysis.settings, [part.health for part in analysis.parts if part.health]
    if choice.fault is not None:
        yield (
            "The bound is withheld. "
            + _FAULTS[choice.fault].format(
                disagreement=np.fmax.reduce([health.disagreement for health in healths]),
                wander=sqrt(max(health.gain_variance for health in healths)),
                change=" ".join(_changes(analysis)),
                drift=_extent(analysis),
                remedy="drift='follow', " * (settings.drift != "follow"),
            )
            + _OR_MOTION * (analysis.alignment.registered and choice.fault in ("change", "crossing", "beam"))
        )
    elif choice.reason == Reason.NOISE_FLOOR:
        for goal in (goal for goal in goals(analysis) if goal.hopeless):
            name, limit, upper, noise = _figures(goal)
            yield (
                f"{_where(goal.part)}The {name} of {limit:g} is below the noise floor of {noise:.3g}. "
                f"A {name} of {reachable(upper, noise, not goal.is_map):g} can be reached; for less, "
                f"count longer: give dwell, and the scan chooses how long."
                + " Part of that floor may come from interpolation, which finer pixels lessen."
                * analysis.alignment.registered
            )
    elif choice.reason in (Reason.BUDGET, Reason.MAX_TIME):
        timed = choice.reason == Reason.MAX_TIME
        spent = f"max_time={settings.max_time:g}" if timed else f"max_fraction={settings.max_fraction:g}"
        used = analysis.ledger.fraction / settings.max_fraction
        if not timed and analysis.ledger.doses().max() / settings.pixel_budget > used:
            spent = f"max_dose={settings.max_dose:g}"
        elif not timed and settings.costs and used < 0.5:
            spent = "The time of a full scan"
        if any(isnan(part.squares["upper"]) for part in analysis.parts):
            yield (
                f"{spent} left no room for probes on this grid, so the error is unknown. Raise it, or use "
                f"more pixels."
            )
        for goal in (goal for goal in goals(analysis) if goal.limit is not None):
            name, limit, upper, _ = _figures(goal)
            caveat = ", but a species may still be hidden" if upper <= limit else ""
            yield (
                f"{_where(goal.part)}{spent} was reached before the {name} of {limit:g} could be "
                f"certified; the "
                f"bound is {upper:.3g}{caveat}. To carry on, raise it or the {name} and pass this run as "
                f"resume_from."
            )


def _remarks(choice: Choice, analysis: Analysis) -> Iterator[str]:
    ledger, alignment = analysis.ledger, analysis.alignment
    for part in analysis.parts:
        maps = part.survey.maps
        if maps.valid.any() and maps.energies.size and not maps.values[maps.rows(part.signal)].any():
            yield f"{_where(part)}Every image is zero. Check the beam, the shutter and the signal."
        elif part.cube and part.health and not part.health.has_signal:
            yield (
                f"{_where(part)}The readings are a level and noise, so there is no bound. Check the beam "
                f"and the shutter."
            )
        elif part.cube and (count := np.count_nonzero(excess(part.cube.fit) > TUNING.strange)):
            yield (
                f"{_where(part)}Pixels unlike any measured spectrum: {count}. See the result's uncertainty "
                f"map."
            )
        if not (choice.fault and alignment.registered):  # A misplaced grain stands out as a glitch does.
            yield from (_where(part) + each for each in flashed(part))
        for measure, each in zip(part.measures, part.maps, strict=False):
            if each in analysis.displaced:
                yield (
                    f"{_where(part)}The sample moved by a fraction of a pixel, which was left alone. That "
                    f"changes the map {measure.spec['name']!r} by about {sqrt(each.shifts.left):.2g}, as it "
                    f"would a full scan's, and the bound does not cover it. drift='follow' corrects it."
                )
            if not each.loss.size:
                yield (
                    f"{_where(part)}No pixel has the element that the target {measure.spec['name']!r} needs."
                )
    if count := np.count_nonzero(ledger.excluded):
        yield f"Pixels excluded because their readings stayed bad: {count}. They are NaN."
    limits = np.array([[alignment.limit(signal)] for signal in range(len(analysis.settings.signals))])
    saturated = sum(np.isinf(block.values).sum() for block in ledger.blocks())
    if saturated:
        yield f"Readings that saturated: {saturated}. They are NaN, and marked in the result's `saturated`."
    if outsize := sum((np.abs(block.values) >= limits).sum() for block in ledger.blocks()) - saturated:
        yield (
            f"A few readings ({outsize}) are so large that they would hold most of the norm, as an "
            f"overflow is. "
            "The error and its bound leave them out."
        )
    if (lag := analysis.tracker.lag) is not None:
        yield (
            f"Points lie ({lag[0]:.2f}, {lag[1]:.2f}) pixels in y and x from where images have them, as "
            f"when a raster's readings lag behind its motion. That was corrected."
        )
    elif alignment.registered:
        yield f"The sample moved by {_extent(analysis)}. The cube is registered."
    if alignment.gains:
        worst = max(
            (gain for gains in alignment.gains.values() for gain in gains), key=lambda gain: abs(gain - 1)
        )
        yield f"Images read up to {abs(worst - 1):.1%} off from the spectra, and were scaled to them."


def _extent(analysis: Analysis) -> str:
    extent = analysis.tracker.extent
    return f"{extent:.2g} pixels (root mean square)" if extent >= LEFT_ALONE else "a fraction of a pixel"


def _figures(goal: Goal) -> tuple[str, float, float, float]:
    """A goal's name, limit, bound and noise floor, as users see them."""
    scale = 1.0 if goal.is_map else goal.part.norm
    limit, upper, noise = (
        sqrt(each / scale) for each in (goal.limit or 0.0, goal.upper, goal.certificate.floor)
    )
    return "tolerance" if goal.is_map else "threshold", limit, upper, noise


def _where(part: Part) -> str:
    settings = part.survey.settings
    names = [settings.signals[part.signal]] * (len(settings.signals) > 1)
    names += [f"region {part.label}"] * (settings.labels is not None)
    return ", ".join(names) + ": " * bool(names)


def reachable(upper: float, noise: float, is_share: bool) -> float:
    """A limit a little above the bound reached, in two digits, with room for another scan's luck."""
    value = 1.1 * max(upper, noise)
    if not 0 < value < inf:
        return value
    digit = 10.0 ** (floor(log10(value)) - 1)
    return min(ceil(value / digit) * digit, 0.99 if is_share else inf)
