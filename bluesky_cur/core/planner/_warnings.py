"""What to tell the user when a scan ends."""

from collections.abc import Iterator
from math import ceil, floor, inf, log10, sqrt

import numpy as np

from .._analysis import CUBE, Analysis, Part, limits_of
from .._report import Reason
from ..change import Damage, comparisons, size_of
from ..targets import Valence, electronvolt
from ._aims import Aim
from ._situation import Choice

_AGAIN = "Put that right, then carry on with resume_from."
_UNEVEN = "Some places changed more than others, as when the sample reacts or the beam damages it."
_OR_MOTION = " The sample also moves, and if it has detail finer than a pixel, that alone can look like this."
_OR_IGNORED = " With drift='ignore', readings also disagree like this if the sample moves."
_FAULTS = {
    "changed": "Readings taken again disagree with the earlier ones by {disagreement:.1%}. The beam was "
    "lost, or the sample reacts, or was moved, damaged or exchanged. " + _AGAIN,
    "silent": "The check got no valid reading. Look at the beam and the detector. " + _AGAIN,
    "dark": "The sample reads dark: the beam was lost and did not come back, or the sample has gone. "
    + _AGAIN,
    "change": "The readings leave too much doubt about how the sample was at the start. {change}",
    "crossing": "An image and the spectra disagree where they cross, and taking them again did not mend "
    "it, or had no room in max_dose. The beam dropped out, the monochromator did not return to the same "
    "energy, or the sample changed. " + _AGAIN,
    "unchecked": "There is no room in max_fraction, max_dose or max_time to check that this is still the "
    "same sample.",
}
#: A forecast with all of the dose spent on images is this much too low, as a factor on the error.
_OPTIMISM = 2.2


def explain(choice: Choice, analysis: Analysis, damage: Damage) -> tuple[str, ...]:
    """Return the warnings that go with this ending."""
    changes = [
        _where(part) + text for part in analysis.parts if part.probed for text in _changes(part, damage)
    ]
    changes += _motions(analysis)
    if choice.fault is None:
        return tuple(dict.fromkeys([*_ending(choice, analysis), *changes, *_remarks(analysis)]))
    conflicts = [each.squares for part in analysis.parts for each in part.crossings if each.conflict]
    apart, level = np.sum([(0.0, 1e-300), *conflicts], axis=0)
    fault = _FAULTS[choice.fault].format(
        disagreement=sqrt(max(apart, 0) / level), change=" ".join(changes) or _UNEVEN
    )
    if analysis.registered and choice.fault in ("change", "crossing"):
        fault += _OR_MOTION
    elif analysis.settings.drift == "ignore" and choice.fault in ("change", "changed", "crossing"):
        fault += _OR_IGNORED
    others = [] if choice.fault == "change" else changes
    return f"The bound is withheld. {fault}", *others, *_remarks(analysis)


def _changes(part: Part, damage: Damage) -> Iterator[str]:
    """Name the cause, or those that the readings leave open; how far it moved the goals; and what to do."""
    change, posterior, settings = part.change, part.change.posterior, part.settings
    if posterior.possible("damage") or posterior.possible("time"):
        causes, remedies = [], []
        if posterior.possible("damage"):
            causes.append("the beam damages the sample" + _critical(damage, settings.gray))
            remedies.append(
                "Set max_dose below the critical dose, on a fresh place."
                if settings.dwell
                else "Give dwell and max_dose, and the scan spares each pixel."
            )
        if posterior.possible("time"):
            causes.append("the monochromator creeps, the beam's strength drifts, or the sample reacts")
            remedies.append("Let the optics settle, divide by a monitor, or follow a reaction with a series.")
        spectrum = part.fit.spline.interpolation @ change.moved
        sizes = {
            name: size_of(part.fit, part.certificate(name).goal, spectrum) for name in (CUBE, *part.measures)
        }
        moved = " and ".join(f"the map {name!r} by {sizes[name]:.2g}" for name in part.measures)
        effect = f"That was corrected, which moved {moved or f'the cube by {sizes[CUBE]:.2%}'}. " * bool(
            spectrum.any()
        )
        yield (
            f"Readings changed during the scan: {', or '.join(causes)}. {effect}What is in doubt counts as "
            f"error. {' '.join(remedies)}"
        )
    if posterior.possible("wander"):
        yield (
            f"The beam's strength may have wandered by {sqrt(change.wander):.1%} between energies, as "
            "top-ups make it, which counts as error. Divide by a monitor: signal={'monitor': ...}."
        )
    if posterior.shown("gain"):
        yield f"Images read {abs(change.image_gain):.1%} off from the spectra, and were scaled to them."


def _motions(analysis: Analysis) -> Iterator[str]:
    if (motion := analysis.alignment.motion) and analysis.registered:
        yield f"The sample moved by {motion.extent:.2g} pixels (root mean square). The cube is registered."
        if motion.posterior.shown("lag"):
            yield (
                f"Points lie ({motion.lag[0]:.2f}, {motion.lag[1]:.2f}) pixels in y and x from where images "
                "have them, as when a raster's readings lag behind its motion. That was corrected."
            )


def _critical(damage: Damage, gray: float) -> str:
    if not damage.found:
        return ""
    dose = damage.critical_dose if damage.upper < inf else damage.lower
    in_gray = f", or {dose * gray:.2g} Gy" if gray < inf else ""
    return (
        f" (critical dose {'about' if damage.upper < inf else 'over'} {dose:.1%} of a full scan's{in_gray})"
    )


def _ending(choice: Choice, analysis: Analysis) -> Iterator[str]:
    if choice.reason not in (Reason.BUDGET, Reason.MAX_TIME, Reason.NOISE_FLOOR, Reason.COMPLETE):
        return
    spent = _limit_reached(choice, analysis)
    if choice.reason != Reason.COMPLETE and not (
        analysis.parts and all(part.probed for part in analysis.parts)
    ):
        yield (
            f"{spent} left no room for probes on this grid, so the error is unknown. "
            "Raise it, or use more pixels."
        )
    elif not all(part.probed for part in analysis.parts):
        yield f"{spent} left no room to read anything twice, so the noise and the error are unknown."
    for part in (part for part in analysis.parts if part.probed):
        for name, limit in limits_of(analysis.settings, part.signal).items():
            if limit is not None:
                aim = Aim(part, name, limit, checked=True)
                yield from (_where(part) + text for text in _unmet(choice, aim, limit, spent))


def _unmet(choice: Choice, aim: Aim, limit: float, spent: str) -> Iterator[str]:
    """Why a goal was not certified, and what would be."""
    part, word = aim.part, "threshold" if aim.name == CUBE else "tolerance"
    upper = min(sqrt(aim.whole.upper), aim.whole.goal.largest)
    if (least := (choice.reachable or {}).get((part.signal, part.label, aim.name))) is not None:
        cause = f"needs more photons than {spent} allows"
        if choice.reason == Reason.NOISE_FLOOR:
            cause = "is below the noise floor: the readings differ from one energy to the next by more"
        # Only a map's forecast is good enough to promise more than has been reached.
        hoped = inf if aim.name == CUBE else sqrt(_OPTIMISM**2 * least + aim.whole.upper - aim.bound)
        yield (
            f"The {word} of {limit:g} {cause}, so the scan ended early, with a bound of {upper:.3g}. "
            + _offer(aim, word, min(1.1 * upper, hoped))
        )
    elif aim.is_barred and upper > limit:
        yield (
            f"The references of the map {aim.name!r} do not allow a tolerance of {limit:g}; the bound is "
            f"{upper:.3g}. {_of_references(aim)} {_offer(aim, word, 1.1 * upper)}"
        )
    elif choice.reason == Reason.COMPLETE:
        if upper > limit:
            yield f"These images do not meet the {word} of {limit:g}; the bound is {upper:.3g}."
    elif choice.reason != Reason.NOISE_FLOOR:
        caveat = ", but a species may still be hidden" if upper <= limit else ""
        yield (
            f"{spent} was reached before the {word} of {limit:g} could be certified; the bound is "
            f"{upper:.3g}{caveat}. To carry on, raise it or the {word} and pass this run as resume_from."
        )


def _offer(aim: Aim, word: str, within: float) -> str:
    measure = aim.part.measures.get(aim.name)
    loosest = measure.loosest(measure.spec, measure.energies) if measure else 0.99
    if not (within := _rounded_up(within)) <= loosest:
        return f"No {word} that would mean anything can be reached."
    return f"A {word} of {within:g} can be reached: give it, and pass this run as resume_from."


def _of_references(aim: Aim) -> str:
    measure = aim.part.measures[aim.name]
    error = measure.spec.get("energy_error", 0) / electronvolt(measure.energies)
    text = f"Their shift is known to {error:.2g} eV. If a standard read here fixes it, give it as 'shift'."
    if isinstance(measure, Valence):
        text += (
            f" Valences scatter by {measure.calibration.scatter:.2g} about their line. Add standards, or "
            "give the 'scatter' that such lines are known to have."
        )
    return text


def _limit_reached(choice: Choice, analysis: Analysis) -> str:
    settings, ledger = analysis.settings, analysis.ledger
    if choice.reason == Reason.MAX_TIME:
        return f"max_time={settings.max_time:g}"
    mean, peak = ledger.fraction / settings.max_fraction, ledger.doses().max() / settings.pixel_budget
    if choice.reachable:
        mean, peak = settings.max_dose or 1.0, settings.max_fraction
    elif settings.costs and max(mean, peak) < 0.5:
        return "The time of a full scan"
    return (
        f"max_dose={settings.max_dose or 1:g}" if peak > mean else f"max_fraction={settings.max_fraction:g}"
    )


def _remarks(analysis: Analysis) -> Iterator[str]:
    ledger, alignment = analysis.ledger, analysis.alignment
    for part in analysis.parts:
        if not part.fit.images.values.any():
            yield f"{_where(part)}Every image is zero. Check the beam, the shutter and the signal."
        elif part.probed and not part.has_signal:
            yield (
                f"{_where(part)}The readings are a level and noise, so there is no bound. "
                "Check the beam and the shutter."
            )
        compared = comparisons(ledger, part.fit, part.label, part.signal) if part.probed else ()
        if flashes := {each.block.energy for each in compared if each.has_flash(part.fit)}:
            at = ", ".join(f"{energy:.6g}" for energy in np.sort(analysis.settings.energies[[*flashes]])[:5])
            yield (
                f"{_where(part)}A few pixels read far above their spectra at {at}, as a crystal that "
                "diffracts or a rare species does. The bound cannot cover any that were not read."
            )
        for name in part.measures if part.probed else ():
            if refusal := part.refusal(name):
                yield f"There is no map {name!r}. {refusal}"
            elif not part.certificate(name).goal.size:
                yield f"{_where(part)}No pixel has the element that the target {name!r} needs."
    if count := np.count_nonzero(ledger.excluded):
        yield f"Pixels excluded because their readings stayed bad: {count}. They are NaN."
    limits = np.array([[alignment.limit(signal)] for signal in range(len(analysis.settings.signals))])
    if saturated := sum(np.isinf(block.values).sum() for block in ledger.blocks()):
        yield f"Readings that saturated: {saturated}. They are NaN, and marked in the result's `saturated`."
    if outsize := sum((np.abs(block.values) >= limits).sum() for block in ledger.blocks()) - saturated:
        yield (
            f"A few readings ({outsize}) are so large that they would hold most of the norm, as an overflow "
            "is. The error and its bound leave them out."
        )


def _where(part: Part) -> str:
    names = []
    if len(part.settings.signals) > 1:
        names.append(part.settings.signals[part.signal])
    if part.settings.labels is not None:
        names.append(f"region {part.label}")
    return f"{', '.join(names)}: " if names else ""


def _rounded_up(value: float) -> float:
    """To two digits."""
    if not 0 < value < inf:
        return value
    digit = 10.0 ** (floor(log10(value)) - 1)
    return ceil(value / digit) * digit
